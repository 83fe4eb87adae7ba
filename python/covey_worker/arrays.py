"""The arrays that a Gymnasium space consists of, as covey's fields."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from covey_worker.errors import EnvError

ARRAYS = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def as_array(value: Any) -> np.ndarray[Any, Any]:
    """PyTorch's tensors may be on a GPU, or have gradients."""
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


@dataclass(frozen=True)
class Leaf:
    """One array of an observation, and the keys that lead to it."""

    path: tuple[Any, ...]
    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    description: dict[str, Any]

    @staticmethod
    def of(path: tuple[Any, ...], name: str, space: Space[Any]) -> Leaf:
        description = describe(name, space)
        dtype = np.dtype(description["dtype"]).newbyteorder("<")
        return Leaf(path, name, dtype, tuple(description["shape"]), description)

    def encode(self, observation: Any, copy: int | None) -> bytes:
        value = observation
        try:
            for key in self.path:
                value = value[key]
            value = value if copy is None else value[copy]
        except (LookupError, TypeError):
            raise EnvError(f"its observation has no part {self.name}") from None
        try:
            array = value if type(value) is np.ndarray else as_array(value)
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


def parts(space: Space[Any], path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Space[Any]]]:
    """Each space that holds no others, with the keys that lead to it."""
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            yield from parts(part, (*path, key))
    else:
        yield path, space


def describe(name: str, space: Space[Any]) -> dict[str, Any]:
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
    else:
        dtype, low, high = "bool", 0, 1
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
