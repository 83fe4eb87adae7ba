"""Describing observations and actions, for a table of one's own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from covey._messages import v1


@dataclass(frozen=True)
class Box:
    """An array of quantities."""

    shape: tuple[int, ...]
    dtype: DTypeLike = "float32"
    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf


@dataclass(frozen=True)
class Discrete:
    """One of 0 to n - 1."""

    n: int


def describe(name: str, space: Any) -> Iterator[Any]:
    """The protocol's fields for one of these spaces or of Gymnasium's, or for a dict or tuple of them."""
    parts = getattr(space, "spaces", space)
    if isinstance(parts, (Mapping, tuple, list)):
        for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
            yield from describe(f"{name}.{key}", part)
        return
    dtype, low, high, categorical = _kind(name, space)
    shape = tuple(getattr(space, "shape", ()))
    lows, highs = (np.broadcast_to(np.asarray(bound, np.float64), shape).ravel() for bound in (low, high))
    kept = len(lows) if (lows != lows[:1]).any() or (highs != highs[:1]).any() else 1
    if not (np.abs([lows, highs]) <= np.finfo(np.float32).max).all():
        kept = 0
    if (code := getattr(v1, f"DTYPE_{dtype.name.upper()}", None)) is None:
        raise ValueError(f"{name} has dtype {dtype}, which replay does not store")
    yield v1.Field(name=name, dtype=code, shape=shape, low=lows[:kept], high=highs[:kept], categorical=categorical)


def _kind(name: str, space: Any) -> tuple[np.dtype[Any], Any, Any, bool]:
    if hasattr(space, "low"):
        return np.dtype(space.dtype), space.low, space.high, False
    if type(space).__name__ == "MultiBinary":
        return np.dtype(bool), 0, 1, False
    if (choices := getattr(space, "nvec", getattr(space, "n", None))) is None:
        raise TypeError(f"{name} is {space!r:.100}; give a covey.Box, a covey.Discrete or a Gymnasium space")
    start = getattr(space, "start", 0)
    return np.dtype(np.int64), start, start + choices - 1, True
