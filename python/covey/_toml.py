"""Python's values as the TOML that `--set` takes."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_toml(value: Any) -> str:
    """Raises a TypeError if TOML has no such value."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, (int, float)):
        return int.__repr__(value) if isinstance(value, int) else repr(value)
    if isinstance(value, (str, os.PathLike)):
        return json.dumps(os.fsdecode(value), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(to_toml, value))}]"
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return "{" + ", ".join(f"{to_toml(key)} = {to_toml(each)}" for key, each in value.items()) + "}"
    raise TypeError(f"{value!r:.100} is not a number, a string, a bool, or a list or dict of those")


def survives_toml(value: Any) -> bool:
    """Whether an environment would get the very same value and type back from the settings."""
    if type(value) is list:
        return all(map(survives_toml, value))
    if type(value) is dict:
        return all(type(key) is str and "." not in key and survives_toml(each) for key, each in value.items())
    return type(value) in (bool, float, str) or (type(value) is int and abs(value) < 2**63)
