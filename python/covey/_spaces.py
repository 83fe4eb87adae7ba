"""Describing observations and actions, for a table of one's own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from covey._actions import key_as_text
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


def schema_of(observation: Any, action: Any) -> Any:
    schema = v1.Schema(observation=describe("observation", observation))
    parts = list(describe("action", action, key_as_text))
    if [part.name for part in parts] == ["action"]:
        schema.action.CopyFrom(parts[0])
        return schema
    schema.action_parts.extend(parts)
    schema.action.name = "action"
    schema.action.categorical = all(part.categorical for part in parts)
    schema.action.dtype = v1.DTYPE_INT64 if schema.action.categorical else v1.DTYPE_FLOAT32
    widest = float(np.finfo(np.float32).max)
    for part in parts:
        size = int(np.prod(part.shape))
        schema.action.low.extend(np.resize(part.low or [-widest], size))
        schema.action.high.extend(np.resize(part.high or [widest], size))
    schema.action.shape.append(len(schema.action.low))
    return schema


def describe(name: str, space: Any, as_text: Callable[[Any], str] = str) -> Iterator[Any]:
    """The protocol's fields for one of these spaces or of Gymnasium's, or for a dict or tuple of them."""
    parts = getattr(space, "spaces", space)
    if isinstance(parts, (Mapping, tuple, list)):
        for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
            yield from describe(f"{name}.{as_text(key)}", part, as_text)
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
