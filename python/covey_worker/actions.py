"""An environment's action space as covey's fields, and columns of actions as what the environment expects."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from covey_worker.arrays import ARRAYS, describe, parts
from covey_worker.errors import SettingError

Array = np.ndarray[Any, Any]

# An action bound of this size stands for "no bound". It is far below float32's largest, and above any real actuator's.
_HUGE_BOUND = 1e18
_NO_BOUND = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Part:
    """One array of an action, with the bounds of each of its elements."""

    path: tuple[Any, ...]
    space: Any
    elements: slice
    low: Array
    high: Array

    @property
    def is_choice(self) -> bool:
        return not isinstance(self.space, spaces.Box)

    def decode(self, rows: Array) -> list[Any]:
        space = self.space
        if isinstance(space, spaces.Discrete):
            return list(rows[:, self.elements.start].astype(np.int64).tolist())
        values = rows[:, self.elements].reshape(-1, *space.shape)
        if not self.is_choice:
            # Rounding a bound to float32 can put it just outside the space.
            values = np.clip(values if space.dtype.kind == "f" else np.rint(values), space.low, space.high)
        return [np.asarray(row) for row in values.astype(space.dtype)]


class Actions:
    """`bounds` is the setting action_bounds."""

    def __init__(self, space: Space[Any], bounds: list[Any]) -> None:
        self.space = space
        leaves = list(parts(space))
        if not leaves or not all(isinstance(leaf, ARRAYS) for _, leaf in leaves):
            raise SettingError(
                f"its actions are {space}; covey plays Box, Discrete, MultiDiscrete, MultiBinary, and Dict and Tuple "
                "of those"
            )
        self.parts: list[Part] = []
        for path, leaf in leaves:
            start = self.parts[-1].elements.stop if self.parts else 0
            size = math.prod(leaf.shape or ())
            self.parts.append(Part(path, leaf, slice(start, start + size), *_bounds(leaf, size)))
        if bounds:
            self._narrow(*bounds)
        self._is_whole = isinstance(space, ARRAYS)
        self._is_one_choice = isinstance(space, spaces.Discrete)
        all_choices = all(part.is_choice for part in self.parts)
        self._dtype = "<i1" if isinstance(space, spaces.MultiBinary) else "<i8" if all_choices else "<f4"
        #: The dtype of an action that is one Box of whole numbers.
        self.whole_dtype = space.dtype.name if isinstance(space, spaces.Box) and space.low.dtype.kind != "f" else None

    def schema(self) -> dict[str, Any]:
        """The keys of a schema that describe the action."""
        fields = [self._field(part) for part in self.parts]
        return {"action": fields[0]} if self._is_whole else {"action_parts": fields}

    def rows(self, column: bytes) -> Array:
        return np.frombuffer(column, self._dtype).reshape(-1, self.parts[-1].elements.stop)

    def decode_column(self, column: bytes) -> list[Any]:
        # For one choice, NumPy would take a good part of a light environment's step.
        if self._is_one_choice:
            return list(struct.unpack(f"<{len(column) // 8}q", column))
        return self.decode(self.rows(column))

    def decode(self, rows: Array) -> list[Any]:
        if self._is_whole:
            return self.parts[0].decode(rows)
        by_part = [part.decode(rows) for part in self.parts]
        return [_assemble(self.space, iter(values)) for values in zip(*by_part, strict=True)]

    def _field(self, part: Part) -> dict[str, Any]:
        field = describe(".".join(["action", *map(_key_as_text, part.path)]), part.space)
        are_alike = (part.low == part.low[:1]).all() and (part.high == part.high[:1]).all()
        kept = 1 if are_alike else None
        field.update(low=part.low[:kept].tolist(), high=part.high[:kept].tolist(), categorical=part.is_choice)
        if isinstance(part.space, spaces.MultiBinary):
            field["dtype"] = "int8"
        elif self.whole_dtype:
            field["dtype"] = "float32"
        return field

    def _narrow(self, low: Any, high: Any) -> None:
        boxes = [part for part in self.parts if not part.is_choice]
        amounts = sum(len(part.low) for part in boxes)
        if not amounts or any(np.size(bound) not in (1, amounts) for bound in (low, high)):
            raise SettingError(f"action_bounds is {[low, high]}, but its actions {self.space} have {amounts} amounts")
        lows, highs = (np.broadcast_to(np.asarray(bound, np.float64), amounts) for bound in (low, high))
        for part in boxes:
            size = len(part.low)
            np.maximum(part.low, lows[:size], out=part.low)
            np.minimum(part.high, highs[:size], out=part.high)
            if (part.low > part.high).any():
                raise SettingError(f"action_bounds is {[low, high]}, which leaves nothing of {part.space}")
            lows, highs = lows[size:], highs[size:]


def is_unbounded(space: Space[Any]) -> bool:
    return isinstance(space, spaces.Box) and bool((np.abs(_bounds(space, space.low.size)) == _NO_BOUND).any())


def _bounds(space: Any, size: int) -> tuple[Array, Array]:
    """A type's largest value counts as no bound, unless the type is as narrow as a real signal's."""
    if not isinstance(space, spaces.Box):
        field = describe("action", space)
        return np.resize(field["low"], size), np.resize(field["high"], size)
    dtype = space.low.dtype
    widest = _HUGE_BOUND
    if dtype.kind == "f":
        widest = min(widest, float(np.finfo(dtype).max))
    elif dtype.itemsize >= 4:
        widest = min(widest, float(np.iinfo(dtype).max))
    low, high = (bound.astype(np.float64).ravel() for bound in (space.low, space.high))
    return np.where(low <= -widest, -_NO_BOUND, low), np.where(high >= widest, _NO_BOUND, high)


def _key_as_text(key: Any) -> str:
    """A backslash tells a key's own dot from one between keys, and a text of digits from a tuple's index."""
    text = str(key).replace("\\", "\\\\").replace(".", "\\.")
    return f"\\{text}" if isinstance(key, str) and key.isdigit() else text


def _assemble(space: Space[Any], values: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _assemble(part, values) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, values) for part in space.spaces)
    return next(values)
