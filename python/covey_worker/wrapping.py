"""Putting the user's wrappers around an environment, and looking at those that it has."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

from covey_worker.errors import SettingError
from covey_worker.naming import load_module

# Each of these keeps statistics in its own copy, which neither evaluation nor a saved policy has.
_OWN_SETTINGS = {
    "NormalizeObservation": "normalize_observations",
    "NormalizeReward": "scaling.return_std",
}


def is_vector(env: Any) -> bool:
    return isinstance(env, gymnasium.vector.VectorEnv) or is_envpool(env)


def is_envpool(env: Any) -> bool:
    return any(base.__module__.startswith("envpool.") for base in type(getattr(env, "unwrapped", env)).__mro__)


def is_game(env: Any) -> bool:
    """Whether it is a PettingZoo parallel environment."""
    return has_pettingzoo_base(env, "ParallelEnv")


def has_pettingzoo_base(env: Any, name: str) -> bool:
    return any(base.__name__ == name and base.__module__.startswith("pettingzoo.") for base in type(env).__mro__)


def layers(env: Any) -> Iterator[Any]:
    """The environment's wrappers from the outside in, and last the environment itself."""
    while env is not None:
        yield env
        env = vars(env).get("env") if env is not getattr(env, "unwrapped", env) else None


def attribute(env: Any, name: str) -> Any:
    """The outermost attribute of this name, or None."""
    return next((getattr(layer, name) for layer in layers(env) if hasattr(layer, name)), None)


def wrap(env: Any, entry: Any) -> Any:
    """`entry` is a wrapper, its name, or a table of that `name` and its arguments."""
    arguments = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name = arguments.pop("name")
    wrapper = name if callable(name) else _find(name, is_vector(env))
    arguments.update(arguments.pop("kwargs", {}))
    wrapped = call_checked(wrapper, f"the arguments of the wrapper {name}", env, **_as_annotated(wrapper, arguments))
    if not hasattr(wrapped, "step"):
        raise SettingError(f"the wrapper {name} returned {wrapped!r:.100}, which is not an environment")
    return wrapped


def call_checked(function: Callable[..., Any], what: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Calls the function, and blames `what` if the arguments do not fit it."""
    try:
        return function(*arguments, **keywords)
    except TypeError as error:
        if not any(sign in str(error) for sign in ("keyword argument", "positional argument", "keyword-only argument")):
            raise
        raise SettingError(f"check {what}: {error}") from None


def warnings_about(env: Any) -> list[str]:
    inner_copies = getattr(env.unwrapped, "envs", [])[:1] if is_vector(env) else []
    names = {base.__name__ for each in (env, *inner_copies) for layer in layers(each) for base in type(layer).__mro__}
    return [
        f"it has Gymnasium's {name} wrapper. Each copy keeps statistics of its own, which are not saved, so reported "
        f"returns and the saved policy will be wrong. Remove it: covey's {setting} does the same job"
        for name, setting in _OWN_SETTINGS.items()
        if name in names
    ]


def _find(name: str, for_vector: bool) -> Callable[..., Any]:
    place, _, item = name.rpartition(":" if ":" in name else ".")
    place = place or ("gymnasium.wrappers.vector" if for_vector else "gymnasium.wrappers")
    wrapper: Callable[..., Any] | None = getattr(load_module(place), item, None)
    if not callable(wrapper):
        raise SettingError(f"wrappers names {name!r}, but {place} has no class or function {item!r}")
    return wrapper


def _as_annotated(wrapper: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Settings have only lists, and many wrappers insist on an array or a tuple."""
    try:
        parameters = inspect.signature(wrapper).parameters
    except (TypeError, ValueError):
        return arguments

    def convert(name: str, value: Any) -> Any:
        annotation = str(parameters[name].annotation).lower() if name in parameters else ""
        if not isinstance(value, list) or "list" in annotation:
            return value
        return np.asarray(value) if "ndarray" in annotation else tuple(value) if "tuple" in annotation else value

    return {name: convert(name, value) for name, value in arguments.items()}
