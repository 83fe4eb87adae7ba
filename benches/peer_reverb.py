"""Time sampling from Reverb over loopback gRPC, and print rows per second for each selector as JSON.

Usage: peer_reverb.py ROWS ROUNDS. A server process holds ROWS transitions of 17 + 6 floats. Each round
waits for a line on standard input, so that the caller can take its turn in between.
"""

import json
import multiprocessing
import sys
import time
from multiprocessing.connection import Connection
from typing import Any

BATCH = 256
SECONDS = 3.0
SELECTORS = ["uniform", "prioritized"]
# Observation, action, reward, discount and next observation as one array, which Reverb samples fastest.
ROW_FLOATS = 17 + 6 + 1 + 1 + 17


def serve(rows: int, parent: Connection) -> None:
    import reverb

    samplers = [reverb.selectors.Uniform(), reverb.selectors.Prioritized(0.6)]
    tables = [
        reverb.Table(name, sampler, reverb.selectors.Fifo(), rows, reverb.rate_limiters.MinSize(1))
        for name, sampler in zip(SELECTORS, samplers, strict=True)
    ]
    server = reverb.Server(tables)
    parent.send(server.port)
    parent.recv()


def fill(client: Any, rows: int) -> None:
    import numpy as np
    import reverb

    def newest(step: Any) -> Any:
        return step[-1]

    pattern = reverb.structured_writer.pattern_from_transform(None, newest)
    writer = client.structured_writer([reverb.structured_writer.create_config(pattern, name) for name in SELECTORS])
    contents = np.random.default_rng(0).random((1024, ROW_FLOATS), dtype=np.float32)
    for row in range(rows):
        writer.append(contents[row % len(contents)])
        if row % 1000 == 999:
            writer.flush()
    writer.flush()


def rows_per_second(client: Any, selector: str) -> float:
    import numpy as np
    import reverb
    import tensorflow as tf

    dataset = reverb.TrajectoryDataset(
        client.server_address,
        selector,
        dtypes=tf.float32,
        shapes=tf.TensorShape([ROW_FLOATS]),
        max_in_flight_samples_per_worker=4 * BATCH,
    )
    batches = dataset.batch(BATCH).prefetch(4).as_numpy_iterator()
    next(batches)
    random = np.random.default_rng(0)
    started, rows = time.perf_counter(), 0
    while time.perf_counter() - started < SECONDS:
        keys = next(batches).info.key
        rows += len(keys)
        if selector == "prioritized":
            client.mutate_priorities(
                selector, dict(zip(keys.tolist(), (2 * random.random(BATCH)).tolist(), strict=True))
            )
    return rows / (time.perf_counter() - started)


def main(rows: int, rounds: int) -> None:
    import reverb

    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=serve, args=(rows, theirs), daemon=True)
    server.start()
    client = reverb.Client(f"localhost:{ours.recv()}")
    fill(client, rows)
    for _ in range(rounds):
        sys.stdin.readline()
        print(json.dumps({selector: rows_per_second(client, selector) for selector in SELECTORS}), flush=True)
    server.kill()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
