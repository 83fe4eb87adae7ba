"""Time covey and its peers turn about on the same work, and print medians and ratios. Run it through benches/run."""

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import covey_runs as covey
import time_to_return

Timer = Callable[[], float]

CHEETAH = {"env": "HalfCheetah-v5", "warmup_steps": 1000, "hidden": [256, 256], "batch_size": 256}
SAC = {**CHEETAH, "algo": "sac", "steps": 2200}
REDQ = {**CHEETAH, "algo": "redq", "steps": 1040}
# Stable-Baselines3's own optimiser, loss and clipping.
DQN = {
    **{
        "algo": "dqn",
        "adapt": "false",
        "env": "CartPole-v1",
        "warmup_steps": 1000,
        "steps": 41_000,
        "hidden": [64, 64],
        "batch_size": 32,
    },
    **{"utd": 1, "optimizer.kind": "adam", "loss": "huber", "optimizer.max_gradient_norm": 10},
}
# The same on Breakout, where both have DQN's convolutions and make an update every four steps.
ATARI = {
    **{**DQN, "env": "ALE/Breakout-v5", "hidden": [512], "utd": 0.25, "steps": 5000, "replay.capacity": 20_000},
    **dict.fromkeys(["exploration.epsilon_start", "exploration.epsilon_end"], 0.1),
}

# SBX's TQC always has two critics.
TQC = {**SAC, "algo": "tqc", "ensemble.members": 2, "steps": 3000}
# Stable-Baselines3's defaults, which the preset otherwise shares: one environment, and 10 epochs of batches of 64.
ROUND_STEPS = 2048
PPO = {
    **{"algo": "ppo", "env": "CartPole-v1", "steps": 50 * ROUND_STEPS, "optimizer.final_rate_share": 1},
    **{"adapt": "false", "normalize_observations": "false", "normalize_rewards": "false"},
}
# sb3-contrib's defaults: rounds of 128 steps from one environment, each learned from as one batch for 10 epochs.
RECURRENT_ROUND_STEPS = 128
RECURRENT_PPO = {
    **{**PPO, "env": "gymnasium:CartPole-v1", "steps": 200 * RECURRENT_ROUND_STEPS, "memory.kind": "lstm"},
    **dict.fromkeys(["rollout.steps", "batch_size", "memory.sequence"], RECURRENT_ROUND_STEPS),
}
DIALS_STEPS = 100_000


def ours(settings: dict[str, object], shards: int = 0, actors: int = 0) -> Timer:
    return lambda: covey.train(settings, shards, actors)["updates_per_second"]


def peer(library: str, algorithm: str, steps: int) -> Timer:
    command = [covey.LEARNERS_PYTHON, str(covey.ROOT / "benches/peer_learner.py"), library, algorithm, str(steps)]
    return lambda: float(covey.output_of(command).split()[-1])


def turn_about(title: str, rounds: int, timers: dict[str, Timer]) -> None:
    """Ratios are to the first timer."""
    taken = [[timer() for timer in timers.values()] for _ in range(rounds)]
    report(title, {name: [one[index] for one in taken] for index, name in enumerate(timers)})


def report(title: str, rates: dict[str, list[float]]) -> None:
    print(f"\n{title}")
    base = median(next(iter(rates.values())))
    for name, values in rates.items():
        spread = f"({min(values):,.0f} to {max(values):,.0f})"
        print(f"  {name:<34}{median(values):>12,.0f}{median(values) / base:>9.2f}x   {spread}", flush=True)


def learners(rounds: int) -> None:
    bf16 = {"precision": "bf16"}
    sac = {"SBX": peer("sbx", "sac", 500), "Stable-Baselines3": peer("stable_baselines3", "sac", 200)}
    turn_about(
        "sac, updates/s", rounds, {**sac, "covey": ours(SAC), "covey, bf16": ours({**SAC, **bf16, "steps": 1500})}
    )
    redq = {"SBX": peer("sbx", "redq", 15), "covey": ours(REDQ), "covey, separate processes": ours(REDQ, 1, 1)}
    turn_about("redq, updates/s", rounds, {**redq, "covey, bf16": ours({**REDQ, **bf16, "steps": 1015})})
    dqn = {
        "Stable-Baselines3": peer("stable_baselines3", "dqn", 1500),
        "covey, Gymnasium's CartPole": ours({**DQN, "env": "gymnasium:CartPole-v1"}),
        "covey, its own CartPole": ours(DQN),
    }
    turn_about("dqn, updates/s", rounds, dqn)
    full = {**SAC, "env": "covey/Noise-v0", "warmup_steps": 1_000_000, "steps": 1_000_300}
    for title, run in [("the sac run", SAC), ("the same sizes with a million steps stored", full)]:
        print(f"peak memory of {title}, Python aside: {covey.train(run)['peak_bytes'] / 1e6:.0f} MB")
    for case in covey.bench("learner", "--algo=sac", "--algo=redq"):
        share = case["gflops"] / case["peak_gflops"]
        print(f"{case['algo']}: {case['gflops']:.0f} GFLOP/s, {share:.0%} of this machine's f32 peak")


