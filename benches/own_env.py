"""Time a loaded policy's calls, and the steps that parallel copies of a slow simulator take.

Usage: PATH=target/release:$PATH PYTHONPATH=python python benches/own_env.py
"""

import statistics
import tempfile
import time
from typing import Any

import gymnasium
import numpy as np

import covey

CALLS = 5000
SLEEP_SECONDS = 0.01
STEPS_PER_COPY = 800


class Sleepy(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self) -> None:
        super().__init__(gymnasium.make("CartPole-v1"))

    def step(self, action: Any) -> Any:
        time.sleep(SLEEP_SECONDS)
        return self.env.step(action)


def time_calls(env: str, observed_values: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        policy = covey.load(covey.train(env, steps=1000, out=folder, progress=False))
        seconds = []
        for observation in np.random.default_rng(0).random((CALLS, observed_values), np.float32):
            started = time.perf_counter()
            policy(observation)
            seconds.append(time.perf_counter() - started)
    median, slowest = (1000 * statistics.quantiles(seconds, n=100)[percent - 1] for percent in (50, 99))
    print(f"a call of auto's policy for {env}: median {median:.3f} ms, 99th percentile {slowest:.3f} ms")


def steps_per_second(copies: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        steps = STEPS_PER_COPY * copies
        settings: dict[str, Any] = {"eval": {"episodes": 0}, "log": {"every": steps // 8}}
        run = covey.train(Sleepy, steps=steps, envs=copies, out=folder, progress=False, **settings)
        first, *_, last = run.metrics
    return float((last["env_steps"] - first["env_steps"]) / (last["seconds"] - first["seconds"]))


if __name__ == "__main__":
    time_calls("CartPole-v1", 4)
    time_calls("Pendulum-v1", 3)
    one, eight = steps_per_second(1), steps_per_second(8)
    print(f"with a sleep of 10 ms: {one:.0f} steps/s in one copy, {eight:.0f} in eight, {eight / one:.1f} times")
