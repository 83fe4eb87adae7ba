"""Finding an environment's action masks, and turning each into one row with an entry for each value of each choice.

A mask is `observation["action_mask"]`, else what `action_masks()` returns, else `info["action_mask"]`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from covey_worker.actions import Actions, Array
from covey_worker.arrays import Leaf, as_array
from covey_worker.errors import EnvError

KEY = "action_mask"
METHOD = "action_masks"
# In Gymnasium's mask of a MultiBinary, 0 and 1 force a bit, and this leaves it free.
_FREE_BIT = 2


class Masks:
    """If `is_on` is None, the first observation decides."""

    def __init__(self, actions: Actions, leaves: list[Leaf], is_on: bool | None) -> None:
        self._actions = actions
        self._entries = _entries(actions.space)
        self.is_on = is_on if self._entries else False
        self.warnings: list[str] = []
        self.notes: list[str] = []
        own_leaf = next((leaf for leaf in leaves if leaf.path == (KEY,)), None)
        self._is_observed = own_leaf is not None and np.prod(own_leaf.shape) == self._entries

    def add_to(self, schema: dict[str, Any]) -> None:
        if self.is_on and self._is_observed:
            schema["action_mask"] = f"observation.{KEY}"
        elif self.is_on:
            field = {"name": KEY, "dtype": "bool", "shape": [self._entries], "low": [0], "high": [1]}
            schema["observation"].append({**field, "categorical": False})
            schema["action_mask"] = KEY

    def read(self, observed: Any, method: Callable[[], Any] | None, info: Any, is_terminal: bool) -> Array | None:
        """`observed` is the observation's own mask, or None. Gives None if masks are not in use."""
        place, mask = f'observation["{KEY}"]', observed
        if mask is None and method is not None and not is_terminal:
            place, mask = f"{METHOD}()", method()
        if mask is None and isinstance(info, Mapping):
            place, mask = f'info["{KEY}"]', info.get(KEY)
        if self.is_on is None:
            self.is_on = mask is not None and self._fits(place, mask)
        if not self.is_on:
            return None
        if is_terminal:
            return np.zeros(self._entries, bool)
        if mask is None:
            raise EnvError("it has action masks, but gave none with an observation that is not terminal")
        return self._row(place, mask)

    def encode(self, allowed: Array | None) -> list[bytes]:
        """The field that follows the observation's own, if there is one."""
        return [] if allowed is None or self._is_observed else [allowed.tobytes()]

    def mended(self, row: Array, allowed: Array | None) -> Array:
        """A row of the action column, with each forbidden value replaced by its choice's first allowed one."""
        row = row.copy()
        if allowed is None:
            return row
        for part in (part for part in self._actions.parts if part.is_choice):
            for element, low, high in zip(range(len(row))[part.elements], part.low, part.high, strict=True):
                own, allowed = np.split(allowed, [int(high - low) + 1])
                if not own[int(row[element] - low)]:
                    row[element] = low + own.argmax()
        return row

    def _fits(self, place: str, mask: Any) -> bool:
        try:
            self._row(place, mask)
        except EnvError as error:
            self.warnings.append(f"{error}, so no mask is used")
            return False
        self.notes.append(f"{place} gives action masks, so no action that one forbids is played")
        return True

    def _row(self, place: str, mask: Any) -> Array:
        try:
            return _flat(self._actions.space, mask)
        except (ValueError, TypeError, LookupError) as error:
            raise EnvError(f"{place} is no mask for the actions {self._actions.space}: {error}") from None


def _entries(space: Space[Any]) -> int:
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        return sum(map(_entries, space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces))
    if isinstance(space, spaces.MultiBinary):
        return 2 * int(np.prod(space.shape))
    return int(np.sum(getattr(space, "nvec", getattr(space, "n", 0))))


def _flat(space: Space[Any], mask: Any) -> Array:
    """Takes sb3-contrib's one row, or the nested masks that Gymnasium's `sample` takes."""
    entries = _entries(space)
    if mask is None or not entries:
        return np.ones(entries, bool)
    if isinstance(space, spaces.Dict) and isinstance(mask, Mapping):
        return np.concatenate([_flat(part, mask.get(key)) for key, part in space.spaces.items()])
    if isinstance(space, spaces.Tuple) and isinstance(mask, (tuple, list)) and not all(map(np.isscalar, mask)):
        return np.concatenate([_flat(part, own) for part, own in zip(space.spaces, mask, strict=True)])
    row = _joined(mask)
    if isinstance(space, spaces.MultiBinary) and 2 * len(row) == entries and row.dtype.kind in "iu":
        return np.stack([(row == 0) | (row == _FREE_BIT), (row == 1) | (row == _FREE_BIT)], axis=1).ravel()
    if len(row) != entries:
        raise ValueError(f"it has {len(row)} entries, and the choices have {entries} values")
    if row.dtype.kind not in "biuf" or (row.dtype.kind != "b" and ((row != 0) & (row != 1)).any()):
        raise ValueError("its entries must be 1 for allowed and 0 for forbidden")
    return row.astype(bool)


def _joined(mask: Any) -> Array:
    if isinstance(mask, (tuple, list)) and mask and not np.isscalar(mask[0]):
        return np.concatenate([_joined(part) for part in mask])
    return as_array(mask).ravel()
