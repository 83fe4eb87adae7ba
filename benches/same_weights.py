"""Checks that two covey binaries learn the same weights, bit for bit, in a short --lockstep run of every preset.

    python3 benches/same_weights.py OLD NEW

Use it after a change that should alter no result. It also compares the runs' settings and their ONNX exports.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

# Each of these reaches code that no preset does with its own settings.
VARIANTS = [
    "sac Pendulum-v1 precision=bf16 normalize_observations=true frame_stack=2",
    "sac Pendulum-v1 prioritized=true n_step=3 loss=smse-tuned asymmetry.tune_every_updates=7",
    "bac Pendulum-v1 blend.rule=ada blend.value_loss=sparse temperature.learn=true",
    "bac Pendulum-v1 blend.rule=max blend.value_loss=exponential",
    "redq Pendulum-v1 ensemble.heads=2 activation=mish",
    "aqe Pendulum-v1 ensemble.rule=median activation=gelu",
    "ddpg Pendulum-v1 target.every_updates=0 anchor.max_steps=3",
    "td3 Pendulum-v1 target.copies=3 target.chained=true loss=asymmetric-l2",
    "grac Pendulum-v1 anchor.max_steps=1",
    "coop Pendulum-v1 base.rule=cal imitation.gate=both",
    "coop Pendulum-v1 base.rule=darc",
    "coop Pendulum-v1 base.rule=sd3 base.sd3_draws=5",
    "dsac Pendulum-v1 quantiles.fractions=learned",
    "dsac Pendulum-v1 risk.measure=cvar",
    "dsac Pendulum-v1 risk.measure=wang",
    "pacer Pendulum-v1 uniformity.distance=sinkhorn uniformity.rounds=5 uniformity.adapt=true",
    "dqn CartPole-v1 double=true dueling=true n_step=3 prioritized=true",
    "meanq-vanilla CartPole-v1 anchor.max_steps=4",
    "iqn CartPole-v1 quantiles.fractions=learned risk.measure=cvar",
    "cr-dqn CartPole-v1 head=non-crossing-softplus",
    "gmac CartPole-v1 critic.kind=implicit critic.atoms=8 critic.loss=energy",
    "mc-clt CartPole-v1 policy.step=trust-region",
    "mc-clt CartPole-v1 critic.kind=scalar critic.members=5",
    "cvar-var CartPole-v1 objective=mean",
    "dsor-q covey/Roulette-v0 relaxation=auto",
    "q-learning covey/WindyGrid-v0 tables.rule=keep-lowest tables.initial_spread=1",
    # These have no tuned values, so they run at their papers' sizes.
    "tqc covey/Noise-v0",
    "dsac covey/Noise-v0",
    # These need Gymnasium and MinAtar, in the Python that COVEY_PYTHON names.
    "meanq MinAtar/Breakout-v1",
    "ppo MinAtar/Breakout-v1",
]
COMPARED = ["policy.safetensors", "config.toml", "policy.onnx"]


def covey(binary: str, *arguments: str | Path) -> str:
    done = subprocess.run([binary, *arguments], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{done.args} failed:\n{done.stderr}")
    return done.stdout


def preset_cases(binary: str) -> Iterator[str]:
    """Gives each preset once for each kind of action that it takes."""
    for preset in json.loads(covey(binary, "algos", "--json")):
        for actions in preset["actions"]:
            env = {"discrete": "CartPole-v1", "continuous": "Pendulum-v1"}[actions]
            yield f"{preset['name']} {'covey/GustyGrid-v0' if preset['tabular'] else env}"


def train(binary: str, case: str, on_policy: set[str], run: Path) -> dict[str, bytes]:
    """Makes the run, and returns the files that are compared."""
    algo, env, *changes = case.split()
    length = ["steps=6000"] if algo in on_policy else ["steps=500", "warmup_steps=300"]
    settings = [f"--set={change}" for change in [*length, "eval.every=0", "eval.episodes=1", *changes]]
    covey(binary, "train", "--algo", algo, "--env", env, "--lockstep", "--dashboard=off", "--out", run, *settings)
    if json.loads((run / "summary.json").read_text())["updates"] == 0:
        sys.exit(f"{case} made no update, so it compares nothing")
    covey(binary, "export", run, "--onnx", run / "policy.onnx")
    return {name: (run / name).read_bytes() for name in COMPARED}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("old")
    parser.add_argument("new")
    options = parser.parse_args()
    on_policy = {preset["name"] for preset in json.loads(covey(options.old, "algos", "--json")) if preset["on_policy"]}
    cases = [*preset_cases(options.old), *VARIANTS]

    failures = 0
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            old = train(options.old, case, on_policy, Path(folder, "old"))
            new = train(options.new, case, on_policy, Path(folder, "new"))
        different = [name for name in COMPARED if old[name] != new[name]]
        failures += bool(different)
        print(f"{case}: {'DIFFERENT ' + ', '.join(different) if different else 'same'}", flush=True)
    print(f"{len(cases) - failures} of {len(cases)} cases are the same")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
