"""Train on the suite's tasks, record each result, and print the table of all that the record holds.

A score is the final policy's mean return over 100 episodes, where 0 is the best trivial policy and 1 the reference.
Each run has one thread, and one runs on each core.
"""

import argparse
import json
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import records
from baselines import score
from records import Result, Trial
from suite_envs import reward_factor, scrambled_id
from tasks import TASKS, Task

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
COVEY = os.environ.get("COVEY", str(ROOT / "target/release/covey"))
VARIABLES = {
    **os.environ,
    "COVEY_PYTHON": str(ROOT / ".venv/bin/python"),
    "COVEY_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(HERE),
}
EPISODES = 100
# Settings are chosen on other seeds.
SEEDS = "101,102,103"
# These make many updates for each step so as to need fewer steps, and get only this share of a task's.
STEP_SHARES = {"aqe": 0.4, "redq": 0.4}
PEERS = {"sb3": ["discrete", "continuous"], "sb3-ppo": ["discrete", "continuous"]}


def output_of(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), env=VARIABLES, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{done.args} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def train_covey(method: str, env: str, steps: int, seed: int) -> float:
    """The final policy's mean return."""
    with tempfile.TemporaryDirectory() as folder:
        output_of(COVEY, "train", "--algo", method, "--env", env, "--steps", steps, "--seed", seed, "--out", folder)
        scores = json.loads(output_of(COVEY, "eval", folder, "--episodes", EPISODES, "--seed", 1000 + seed, "--json"))
    return float(scores["eval_return_mean"])


def train_peer(method: str, env: str, steps: int, seed: int) -> float:
    printed = output_of(
        ROOT / ".venv-learners/bin/python", HERE / "sb3_defaults.py", method, env, steps, seed, EPISODES
    )
    mean_return, _seconds = map(float, printed.split()[-2:])
    return mean_return


def run(trial: Trial, task: Task, record: Path) -> None:
    is_scrambled = trial.units == "scrambled"
    train = train_peer if trial.method in PEERS else train_covey
    steps = round(task.steps * STEP_SHARES.get(trial.method, 1.0))
    mean_return = train(trial.method, scrambled_id(task) if is_scrambled else task.env, steps, trial.seed)
    plain_return = mean_return / reward_factor(task) if is_scrambled else mean_return
    result = Result(round(score(task, plain_return), 3), float(f"{plain_return:.7g}"))
    records.append(record, trial, result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["auto"], help="covey's names, or sb3 (DQN or SAC) or sb3-ppo")
    parser.add_argument("--tasks", default="all", help="all, small, or names with commas between them")
    parser.add_argument("--units", default="plain,scrambled", choices=["plain", "scrambled", "plain,scrambled"])
    parser.add_argument("--seeds", default=SEEDS)
    parser.add_argument("--again", action="store_true", help="make even the results that are recorded")
    parser.add_argument("--record", type=Path, default=records.RECORD, help="the file that keeps the results")
    options = parser.parse_args()

    actions = {entry["name"]: entry["actions"] for entry in json.loads(output_of(COVEY, "algos", "--json"))} | PEERS
    groups = {"all": [task.name for task in TASKS], "small": [task.name for task in TASKS if task.is_small]}
    names = groups.get(options.tasks, options.tasks.split(","))
    if unknown := [*set(options.methods) - set(actions), *set(names) - set(groups["all"])]:
        parser.error(f"there is no method or task {unknown[0]!r}")

    record = options.record
    known = {} if options.again else records.read(record)
    wanted = [
        (Trial(method, task.name, units, int(seed)), task)
        for seed in options.seeds.split(",")
        for method in options.methods
        for units in options.units.split(",")
        for task in TASKS
        if task.name in names and ("discrete" if task.is_discrete else "continuous") in actions[method]
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        missing = [(trial, task) for trial, task in wanted if trial not in known]
        for job in [pool.submit(run, trial, task, record) for trial, task in missing]:
            job.result()
    print(records.table(records.read(record)))


if __name__ == "__main__":
    main()
