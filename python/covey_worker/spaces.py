"""An environment's spaces as covey's schema, and its observations as bytes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import Space

from covey_worker.actions import Actions, Array, is_unbounded
from covey_worker.arrays import ARRAYS, Leaf, parts
from covey_worker.errors import OLD_INTERFACE, SettingError
from covey_worker.masks import KEY, Masks
from covey_worker.wrapping import is_envpool, is_game, is_vector, layers


class Spaces:
    """The spaces of one copy of an environment, or of one agent. `request` is covey's first."""

    def __init__(self, env: Any, request: dict[str, Any]) -> None:
        self.warnings: list[str] = []
        self.notes: list[str] = []
        observation_space = _space_of(env, "observation_space")
        self.leaves: list[Leaf] = []
        for path, space in parts(observation_space):
            name = ".".join(["observation", *map(str, path)])
            if isinstance(space, ARRAYS):
                self.leaves.append(Leaf.of(path, name, space))
            else:
                self.warnings.append(f"{name} is a {type(space).__name__} space, not an array, so it is left out")
        if not self.leaves:
            raise SettingError(
                f"its observation is a {type(observation_space).__name__} space with no array in it; covey takes Box, "
                "Discrete, MultiDiscrete, MultiBinary, and Dict and Tuple of those"
            )
        self.actions = Actions(self._action_space(env), request["action_bounds"])
        self.masks = Masks(self.actions, self.leaves, request["masks"])
        #: The latest mask of each copy or agent.
        self.allowed: dict[int, Array | None] = {}

    def schema(self) -> dict[str, Any]:
        schema = {"observation": [leaf.description for leaf in self.leaves], "extras": [], **self.actions.schema()}
        self.masks.add_to(schema)
        return schema

    def encode(self, observation: Any, copy: int | None = None) -> list[bytes]:
        """With `copy`, the observation is a vector environment's batch."""
        return [leaf.encode(observation, copy) for leaf in self.leaves]

    def encode_mask(
        self, number: int, observed: Any, info: Any, method: Callable[[], Any] | None = None, is_terminal: bool = False
    ) -> list[bytes]:
        """Any field that follows those of `encode`. `observed` is what `observed_mask` gave."""
        allowed = self.allowed[number] = self.masks.read(observed, method, info, is_terminal)
        return self.masks.encode(allowed)

    def all_rows(self, count: int, numbers: tuple[int, ...], column: bytes) -> Array:
        """An action for each of `count` copies. One that is not named gets another's, as far as its mask allows."""
        given = self.actions.rows(column)
        rows = np.repeat(given[:1], count, axis=0)
        rows[list(numbers)] = given
        for number in self.allowed.keys() - set(numbers):
            rows[number] = self.masks.mended(given[0], self.allowed[number])
        return rows

    def _action_space(self, env: Any) -> Space[Any]:
        """ClipAction declares an unbounded space, so the bounds are taken from under it."""
        space = _space_of(env, "action_space")
        for layer in layers(env):
            if not is_unbounded(space) or _space_of(layer, "action_space") != space:
                break
            if type(layer).__name__ == "ClipAction":
                space = _space_of(layer.env, "action_space")
                self.notes.append(f"its ClipAction wrapper hides the bounds of its actions, so covey uses {space}")
        return space


def observed_mask(observation: Any, copy: int | None = None) -> Any:
    """The mask in an observation or, with `copy`, in a vector environment's batch. None if it has none."""
    mask = observation.get(KEY) if isinstance(observation, Mapping) else None
    return mask if mask is None or copy is None else _of_copy(mask, copy)


def _of_copy(batch: Any, copy: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: _of_copy(part, copy) for key, part in batch.items()}
    return tuple(_of_copy(part, copy) for part in batch) if isinstance(batch, tuple) else batch[copy]


def _space_of(env: Any, name: str) -> Space[Any]:
    if is_vector(env) and (hasattr(env, f"single_{name}") or not is_envpool(env)):
        name = f"single_{name}"
    space = _shared_space(env, name) if is_game(env) else getattr(env, name, None)
    if type(space).__module__.startswith("gym."):
        raise SettingError(f"its {name} is from the gym package. {OLD_INTERFACE}")
    if not isinstance(space, Space):
        raise SettingError(f"its {name} is {space!r:.100}; set it to one of gymnasium.spaces in __init__")
    return space


def _shared_space(game: Any, name: str) -> Any:
    agents = getattr(game, "possible_agents", None)
    if not agents:
        raise SettingError("it has no possible_agents; list every agent that can ever play there")
    first = getattr(game, name)(agents[0])
    for agent in agents:
        if (space := getattr(game, name)(agent)) != first:
            raise SettingError(
                f"its agents share one policy, but the {name} of {agents[0]!r} is {first} and that of {agent!r} is "
                f"{space}. SuperSuit's pad_observations_v0 and pad_action_space_v0 make them equal"
            )
    return first
