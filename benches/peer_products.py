"""Time PyTorch's matrix products on one thread, and print the GFLOP/s of each.

Usage: peer_products.py CASES, where CASES is a JSON list of what `covey bench products --json` prints.
"""

import importlib
import json
import sys
import time
from typing import Any

SECONDS = 0.2
torch = importlib.import_module("torch")


def matrix(rows: int, columns: int, is_transposed: bool) -> Any:
    return torch.full((columns, rows), 0.5).T if is_transposed else torch.full((rows, columns), 0.5)


def gflops(case: dict[str, Any]) -> float:
    rows, depth, columns = case["shape"]
    left = matrix(rows, depth, case["transposed"][0])
    right = matrix(depth, columns, case["transposed"][1])
    result = left @ right
    products = 0
    started = time.perf_counter()
    while (seconds := time.perf_counter() - started) < SECONDS:
        torch.mm(left, right, out=result)
        products += 1
    return float(2 * products * rows * depth * columns / seconds / 1e9)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps([gflops(case) for case in json.loads(sys.argv[1])]))
