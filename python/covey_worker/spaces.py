"""Gymnasium's spaces as covey's fields, and values of them as bytes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from covey_worker.pipe import EnvError, SettingError


@dataclass(frozen=True)
class Leaf:
    """One array of an observation, and the keys that lead to it."""

    path: tuple[Any, ...]
    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    description: dict[str, Any]

    def encode(self, observation: Any) -> bytes:
        value = observation
        try:
            for key in self.path:
                value = value[key]
        except (LookupError, TypeError):
            raise EnvError(f"its observation has no part {self.name}") from None
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise EnvError(f"{self.name} is not an array: {error}") from None
        if array.dtype.kind not in "biuf":
            raise EnvError(f"{self.name} is {value!r:.100}, not numbers")
        # A lone number is the same with or without an axis.
        if array.shape != self.shape and not (array.size == 1 and self.shape in ((), (1,))):
            raise EnvError(f"{self.name} has shape {array.shape}, but its space declares {self.shape}")
        if array.dtype != self.dtype:
            array = self._convert(array)
        return array.tobytes()

    def _convert(self, array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
        with np.errstate(all="ignore"):
            converted = array.astype(self.dtype)
        if self.dtype.kind != "f" and (changed := converted != array).any():
            raise EnvError(
                f"{self.name} holds {array[changed].flat[0]}, which is not a value of its {self.dtype} space"
            )
        return converted


def observation_leaves(space: Space[Any], path: tuple[Any, ...] = ()) -> Iterator[Leaf]:
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from observation_leaves(part, (*path, key))
        return
    name = ".".join(["observation", *map(str, path)])
    description = _describe(name, space)
    yield Leaf(path, name, np.dtype(description["dtype"]).newbyteorder("<"), tuple(description["shape"]), description)


class Actions:
    """Turns a column of actions into what the environment expects."""

    def __init__(self, space: Space[Any]) -> None:
        if not isinstance(space, (spaces.Box, spaces.Discrete)):
            raise SettingError(f"its actions are {space}; covey plays Box and Discrete actions")
        self._space = space
        self.description = _describe("action", space)
        if isinstance(space, spaces.Box):
            self.description["dtype"] = "float32"
            if not self.description["low"]:
                raise SettingError(f"its actions are {space}, which is unbounded; give the Box finite bounds")

    def decode(self, column: bytes) -> list[Any]:
        space = self._space
        if isinstance(space, spaces.Discrete):
            return list(np.frombuffer(column, "<i8").tolist())
        actions = np.frombuffer(column, "<f4").reshape(-1, *space.shape)
        if space.low.dtype.kind != "f":
            actions = np.rint(actions)
        # Rounding a bound to float32 can put it just outside the space.
        return [np.asarray(row) for row in np.clip(actions, space.low, space.high).astype(space.dtype)]


def _describe(name: str, space: Space[Any]) -> dict[str, Any]:
    low: Any
    high: Any
    if isinstance(space, spaces.Box):
        # Networks compute in float32, so wider floats would only take room in replay.
        dtype = "float32" if space.low.dtype.kind == "f" else space.low.dtype.name
        low, high = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        dtype, low, high = "int64", space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        dtype, low, high = "int64", space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        dtype, low, high = "bool", 0, 1
    else:
        raise SettingError(
            f"{name} is a {type(space).__name__} space; covey takes Box, Discrete, MultiDiscrete, "
            "MultiBinary, and Dict and Tuple of those"
        )
    bounds = np.stack([np.ravel(low), np.ravel(high)]).astype(np.float64)
    if not (np.abs(bounds) <= np.finfo(np.float32).max).all():
        bounds = bounds[:, :0]
    elif (bounds == bounds[:, :1]).all():
        bounds = bounds[:, :1]
    return {
        "name": name,
        "dtype": dtype,
        "shape": [int(side) for side in space.shape or ()],
        "low": bounds[0].tolist(),
        "high": bounds[1].tolist(),
        "categorical": isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)),
    }
