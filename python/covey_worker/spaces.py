"""Gymnasium's spaces as covey's fields, and values of them as bytes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from covey_worker.errors import OLD_INTERFACE, EnvError, SettingError
from covey_worker.wrapping import is_envpool, is_vector, layers

_ARRAYS = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
# An action bound of this size stands for "no bound". It is far below float32's largest, and above any real actuator's.
_HUGE_BOUND = 1e18


class Spaces:
    """The spaces of one copy of an environment."""

    def __init__(self, env: Any) -> None:
        self.warnings: list[str] = []
        self.notes: list[str] = []
        observation_space = _space_of(env, "observation_space")
        self.leaves: list[Leaf] = []
        for path, space in _parts(observation_space):
            name = ".".join(["observation", *map(str, path)])
            if isinstance(space, _ARRAYS):
                self.leaves.append(Leaf.of(path, name, space))
            else:
                self.warnings.append(f"{name} is a {type(space).__name__} space, not an array, so it is left out")
        if not self.leaves:
            raise SettingError(
                f"its observation is a {type(observation_space).__name__} space with no array in it; covey takes Box, "
                "Discrete, MultiDiscrete, MultiBinary, and Dict and Tuple of those"
            )
        self.actions = Actions(self._action_space(env))

    def schema(self) -> dict[str, Any]:
        observation = [leaf.description for leaf in self.leaves]
        return {"observation": observation, "action": self.actions.description, "extras": []}

    def encode(self, observation: Any, copy: int | None = None) -> list[bytes]:
        """With `copy`, the observation is a vector environment's batch."""
        return [leaf.encode(observation, copy) for leaf in self.leaves]

    def _action_space(self, env: Any) -> Space[Any]:
        """ClipAction declares an unbounded space, so the bounds are taken from under it."""
        space = _space_of(env, "action_space")
        for layer in layers(env):
            if not _is_unbounded(space) or _space_of(layer, "action_space") != space:
                break
            if type(layer).__name__ == "ClipAction":
                space = _space_of(layer.env, "action_space")
                self.notes.append(f"its ClipAction wrapper hides the bounds of its actions, so covey uses {space}")
        return space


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
        description = _describe(name, space)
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


class Actions:
    """Turns a column of actions into what the environment expects."""

    def __init__(self, space: Space[Any]) -> None:
        if not isinstance(space, (spaces.Box, spaces.Discrete)):
            raise SettingError(f"its actions are {space}; covey plays Box and Discrete actions")
        self._space = space
        self.description = _describe("action", space)
        #: The dtype of a Box of whole numbers.
        self.whole_dtype: str | None = None
        if isinstance(space, spaces.Box):
            self.description["dtype"] = "float32"
            self.whole_dtype = None if space.low.dtype.kind == "f" else space.low.dtype.name
            if _is_unbounded(space):
                raise SettingError(
                    f"its actions are {space}, which is as good as unbounded; give the Box the finite bounds that its "
                    "actions really have"
                )

    def decode(self, column: bytes) -> list[Any]:
        space = self._space
        if isinstance(space, spaces.Discrete):
            return list(np.frombuffer(column, "<i8").tolist())
        actions = np.frombuffer(column, "<f4").reshape(-1, *space.shape)
        if space.low.dtype.kind != "f":
            actions = np.rint(actions)
        # Rounding a bound to float32 can put it just outside the space.
        return [np.asarray(row) for row in np.clip(actions, space.low, space.high).astype(space.dtype)]


def _space_of(env: Any, name: str) -> Space[Any]:
    if is_vector(env) and (hasattr(env, f"single_{name}") or not is_envpool(env)):
        name = f"single_{name}"
    space = getattr(env, name, None)
    if type(space).__module__.startswith("gym."):
        raise SettingError(f"its {name} is from the gym package. {OLD_INTERFACE}")
    if not isinstance(space, Space):
        raise SettingError(f"its {name} is {space!r:.100}; set it to one of gymnasium.spaces in __init__")
    return space


def _parts(space: Space[Any], path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Space[Any]]]:
    """Each space that holds no others, with the keys that lead to it."""
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            yield from _parts(part, (*path, key))
    else:
        yield path, space


def _is_unbounded(space: Space[Any]) -> bool:
    """A type's largest value counts as no bound, unless the type is as narrow as a real signal's."""
    if not isinstance(space, spaces.Box):
        return False
    dtype = space.low.dtype
    widest = _HUGE_BOUND
    if dtype.kind == "f":
        widest = min(widest, float(np.finfo(dtype).max))
    elif dtype.itemsize >= 4:
        widest = min(widest, float(np.iinfo(dtype).max))
    return bool((np.abs(np.stack([space.low, space.high]).astype(np.float64)) >= widest).any())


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
