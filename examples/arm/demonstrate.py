"""Records the operator's episodes on the arm, as a dataset.

python examples/arm/demonstrate.py demos.npz
"""

import argparse

import numpy as np
from arm import Arm, operate

COLUMNS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    arm = Arm()
    random = np.random.default_rng(options.seed)
    steps = []
    for _ in range(options.episodes):
        observation, _ = arm.reset(seed=int(random.integers(2**31)))
        is_over = False
        while not is_over:
            action = operate(arm, random)
            next_observation, reward, terminated, truncated, _ = arm.step(action)
            steps.append((observation, action, reward, next_observation, terminated, truncated))
            observation = next_observation
            is_over = terminated or truncated
    columns = dict(zip(COLUMNS, map(np.array, zip(*steps, strict=True)), strict=True))
    np.savez(options.file, allow_pickle=False, **columns)
    print(f"{len(steps)} steps, and {columns['rewards'].sum():.0f} successes in {options.episodes} episodes")


if __name__ == "__main__":
    main()
