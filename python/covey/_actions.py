"""An action with parts as the dicts and tuples that an environment takes, and as the one row that covey stores."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A key in a part's name. A backslash makes the next character part of a dict's key.
_KEY = re.compile(r"(?:\\.|[^.\\])+", re.DOTALL)

#: The keys that lead to a part. A number is a tuple's index.
Path = tuple[Any, ...]


def key_as_text(key: Any) -> str:
    text = str(key).replace("\\", "\\\\").replace(".", "\\.")
    return f"\\{text}" if isinstance(key, str) and key.isdigit() else text


def path_of(name: str) -> Path:
    keys = _KEY.findall(name)[1:]
    return tuple(int(key) if key.isdigit() else re.sub(r"\\(.)", r"\1", key, flags=re.DOTALL) for key in keys)


def find(action: Any, path: Path, name: str) -> Any:
    try:
        for key in path:
            action = action[key]
    except (LookupError, TypeError):
        raise ValueError(f"the action has no part {name}") from None
    return action


def nest(parts: list[tuple[Path, Any]]) -> Any:
    """The dicts and tuples in which each value is at its path."""
    if not parts[0][0]:
        return parts[0][1]
    groups: dict[Any, list[tuple[Path, Any]]] = {}
    for (key, *rest), value in parts:
        groups.setdefault(key, []).append((tuple(rest), value))
    nested = {key: nest(group) for key, group in groups.items()}
    return tuple(nested.values()) if list(nested) == list(range(len(nested))) else nested


def flat_mask(mask: Any) -> NDArray[Any]:
    """One row, from a mask that may be a tuple with a part for each choice."""
    if isinstance(mask, (tuple, list)) and not all(map(np.isscalar, mask)):
        return np.concatenate([flat_mask(part) for part in mask if part is not None])
    return np.ravel(mask)
