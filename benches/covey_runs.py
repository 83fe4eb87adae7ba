"""Timing the covey binary: whole training runs, in one process or several, and its own benchmarks."""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
COVEY = str(ROOT / "target/release/covey")
LEARNERS_PYTHON = str(ROOT / ".venv-learners/bin/python")
ENVIRONMENT = {**os.environ, "COVEY_PYTHON": LEARNERS_PYTHON}


def output_of(command: list[str]) -> str:
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def bench(*arguments: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in output_of([COVEY, "bench", *arguments, "--json"]).splitlines()]


def set_options(settings: dict[str, object]) -> list[str]:
    return [f"--set={key}={value}" for key, value in settings.items()]


def train(settings: dict[str, object], shards: int = 0, actors: int = 0) -> dict[str, float]:
    """Updates per second and peak memory of a run: in one process, or with these as processes of their own."""
    quiet = {"eval.every": 0, "eval.episodes": 1, "eval.max_steps": 1, "checkpoint.every": 0}
    options = set_options({**quiet, **settings})
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as processes:
        options.append(f"--out={folder}")
        if shards:
            replay = ",".join(processes.enter_context(shard()) for _ in range(shards))
            main = processes.enter_context(started("learner", "--listen=0", f"--replay={replay}", *options))
            learner = _address(main)
            for _ in range(actors):
                processes.enter_context(started("actor", f"--learner={learner}"))
        else:
            main = processes.enter_context(started("train", *options))
        peak_bytes = _wait(main)
        summary = json.loads((Path(folder) / "summary.json").read_text())
    return {"updates_per_second": summary["updates"] / summary["train_seconds"], "peak_bytes": peak_bytes}


@contextlib.contextmanager
def shard() -> Iterator[str]:
    with started("replay", "--listen=0") as process:
        yield _address(process)


@contextlib.contextmanager
def started(*arguments: str) -> Iterator[subprocess.Popen[str]]:
    command = [COVEY, *arguments]
    with subprocess.Popen(
        command, env=ENVIRONMENT, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def _address(process: subprocess.Popen[str]) -> str:
    for line in process.stderr or ():
        if "listening on " in line:
            return line.split("listening on ")[1].strip()
    raise SystemExit(f"{process.args!r} did not start")


def _wait(process: subprocess.Popen[str]) -> float:
    """Waits for success, and gives the process's own peak memory, without that of its Python workers."""
    peak_bytes = 0.0
    while True:
        with contextlib.suppress(OSError, IndexError):
            peak_bytes = 1024 * float(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
        with contextlib.suppress(subprocess.TimeoutExpired):
            log = process.communicate(timeout=0.2)[1]
            if process.returncode != 0:
                raise SystemExit(f"{process.args!r} failed:\n{log}")
            return peak_bytes
