"""Users' values as a schema's bytes. What is ambiguous or would be refused raises here, before anything is sent."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey._messages import v1

DTYPES = {code: np.dtype(name[6:].lower()) for name, code in vars(v1).items() if name.startswith("DTYPE_") and code}
# Up to this many elements, Python checks a row faster than NumPy does.
_FEW = 64


class Field:
    def __init__(self, message: Any) -> None:
        self.name: str = message.name
        self.shape: tuple[int, ...] = tuple(message.shape)
        self.dtype = DTYPES[message.dtype]
        self.is_choice: bool = message.categorical
        self.row_bytes = math.prod(self.shape) * self.dtype.itemsize
        self._code = message.dtype
        self._is_small = len(self.shape) == 1 and self.shape[0] <= _FEW
        self._low: list[float] = []
        self._high: list[float] = []
        if message.low and (message.categorical or self.name == "action"):
            stored = self.dtype if self.dtype.kind == "f" else np.float64
            self._low, self._high = (
                np.resize(np.array(bound, stored), math.prod(self.shape)).tolist()
                for bound in (message.low, message.high)
            )

    def row(self, value: Any) -> bytes:
        if type(value) is np.ndarray and self._is_small and value.dtype == self.dtype and value.shape == self.shape:
            numbers = value.tolist()
            is_inside = all(map(operator.le, self._low, numbers)) and all(map(operator.le, numbers, self._high))
            if is_inside and math.hypot(*numbers) < 1e38:
                return value.tobytes()
        elif type(value) is int and self.is_choice and self.dtype == np.int64 and not self.shape:
            if self._low[0] <= value <= self._high[0]:
                return value.to_bytes(8, "little", signed=True)
        return self.array(value).tobytes()

    def array(self, value: Any, rows: int | None = None) -> NDArray[Any]:
        """One row, or that many, in the field's dtype and shape."""
        try:
            given = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{self.name} is not an array: {error}") from None
        if given.dtype.kind not in "biuf":
            raise ValueError(f"{self.name} has dtype {given.dtype}; expected {self.dtype}")
        shape = self.shape if rows is None else (rows, *self.shape)
        # Axes of length 1 can come or go without moving any element.
        if [side for side in given.shape if side != 1] != [side for side in shape if side != 1]:
            raise ValueError(f"{self.name} has shape {given.shape}; expected {shape}")
        given = given.reshape(shape)
        with np.errstate(all="ignore"):
            array = given.astype(self.dtype, copy=False)
            if self.dtype.kind == "f":
                self._require(np.isfinite(array.astype(np.float32, copy=False)), given, "it must be a finite float32")
            elif array is not given:
                self._require(array == given, given, f"that is not a value of type {self.dtype}")
        if self._low:
            low, high = np.reshape(self._low, self.shape), np.reshape(self._high, self.shape)
            if not (inside := (array >= low) & (array <= high)).all():
                element = int(inside.argmin()) % len(self._low)
                bounds = f"[{self._low[element]:g}, {self._high[element]:g}]"
                self._require(inside, array, f"that is outside {bounds}; clip it or widen the space")
        return array

    def column(self, data: bytes) -> Any:
        return v1.Column(name=self.name, dtype=self._code, shape=[len(data) // self.row_bytes, *self.shape], data=data)

    def _require(self, holds: Any, given: NDArray[Any], rule: str) -> None:
        if not holds.all():
            index = tuple(np.argwhere(~holds)[0].tolist())
            raise ValueError(f"{self.name}{list(index) or ''} is {given[index]!s}; {rule}")


def ending(terminated: Any, truncated: Any) -> int:
    return int(v1.ENDING_TERMINATED if terminated else v1.ENDING_TRUNCATED if truncated else v1.ENDING_CONTINUES)