def atari(rounds: int) -> None:
    timers = {"Stable-Baselines3": peer("stable_baselines3", "atari", 1200), "covey": ours(ATARI)}
    turn_about("dqn on Atari, updates/s", rounds, timers)


def products(rounds: int) -> None:
    script = [covey.LEARNERS_PYTHON, str(covey.ROOT / "benches/peer_products.py")]
    taken = []
    for _ in range(rounds):
        cases = covey.bench("products", "--seconds=1")
        theirs = json.loads(covey.output_of([*script, json.dumps(cases)]))
        taken.append([{**case, "torch_gflops": rate} for case, rate in zip(cases, theirs, strict=True)])
    for cases_of_shape in zip(*taken, strict=True):
        keys = {"covey": "gflops", "gemm": "gemm_gflops", "PyTorch": "torch_gflops"}
        title = "{layer}, {pass}, {shape}, GFLOP/s on one thread".format_map(cases_of_shape[0])
        report(title, {name: [case[key] for case in cases_of_shape] for name, key in keys.items()})


def tqc(rounds: int) -> None:
    timers = {"SBX": peer("sbx", "tqc", 1000), "covey": ours(TQC), "covey, bf16": ours({**TQC, "precision": "bf16"})}
    turn_about("tqc, updates/s", rounds, timers)


def ppo(rounds: int) -> None:
    def our_steps(env: str) -> float:
        return ROUND_STEPS * ours({**PPO, "env": env})()

    timers: dict[str, Timer] = {
        "Stable-Baselines3": peer("stable_baselines3", "ppo", 5 * ROUND_STEPS),
        "covey, Gymnasium's CartPole": partial(our_steps, "gymnasium:CartPole-v1"),
        "covey, its own CartPole": partial(our_steps, "CartPole-v1"),
    }
    turn_about("ppo, steps/s", rounds, timers)


def recurrent(rounds: int) -> None:
    def our_steps(size: int) -> float:
        return RECURRENT_ROUND_STEPS * ours({**RECURRENT_PPO, "memory.size": size})()

    for size in [256, 64]:
        theirs = peer("sb3_contrib", f"lstm-{size}", 30 * RECURRENT_ROUND_STEPS)
        timers: dict[str, Timer] = {"sb3-contrib": theirs, "covey": partial(our_steps, size)}
        turn_about(f"ppo with an LSTM of {size}, steps/s", rounds, timers)


def dials(rounds: int) -> None:
    """Each trains with its defaults. The time runs from launch to the end of training."""
    covey.ENVIRONMENT["PYTHONPATH"] = str(covey.ROOT / "tests/envs")
    script = [covey.LEARNERS_PYTHON, str(covey.ROOT / "benches/suite/sb3_defaults.py"), "sb3-ppo", "controls:Dials"]
    milliseconds: dict[str, list[float]] = {"covey": [], "Stable-Baselines3": []}
    for seed in range(101, 101 + rounds):
        their_return, seconds = map(float, covey.output_of([*script, str(DIALS_STEPS), str(seed), "100"]).split())
        milliseconds["Stable-Baselines3"].append(1000 * seconds)
        with tempfile.TemporaryDirectory() as folder:
            launched = time.perf_counter()
            options = [f"--steps={DIALS_STEPS}", f"--seed={seed}", f"--out={folder}"]
            covey.output_of([covey.COVEY, "train", "--env=controls:Dials", *options])
            milliseconds["covey"].append(1000 * (time.perf_counter() - launched))
            our_return = json.loads(Path(folder, "summary.json").read_text())["eval_return_mean"]
        print(f"seed {seed}: covey earns {our_return:.2f}, and Stable-Baselines3 {their_return:.2f}", flush=True)
    report(f"{DIALS_STEPS:,} steps of eight dials, ms", milliseconds)


