"""Trains with demonstrations, offline, with a model and on images, and prints the figures of docs/dear-steps.md.

    COVEY_PYTHON=PYTHON python3 benches/dear_steps.py [ROW...]

PYTHON needs the tests' packages. Results are kept in benches/recorded, and only missing ones are made. Each seed has
datasets of its own. A score is the final policy's mean return over episodes that training has not seen.
"""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from seeded_rows import ROOT, SEEDS, Record, chosen_rows, covey, recorded, train

RECORD = ROOT / "benches/recorded/dear-steps.jsonl"
EPISODES = 100
EXPERTS = {"Pendulum-v1": "--algo sac --steps 15000", "CartPole-v1": "--algo ppo --steps 100000"}


def demonstrate(folder: Path, seed: int) -> float | None:
    """Records ten episodes of the arm's operator."""
    command = [os.environ.get("COVEY_PYTHON", "python3"), ROOT / "examples/arm/demonstrate.py", folder / "demos.npz"]
    subprocess.run([*map(str, command), f"--seed={seed}"], check=True, capture_output=True)
    return None


def play(env: str, episodes_by_epsilon: dict[float, int], folder: Path, seed: int) -> float | None:
    """Records an expert whose actions are random with each of these probabilities, and gives the mean return."""
    returns = []
    with tempfile.TemporaryDirectory() as expert:
        train(f"--env {env} {EXPERTS[env]} --lockstep --set eval.episodes=0", seed, expert)
        for index, (epsilon, episodes) in enumerate(episodes_by_epsilon.items()):
            options = [f"--episodes={episodes}", f"--seed={10 * seed + 2000 + index}", f"--set=eval.epsilon={epsilon}"]
            returns += json.loads(covey("eval", expert, *options, f"--record={folder}/{index}.npz", "--json"))[
                "returns"
            ]
    return float(statistics.mean(returns))


@dataclass
class Row:
    options: str
    # It fills a folder with the dataset, and may give that dataset's mean return.
    make_dataset: Callable[[Path, int], float | None] | None = None
    # The first evaluation that reaches this return says how many steps learning took.
    target: float | None = None


ARM = "--env arm:Arm --steps 5000 --set eval.every=500 --set eval.episodes=20"
PRELOADED = "--set replay.dataset_share=0"
EXPERT = {0.0: 50}
MIXED = {0.0: 17, 0.5: 17, 1.0: 16}
RANDOM = {1.0: 50}
CHASE = "--env camera:Chase --steps 3000"
ROWS = {
    "arm-sac": Row(f"{ARM} --algo sac", target=0.9),
    "arm-sac-longer": Row(f"{ARM} --algo sac --set steps=30000", target=0.9),
    "arm-sac-preloaded": Row(f"{ARM} --algo sac", demonstrate, 0.9),
    "arm-rlpd-preloaded": Row(f"{ARM} --algo rlpd {PRELOADED}", demonstrate, 0.9),
    "arm-rlpd": Row(f"{ARM} --algo rlpd", demonstrate, 0.9),
    "arm-auto": Row(ARM, demonstrate, 0.9),
    "arm-auto-safe": Row(f"{ARM} --set safe_start=true", demonstrate, 0.9),
    "chase": Row(CHASE),
    "chase-unshifted": Row(f"{CHASE} --set augment.shift=0"),
}
for algo, env in [("iql", "Pendulum-v1"), ("td3-bc", "Pendulum-v1"), ("auto", "Pendulum-v1"), ("cql", "CartPole-v1")]:
    for name, episodes in [("expert", EXPERT), ("mixed", MIXED), ("random", RANDOM)]:
        ROWS[f"{algo}-{name}"] = Row(f"--algo {algo} --env {env} --updates 20000", partial(play, env, episodes))
for name, task, steps, target in [
    ("pendulum", "--env Pendulum-v1 --set warmup_steps=300 --set eval.every=100", 3000, -200.0),
    (
        "inverted",
        "--env InvertedPendulum-v5 --set warmup_steps=500 --set eval.every=250 --set eval.episodes=5",
        5000,
        950.0,
    ),
]:
    task += " --set eval.probe_episodes=0"
    # At one update a step, bac needs a longer run to get there at all.
    ROWS[f"{name}-bac"] = Row(f"{task} --algo bac --steps {4 * steps}", target=target)
    as_many_updates = "--set utd=10 --set policy.every_updates=1"
    ROWS[f"{name}-bac-10"] = Row(f"{task} --algo bac {as_many_updates} --steps {steps}", target=target)
    for algo in ["mbpo", "mb-bac"]:
        ROWS[f"{name}-{algo}"] = Row(f"{task} --algo {algo} --steps {steps}", target=target)


def measure(name: str, seed: int) -> Record:
    row = ROWS[name]
    with tempfile.TemporaryDirectory() as run, tempfile.TemporaryDirectory() as dataset:
        dataset_return = row.make_dataset(Path(dataset), seed) if row.make_dataset else None
        summary = train(f"{row.options} --dataset {dataset}" if row.make_dataset else row.options, seed, run)
        lines = map(json.loads, Path(run, "metrics.jsonl").read_text().splitlines())
        curve = [(line["env_steps"], round(line["eval_return_mean"], 2)) for line in lines if line["kind"] == "eval"]
        score = json.loads(covey("eval", run, f"--episodes={EPISODES}", f"--seed={1000 + seed}", "--json"))
    return {"algo": summary["algo"], "score": score["eval_return_mean"], "dataset": dataset_return, "curve": curve}


def steps_to(record: Record, target: float) -> str:
    return next((f"{steps:,}" for steps, score in record["curve"] if score >= target), "never")


def main() -> None:
    for name in chosen_rows(ROWS):
        records = [recorded(RECORD, name, seed, measure) for seed in SEEDS]
        cells = [name, records[0]["algo"], ", ".join(f"{record['score']:.4g}" for record in records)]
        if (target := ROWS[name].target) is not None:
            cells.append("; ".join(steps_to(record, target) for record in records))
        if records[0]["dataset"] is not None:
            cells.append(", ".join(f"{record['dataset']:.4g}" for record in records))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
