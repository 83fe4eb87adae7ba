"""Train on the oven, plot how it learned and what the policy does, and export the policy.

pip install gymnasium matplotlib
python train_oven.py
"""

import subprocess

import matplotlib.pyplot as plt
from oven import STEP_SECONDS, Oven

import covey


def bake(policy: covey.Policy) -> tuple[list[float], float]:
    """The oven's temperatures over one batch, and the one that was wanted."""
    env = Oven()
    observation, _ = env.reset(seed=0)
    kelvins = [env.kelvin]
    truncated = False
    while not truncated:
        observation, _, _, truncated, _ = env.step(policy(observation))
        kelvins.append(env.kelvin)
    return kelvins, env.wanted_kelvin


def main() -> None:
    run = covey.train(Oven, steps=5000, seed=1)
    print(f"return {run.summary['eval_return_mean']:.0f}, success rate {run.summary['eval_success_rate']:.0%}")

    figure, (learning, baking) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    evaluations = [line for line in run.metrics if line["kind"] == "eval"]
    learning.plot([line["env_steps"] for line in evaluations], [line["eval_return_mean"] for line in evaluations])
    learning.set(xlabel="environment steps", ylabel="return")
    kelvins, wanted = bake(covey.load(run, best=True))
    baking.plot([step * STEP_SECONDS for step in range(len(kelvins))], kelvins)
    baking.axhline(wanted, linestyle="--", color="gray")
    baking.set(xlabel="seconds", ylabel="kelvin")
    figure.savefig("oven.png")

    subprocess.run(["covey", "export", run.path, "--best", "--onnx", "oven.onnx"], check=True)


if __name__ == "__main__":
    main()
