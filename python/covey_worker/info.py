"""Summing the numbers that an environment reports in `info`."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

# One more than the learner keeps, so that it can tell the user that some are left out.
_MAX_KEYS = 65
_MAX_DEPTH = 3
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


class InfoSums:
    def __init__(self) -> None:
        #: The sum and the count of each key's values, since they were last taken.
        self.sums: dict[str, list[Any]] = {}

    def add(self, info: dict[Any, Any], prefix: str = "", depth: int = 1) -> None:
        for key, value in info.items():
            if isinstance(value, dict):
                if depth < _MAX_DEPTH:
                    self.add(value, f"{prefix}{key}.", depth + 1)
            elif (number := _as_number(value)) is not None:
                name = f"{prefix}{key}"
                if (entry := self.sums.get(name)) is not None:
                    entry[0] += number
                    entry[1] += 1
                elif len(self.sums) < _MAX_KEYS:
                    self.sums[name] = [number, 1]

    def take(self) -> bytes:
        sums, self.sums = self.sums, {}
        rows = [(name[:1000], total, count) for name, (total, count) in sums.items()]
        return json.dumps(rows, ensure_ascii=False).encode(errors="replace")


def success(info: dict[Any, Any]) -> bool | None:
    said = info.get("is_success", info.get("success"))
    return None if said is None else bool(np.all(said))


def _as_number(value: Any) -> float | None:
    """A single number that a float32 can hold, or else None."""
    if not isinstance(value, _NUMBERS):
        is_single = getattr(value, "shape", None) in ((), (1,)) and hasattr(value, "item")
        value = value.item() if is_single else None
        if not isinstance(value, _NUMBERS):
            return None
    try:
        number = float(value)
    except OverflowError:
        return None
    return number if math.fabs(number) < 3e38 else None