def pendulum(rounds: int) -> None:
    timers = {library: partial(time_to_return.of_peer, library) for library in ["sbx", "stable_baselines3"]}
    for algo, env in [("auto", "gymnasium:Pendulum-v1"), ("sac", "gymnasium:Pendulum-v1"), ("sac", "Pendulum-v1")]:
        timers[f"covey {algo}, {env}"] = partial(time_to_return.of_covey, algo, env, {})
    timers["covey sac, the peers' settings"] = partial(
        time_to_return.of_covey, "sac", "gymnasium:Pendulum-v1", time_to_return.PEERS_SETTINGS
    )
    taken = [{name: 1000 * timer(seed) for name, timer in timers.items()} for seed in range(rounds)]
    report("from launch to a return of -200, ms", {name: [one[name] for one in taken] for name in timers})


def replay(rounds: int) -> None:
    command = [
        str(covey.ROOT / ".venv-reverb/bin/python"),
        str(covey.ROOT / "benches/peer_reverb.py"),
        "1000000",
        str(rounds),
    ]
    theirs, cases = [], []
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as reverb:
        assert reverb.stdin and reverb.stdout
        for _ in range(rounds):
            print(file=reverb.stdin, flush=True)
            theirs.append(
                json.loads(reverb.stdout.readline() or exit(f"Reverb failed; to see why, run: {' '.join(command)}"))
            )
            cases += covey.bench("replay", "--seconds=2")
    for selector in ["uniform", "prioritized"]:
        own = [case for case in cases if case["selector"] == selector]
        rates = {
            "Reverb": [one[selector] for one in theirs],
            "covey, 1 batch a call": [case["rows_per_second_single"] for case in own],
            "covey, 16 batches a call": [case["rows_per_second"] for case in own],
        }
        report(f"{selector} sampling, rows/s", rates)


def disk(rounds: int) -> None:
    taken = [[covey.bench("replay", "--seconds=1", *options)[0] for options in [[], ["--disk"]]] for _ in range(rounds)]
    memory, logged = zip(*taken, strict=True)
    rates = {"in memory": memory, "with --data": logged}
    report("inserts, steps/s", {name: [case["inserts_per_second"] for case in cases] for name, cases in rates.items()})
    print(f"  a million steps are back in {median(case['reload_seconds'] for case in logged):.2f} s")


def scaling(rounds: int) -> None:
    layouts = {
        "1 shard": ["--seconds=1"],
        "10 million rows": ["--seconds=1", "--rows=10000000"],
        **{f"{shards} shards": ["--seconds=1", f"--shards={shards}"] for shards in [2, 4, 8]},
        # The first calls allocate hundreds of megabytes, which would take up most of one second.
        "Atari frames": ["--seconds=5", "--atari", "--rows=100000"],
    }
    taken = [
        {**case, "layout": layout}
        for _ in range(rounds)
        for layout, options in layouts.items()
        for case in covey.bench("replay", *options)
    ]
    for selector in ["uniform", "prioritized"]:
        cases = [case for case in taken if case["selector"] == selector]
        for figure in ["inserts_per_second", "rows_per_second", "bytes_per_step"]:
            by_layout = {layout: [case[figure] for case in cases if case["layout"] == layout] for layout in layouts}
            report(f"{selector}, {figure}", by_layout)

    def with_members(members: int) -> float:
        return float(
            covey.bench("learner", "--algo=redq", "--seconds=2", f"--set=ensemble.members={members}")[0][
                "updates_per_second"
            ]
        )

    turn_about(
        "redq by members, updates/s",
        rounds,
        {str(members): partial(with_members, members) for members in [2, 5, 10, 20]},
    )


def clients(rounds: int) -> None:
    command = [str(covey.ROOT / ".venv-reverb/bin/python"), str(covey.ROOT / "benches/python_clients.py")]
    names = ["reverb", "covey"]
    taken = [{name: json.loads(covey.output_of([*command, name])) for name in names} for _ in range(rounds)]
    for work in ["inserts", "sampling"]:
        report(f"Python client, {work}, rows/s", {name: [one[name][work] for one in taken] for name in names})
    print("\n" + covey.output_of([covey.COVEY, "bench", "stream"]))


def main() -> None:
    every_part = [learners, atari, products, tqc, ppo, recurrent, dials, pendulum, replay, disk, scaling, clients]
    parts = {part.__name__: part for part in every_part}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all if none is named")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in arguments.parts or parts:
        parts[name](arguments.rounds)


if __name__ == "__main__":
    main()
