"""Plays the arm in real time for a learner. The operator takes over whenever the policy gets nowhere.

python examples/arm/demonstrate.py demos.npz
covey train --config examples/arm/arm.toml --dataset demos.npz --listen 127.0.0.1:7070
python examples/arm/play.py 127.0.0.1:7070
"""

import argparse
import time

import numpy as np
from arm import STEP_SECONDS, Arm, operate

import covey

# The operator watches for this many steps without progress, and then steers for this many.
PATIENCE_STEPS = 4
TAKEOVER_STEPS = 3
PROGRESS_METRES = 0.01


class Operator:
    """Watches one episode, and says when a person would reach for the joystick."""

    def __init__(self) -> None:
        self.least_metres_left = np.inf
        self.idle_steps = 0
        self.steering_steps = 0

    def steers(self, arm: Arm) -> bool:
        # Until the peg is held, the way on to the socket is still to come.
        metres_left = arm.metres_to_goal() + (0.0 if arm.holds_peg else 2.0)
        has_progressed = metres_left < self.least_metres_left - PROGRESS_METRES
        self.least_metres_left = min(self.least_metres_left, metres_left)
        self.idle_steps = 0 if has_progressed else self.idle_steps + 1
        self.steering_steps = TAKEOVER_STEPS if self.idle_steps >= PATIENCE_STEPS else max(self.steering_steps - 1, 0)
        return self.steering_steps > 0


def play_episode(stream: covey.ActionStream, arm: Arm, random: np.random.Generator, step_seconds: float) -> None:
    observation, _ = arm.reset(seed=int(random.integers(2**31)))
    action = stream.reset(observation)
    operator = Operator()
    corrections = 0
    reward = 0.0
    next_tick = time.monotonic()
    while action is not None:
        played = operate(arm, random) if operator.steers(arm) else None
        corrections += played is not None
        observation, reward, terminated, truncated, _ = arm.step(action if played is None else played)
        next_tick += step_seconds
        time.sleep(max(0.0, next_tick - time.monotonic()))
        action = stream.step(observation, reward, terminated, truncated, played=played, correction=played is not None)
    print(
        f"{'placed' if reward else 'missed'} in {arm.steps} steps, of which {corrections} were corrections", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address")
    parser.add_argument("--speed", type=float, default=1.0, help="how many times faster than real time")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    arm = Arm()
    random = np.random.default_rng(options.seed)
    with covey.ActionStream(options.address, real_time=True) as stream:
        while stream.running:
            play_episode(stream, arm, random, STEP_SECONDS / options.speed)


if __name__ == "__main__":
    main()
