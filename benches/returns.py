"""Train with the shipped settings over several seeds, and print the final returns as a Markdown table.

Usage: returns.py [--seeds N] RUN..., where a RUN is ALGO:ENV, then any settings: sac:Pendulum-v1,precision=bf16.
Build covey first, and set COVEY_PYTHON for environments that are not built in.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from covey_runs import COVEY


def summary(run: str, seed: int) -> Any:
    names, *settings = run.split(",")
    algo, env = names.split(":", 1)
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--algo={algo}", f"--env={env}", f"--seed={seed}", f"--out={folder}"]
        done = subprocess.run(
            [COVEY, "train", *options, *(f"--set={one}" for one in settings)], capture_output=True, text=True
        )
        if done.returncode != 0:
            raise SystemExit(done.stderr[-2000:])
        return json.loads((Path(folder) / "summary.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="RUN")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print("| run | steps | final return, by seed |\n|---|---|---|")
    for run in arguments.runs:
        results = [summary(run, seed) for seed in range(arguments.seeds)]
        returns = ", ".join(f"{result['eval_return_mean']:.1f}" for result in results)
        print(f"| `{run}` | {results[0]['env_steps']:,} | {returns} |", flush=True)


if __name__ == "__main__":
    main()
