"""The fields of a step, and users' observations, masks and actions as rows of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey import _actions
from covey._fields import Field
from covey._messages import v1

#: The name of an action mask that comes beside the observation, and its key in one that holds it.
MASK = "action_mask"


class Layout:
    def __init__(self, schema: Any) -> None:
        self.observation = [Field(field) for field in schema.observation]
        self.action = Field(schema.action)
        self.reward = Field(v1.Field(name="reward", dtype=v1.DTYPE_FLOAT32))
        #: Whether the last field is a mask that the environment gives beside its observation.
        self.has_mask_beside = schema.action_mask == MASK == self.observation[-1].name
        self.observed_fields = self.observation[:-1] if self.has_mask_beside else self.observation
        self.is_plain = [field.name for field in self.observed_fields] == ["observation"]
        self._action_parts = [(Field(part), _actions.path_of(part.name)) for part in schema.action_parts]
        self.has_masks = bool(schema.action_mask)
        self._mask_field = [field.name for field in self.observation].index(schema.action_mask) if self.has_masks else 0
        self._choices = _choices(schema)

    def observed(self, observation: Any, mask: Any = None) -> list[bytes]:
        if self.is_plain and mask is None and not self.has_mask_beside:
            return [self.observation[0].row(observation)]
        return [field.row(part) for field, part in zip(self.observation, self.parts(observation, mask), strict=True)]

    def parts(self, observation: Any, mask: Any = None) -> list[Any]:
        """Each field's value, from an observation of dicts and tuples and any mask beside it. Both may be batches."""
        parts = [_find(observation, field.name, field.name.split(".")[1:]) for field in self.observed_fields]
        if not self.has_mask_beside:
            if mask is not None and not self.has_masks:
                raise ValueError(f"a mask was given, but this run uses none; declare one as observation.{MASK}")
            return parts
        if mask is None and isinstance(observation, Mapping):
            mask = observation.get(MASK)
        if mask is None:
            raise ValueError("this run uses action masks, so give the observation's mask with it")
        is_one = isinstance(mask, tuple) or np.size(mask) == self.observation[-1].shape[0]
        return [*parts, _actions.flat_mask(mask) if is_one else mask]

    def needing_no_mask(self, mask: Any) -> Any:
        """The mask for a terminal state, for which none need be given."""
        return np.zeros(self.observation[-1].shape, bool) if self.has_mask_beside and mask is None else mask

    def check_masks(self, fields: list[Any], actions: Any = None) -> None:
        """Refuses masks that allow nothing or, given `actions`, that forbid one. All are rows of fields, end to end."""
        field = self.observation[self._mask_field]
        allowed = np.frombuffer(fields[self._mask_field], field.dtype).reshape(-1, math.prod(field.shape)) != 0
        start = 0
        for element, first, count in self._choices:
            own = allowed[:, start : start + count]
            start += count
            if not own.any(axis=1).all():
                raise ValueError("an action mask allows no action, in a state that is not terminal")
            if actions is not None:
                values = np.frombuffer(actions, self.action.dtype).reshape(-1, math.prod(self.action.shape))[:, element]
                if not (is_allowed := own[np.arange(len(own)), values.astype(np.int64) - first]).all():
                    raise ValueError(f"the action {values[is_allowed.argmin()]:g} is forbidden by its action mask")

    def played(self, action: Any, rows: int | None = None) -> NDArray[Any]:
        """One action, or a batch of that many, in the action field's dtype and shape."""
        if not self._action_parts:
            return self.action.array(action, rows)
        arrays = [part.array(_actions.find(action, path, part.name), rows) for part, path in self._action_parts]
        return self.action.array(np.hstack([array.reshape(rows or 1, -1) for array in arrays], dtype=np.float64), rows)

    def played_row(self, action: Any) -> bytes:
        return self.played(action).tobytes() if self._action_parts else self.action.row(action)

    def to_play(self, values: NDArray[Any], rows: int | None = None) -> Any:
        """The inverse of `played`. A lone choice is an int, and anything else an array."""
        if not self._action_parts:
            return _as_part(self.action, values, rows)
        sizes = [math.prod(part.shape) for part, _ in self._action_parts]
        pieces = np.split(values.reshape(rows or 1, -1), np.cumsum(sizes)[:-1], axis=1)
        pairs = zip(self._action_parts, pieces, strict=True)
        return _actions.nest([(path, _as_part(part, piece, rows)) for (part, path), piece in pairs])

    def earned(self, reward: Any) -> float:
        return reward if type(reward) is float and abs(reward) < 1e38 else float(self.reward.array(reward))


def _as_part(field: Field, values: NDArray[Any], rows: int | None) -> Any:
    if rows is None and field.is_choice and not field.shape:
        return int(values.item())
    return values.astype(field.dtype).reshape(field.shape if rows is None else (rows, *field.shape))


def _choices(schema: Any) -> list[tuple[int, int, int]]:
    """For each of the action's elements that is a choice, its index, its first value and its number of values."""
    parts = schema.action_parts or [schema.action]
    are_choices = (
        [part.categorical for part in parts for _ in range(math.prod(part.shape))] if schema.action_mask else []
    )
    low, high = (np.resize(bound, len(are_choices)) for bound in (schema.action.low, schema.action.high))
    return [
        (index, int(low[index]), int(high[index] - low[index]) + 1) for index in np.flatnonzero(are_choices).tolist()
    ]


def _find(value: Any, name: str, path: list[str]) -> Any:
    if not path:
        return value
    if isinstance(value, Mapping):
        keys = {str(key): key for key in value}
        # A key may have dots of its own.
        for length in range(1, len(path) + 1):
            if (text := ".".join(path[:length])) in keys:
                return _find(value[keys[text]], name, path[length:])
    elif isinstance(value, (tuple, list)) and path[0].isdigit() and int(path[0]) < len(value):
        return _find(value[int(path[0])], name, path[1:])
    raise ValueError(f"the observation has no part {name}")
