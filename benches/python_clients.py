"""Time covey's Python client and Reverb's on the same rows, and print rates per second as JSON.

Usage: python_clients.py covey|reverb. Each talks to a server process of its own over loopback.
"""

import json
import multiprocessing
import sys
import time
from collections.abc import Callable

import covey_runs
import numpy as np
import peer_reverb

BATCH, SECONDS, CAPACITY, EPISODE_STEPS = 256, 3.0, 1_000_000, 1000
OBSERVATIONS = np.random.default_rng(0).random((EPISODE_STEPS + 1, 17), dtype=np.float32)
ACTION = np.zeros(6, np.float32)


def rate(work: Callable[[], int]) -> float:
    work()
    started, count = time.perf_counter(), 0
    while time.perf_counter() - started < SECONDS:
        count += work()
    return count / (time.perf_counter() - started)


def with_covey() -> dict[str, float]:
    sys.path.insert(0, str(covey_runs.ROOT / "python"))
    import covey

    with covey_runs.shard() as address:
        table = covey.Table(address, "bench", observation=covey.Box((17,)), action=covey.Box((6,), low=-1, high=1))
        with table.writer() as writer:

            def episode() -> int:
                writer.reset(OBSERVATIONS[0])
                for observation in OBSERVATIONS[1:]:
                    writer.step(ACTION, observation, 1.0)
                writer.flush()
                return EPISODE_STEPS

            inserts = rate(episode)
        return {"inserts": inserts, "sampling": rate(lambda: len(table.sample(BATCH).key))}


def with_reverb() -> dict[str, float]:
    """Its trajectory writer and its client's own sampling, with no TensorFlow graph."""
    import reverb

    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(
        target=peer_reverb.serve, args=(CAPACITY, theirs), daemon=True
    )
    server.start()
    client = reverb.Client(f"localhost:{ours.recv()}")
    trajectories = client.trajectory_writer(num_keep_alive_refs=2)

    def episode() -> int:
        for step, observation in enumerate(OBSERVATIONS):
            trajectories.append({"observation": observation, "action": ACTION, "reward": np.float32(1)})
            if step > 0:
                history = trajectories.history
                row = {name: column[-2] for name, column in history.items()}
                trajectories.create_item("uniform", 1.0, {**row, "next": history["observation"][-1]})
        trajectories.end_episode()
        return EPISODE_STEPS

    def batch() -> int:
        rows = [sample.data for sample in client.sample("uniform", BATCH, emit_timesteps=False)]
        return len([np.stack(column) for column in zip(*rows, strict=True)][0])

    rates = {"inserts": rate(episode), "sampling": rate(batch)}
    server.kill()
    return rates


if __name__ == "__main__":
    print(json.dumps({"covey": with_covey, "reverb": with_reverb}[sys.argv[1]]()))
