"""What the scripts share that fill a table of the manual, with a row for each kind of run and three seeds in each."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
# No setting is tuned on these.
SEEDS = [101, 102, 103]

Record = dict[str, Any]


def covey(*arguments: str) -> str:
    command = [os.environ.get("COVEY", str(ROOT / "target/release/covey")), *arguments]
    variables = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(str(ROOT / path) for path in ["tests/envs", "examples/arm"]),
    }
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def train(options: str, seed: int, run: Path | str) -> Record:
    """Trains on one thread, and gives the summary."""
    covey("train", *options.split(), f"--seed={seed}", "--set=threads=1", "--dashboard=off", f"--out={run}")
    return dict(json.loads(Path(run, "summary.json").read_text()))


def recorded(file: Path, row: str, seed: int, measure: Callable[[str, int], Record]) -> Record:
    """The file's record of this row and seed. One that is missing is measured and added."""
    records: list[Record] = list(map(json.loads, file.read_text().splitlines())) if file.exists() else []
    for record in records:
        if (record["row"], record["seed"]) == (row, seed):
            return record
    record = {"row": row, "seed": seed, **measure(row, seed)}
    with file.open("a") as lines:
        print(json.dumps(record), file=lines)
    return record


def chosen_rows(rows: Collection[str]) -> Collection[str]:
    """The rows that the command line names, or else all."""
    if unknown := set(sys.argv[1:]) - set(rows):
        sys.exit(f"there is no row {unknown.pop()!r}; there are {', '.join(rows)}")
    return sys.argv[1:] or rows
