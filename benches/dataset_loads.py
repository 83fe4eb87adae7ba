"""Write datasets of 1 and 10 million steps in every format, and measure the CPU seconds and peak memory of each load.

Usage: PATH=target/release:$PATH .venv/bin/python benches/dataset_loads.py [--steps N ...] [CASE ...]

A load is `covey train` with a replay too small for the dataset. That reads and checks every step, and then stops with
their count. Linux only. The largest case takes about 2 GB of disk in the temporary folder.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq

OBSERVATION_SIZE = 4
ACTION_SIZE = 2
SPACES = [
    f"spaces.observation={{shape=[{OBSERVATION_SIZE}]}}",
    f"spaces.action={{low=-1,high=1,shape=[{ACTION_SIZE}]}}",
]

# A child's peak memory starts from its parent's, so this small program stands between the arrays and covey.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
"""

Arrays = dict[str, Any]


def random_steps(steps: int, episode_steps: int) -> Arrays:
    """Every episode reaches a terminal state, so that no step is left out."""
    random = np.random.default_rng(0)
    return {
        "observations": random.random((steps, OBSERVATION_SIZE), np.float32),
        "actions": random.random((steps, ACTION_SIZE), np.float32),
        "rewards": random.random(steps, np.float32),
        "terminals": np.arange(1, steps + 1) % episode_steps == 0,
        "episode_index": np.arange(steps) // episode_steps,
    }


def episodes(arrays: Arrays) -> Iterator[Arrays]:
    start = 0
    for end in (np.flatnonzero(arrays["terminals"]) + 1).tolist():
        yield {name: array[start:end] for name, array in arrays.items() if name != "episode_index"}
        start = end


def with_last_row_twice(array: Any) -> Any:
    return np.concatenate([array, array[-1:]])


def table(arrays: Arrays) -> Any:
    def column(array: Any) -> Any:
        return array if array.ndim == 1 else pa.FixedSizeListArray.from_arrays(array.ravel(), array.shape[1])

    return pa.table({name: column(array) for name, array in arrays.items()})


def flat_table(arrays: Arrays) -> Any:
    columns = {name: array for name, array in arrays.items() if array.ndim == 1}
    for name in ["observations", "actions"]:
        columns |= {f"{name}_{index}": element for index, element in enumerate(arrays[name].T)}
    return pa.table(columns)


def write_npz(arrays: Arrays, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)


def write_hdf5(arrays: Arrays, path: Path) -> None:
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="lzf")


def write_d3rlpy(arrays: Arrays, path: Path) -> None:
    with h5py.File(path, "w") as file:
        for number, episode in enumerate(episodes(arrays)):
            for name in ["observations", "actions", "rewards"]:
                file[f"{name}_{number}"] = episode[name]
            file[f"terminated_{number}"] = True
        file["columns"] = ["observations", "actions", "rewards", "terminated"]
        file["num_episodes"] = number + 1


def write_minari_hdf5(arrays: Arrays, path: Path) -> None:
    with h5py.File(path, "w", track_order=True) as file:
        for number, episode in enumerate(episodes(arrays)):
            episode["observations"] = with_last_row_twice(episode["observations"])
            group = file.create_group(f"episode_{number}")
            for name, array in episode.items():
                group.create_dataset(name, data=array, chunks=True, maxshape=(None, *array.shape[1:]))


def write_minari_arrow(arrays: Arrays, path: Path) -> None:
    for number, episode in enumerate(episodes(arrays)):
        (path / str(number)).mkdir(parents=True)
        padded = table({name: with_last_row_twice(array) for name, array in episode.items()})
        pyarrow.feather.write_feather(padded, path / f"{number}/part-0.arrow", compression="uncompressed")
    (path / "metadata.json").write_text("{}")


def write_lerobot(arrays: Arrays, path: Path) -> None:
    keys = {
        "observations": "observation.state",
        "actions": "action",
        "rewards": "next.reward",
        "terminals": "next.done",
    }
    for number, episode in enumerate(episodes(arrays)):
        chunk = path / f"data/chunk-{number // 1000:03}"
        chunk.mkdir(parents=True, exist_ok=True)
        columns = {keys[name]: array for name, array in episode.items()}
        columns["episode_index"] = np.full(len(episode["rewards"]), number)
        pq.write_table(table(columns), chunk / f"episode_{number:06}.parquet")
    features = {
        key: {"dtype": str(arrays[name].dtype), "shape": arrays[name].shape[1:] or [1]} for name, key in keys.items()
    }
    (path / "meta").mkdir()
    (path / "meta/info.json").write_text(json.dumps({"codebase_version": "v2.1", "features": features}))


def write_json_lines(arrays: Arrays, path: Path) -> None:
    with path.open("w") as file:
        for batch in table(arrays).to_batches(100_000):
            file.write(batch.to_pandas().to_json(orient="records", lines=True, double_precision=7))


def write_parquet(arrays: Arrays, path: Path) -> None:
    pq.write_table(table(arrays), path)


# A case is a writer and the steps in an episode.
CASES: dict[str, tuple[Callable[[Arrays, Path], None], int]] = {
    "npz": (write_npz, 1000),
    "npz-short": (write_npz, 2),
    "hdf5-lzf": (write_hdf5, 1000),
    "d3rlpy-2": (write_d3rlpy, 200),
    "minari-hdf5": (write_minari_hdf5, 200),
    "minari-arrow": (write_minari_arrow, 200),
    "lerobot-2": (write_lerobot, 200),
    "parquet": (write_parquet, 1000),
    "parquet-short": (write_parquet, 2),
    "parquet-zstd": (lambda arrays, path: pq.write_table(table(arrays), path, compression="zstd"), 1000),
    "arrow": (lambda arrays, path: pyarrow.feather.write_feather(table(arrays), path), 1000),
    "csv": (lambda arrays, path: pyarrow.csv.write_csv(flat_table(arrays), path), 1000),
    "json-lines": (write_json_lines, 1000),
}


def load(path: Path, steps: int) -> tuple[float, float]:
    """The CPU seconds, user and system, and the peak resident megabytes."""
    settings = [f"--set={setting}" for setting in [*SPACES, "replay.capacity=1000"]]
    command = ["covey", "train", "--algo=sac", "--updates=1", f"--dataset={path}", f"--out={path}.run", *settings]
    result = subprocess.run([sys.executable, "-S", "-c", MEASURE, *command], capture_output=True, text=True)
    if f"has {steps} steps" not in result.stderr:
        raise SystemExit(f"covey did not read {steps} steps:\n{result.stderr}")
    seconds, megabytes = map(float, result.stdout.split())
    return seconds, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default, all")
    parser.add_argument("--steps", nargs="+", type=int, default=[1_000_000, 10_000_000], help="multiples of 2,000")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    for case in arguments.cases or CASES:
        write, episode_steps = CASES[case]
        for steps in arguments.steps:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / case
                write(random_steps(steps, episode_steps), path)
                seconds, megabytes = load(path, steps)
            print(f"{case:14} {steps:>10,} steps {seconds:6.1f} CPU s {megabytes:6.0f} MB", flush=True)


if __name__ == "__main__":
    main()
