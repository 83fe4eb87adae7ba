"""A vector environment, whose copies all step in one call and begin their next episodes by themselves.

The autoreset modes differ in where an episode's last observation is:

NextStep   The step that ends an episode gives it. The next call ignores that copy's action, and only resets it.
SameStep   It is in `info`, and the step gives the next episode's first observation.
Disabled   The step gives it, and the caller must reset that copy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from covey_worker.errors import EnvError, SettingError
from covey_worker.info import InfoSums
from covey_worker.make import seed_global_generators
from covey_worker.masks import KEY, METHOD
from covey_worker.replies import BEGAN, NO_STEP, outcome
from covey_worker.spaces import Spaces, observed_mask
from covey_worker.wrapping import attribute, is_envpool, layers

_NEXT_STEP, _SAME_STEP, _DISABLED = _MODES = ("NextStep", "SameStep", "Disabled")


def vector_size(env: Any) -> int:
    if not is_envpool(env):
        return int(env.num_envs)
    config = env.unwrapped.config
    if config["batch_size"] not in (0, config["num_envs"]):
        raise SettingError("EnvPool's asynchronous mode is not supported; leave batch_size equal to num_envs")
    return int(config["num_envs"])


class Vector:
    def __init__(self, env: Any, spaces: Spaces, sums: InfoSums) -> None:
        self._env = env
        self._spaces = spaces
        self._sums = sums
        self._mode = _autoreset_mode(env)
        self._size = vector_size(env)
        self._is_resetting = np.zeros(self._size, bool)
        self._all_masks = None if spaces.masks.is_on is False else _mask_method(env)

    def reset(self, numbers: tuple[int, ...], seeds: list[int | None]) -> bytes:
        """Resets every copy, and gives the observations of those that were asked for."""
        seed = seeds[0]
        if seed is not None:
            seed_global_generators(seed)
        # EnvPool takes its seed when it is made.
        observations, infos = self._env.reset() if is_envpool(self._env) else self._env.reset(seed=seed)
        self._is_resetting[:] = False
        observed = self._observer(observations, infos)
        replies = {number: observed(number, False) for number in self._followed(numbers)}
        return b"".join(part for number in numbers for part in replies[number])

    def step(self, numbers: tuple[int, ...], column: bytes) -> bytes:
        """A copy that is not named plays another's action, as far as it may, and what it does is ignored."""
        observations, rewards, terminated, truncated, infos = self._env.step(self._batch_of_actions(numbers, column))
        has_ended = np.logical_or(terminated, truncated).reshape(self._size)
        observed = self._observer(observations, infos)

        replies = {}
        for number in self._followed(numbers):
            if self._is_resetting[number]:
                replies[number] = [bytes([NO_STEP | BEGAN]), *observed(number, False)]
                continue
            info = _info_of(infos, number)
            is_terminal = bool(terminated[number])
            begins = has_ended[number] and self._mode != _NEXT_STEP
            if begins and self._mode == _SAME_STEP:
                newest = [*self._final(number, info, is_terminal), *observed(number, False)]
                info = info.get("final_info") or {}
            else:
                newest = observed(number, is_terminal)
            flags = BEGAN if begins else 0
            replies[number] = [
                outcome(self._sums, rewards[number], is_terminal, truncated[number], info, flags),
                *newest,
            ]

        if self._mode == _NEXT_STEP:
            self._is_resetting = has_ended
        elif self._mode == _DISABLED and has_ended.any():
            observed = self._observer(*self._env.reset(options={"reset_mask": has_ended.copy()}))
            for number, reply in replies.items():
                if has_ended[number]:
                    reply += observed(number, False)
        return b"".join(part for number in numbers for part in replies[number])

    def _followed(self, numbers: tuple[int, ...]) -> tuple[int, ...]:
        """Even a copy that is not named must keep to its mask."""
        return tuple(range(self._size)) if self._spaces.masks.is_on else numbers

    def _batch_of_actions(self, numbers: tuple[int, ...], column: bytes) -> Any:
        space = self._spaces.actions.space
        actions = self._spaces.actions.decode(self._spaces.all_rows(self._size, numbers, column))
        if isinstance(actions[0], (dict, tuple)):
            batch: Any = create_empty_array(space, self._size)
            return concatenate(space, actions, batch)
        return np.asarray(actions)

    def _observer(self, observations: Any, infos: Any) -> Callable[[int, bool], list[bytes]]:
        """Gives a copy's fields from these batches, and takes whether its state is terminal."""
        all_masks = self._all_masks and functools.cache(self._all_masks)

        def observed(number: int, is_terminal: bool) -> list[bytes]:
            fields = self._spaces.encode(observations, number)
            if self._spaces.masks.is_on is not False:
                method = (lambda: all_masks()[number]) if all_masks else None
                mask = observed_mask(observations, number)
                fields += self._spaces.encode_mask(number, mask, _info_of(infos, number), method, is_terminal)
            return fields

        return observed

    def _final(self, number: int, info: dict[Any, Any], is_terminal: bool) -> list[bytes]:
        """The fields of an episode's last observation, under SameStep."""
        observation = _final_observation(info)
        fields = self._spaces.encode(observation)
        if self._spaces.masks.is_on:
            mask, final_info = observed_mask(observation), info.get("final_info") or {}
            if mask is None and KEY not in final_info and not is_terminal:
                raise EnvError(f'under SameStep a truncated episode loses its last mask; put it in info["{KEY}"]')
            fields += self._spaces.encode_mask(number, mask, final_info, None, is_terminal)
        return fields


def _mask_method(env: Any) -> Callable[[], Any] | None:
    """What gives every copy's mask, if the vector environment or its copies have the method."""
    own: Callable[[], Any] | None = attribute(env, METHOD)
    call = attribute(env, "call")
    can_ask = own is None and call is not None and hasattr(gymnasium.Env, "has_wrapper_attr")
    if can_ask and type(env.unwrapped).__module__.startswith("gymnasium.") and all(call("has_wrapper_attr", METHOD)):
        return lambda: call(METHOD)
    return own


def _autoreset_mode(env: Any) -> str:
    if is_envpool(env):
        return _NEXT_STEP
    # Gymnasium's own classes share `metadata` between instances, so their attribute is the surer source.
    declared = [vars(layer).get("autoreset_mode") for layer in layers(env)][-1:]
    declared += [getattr(layer, "metadata", {}).get("autoreset_mode") for layer in layers(env)]
    mode = next((getattr(each, "value", each) for each in declared if each is not None), None)
    if mode is None and type(env.unwrapped).__module__.startswith("gymnasium."):
        return _SAME_STEP if gymnasium.__version__.startswith("0.") else _NEXT_STEP
    if mode not in _MODES:
        raise SettingError(
            "it is a vector environment that does not say when it resets a copy. Set its "
            'metadata["autoreset_mode"] to one of gymnasium.vector.AutoresetMode'
        )
    return str(mode)


def _info_of(infos: Any, number: int) -> dict[Any, Any]:
    """One copy's share of a dict of arrays, in which `_key` says which copies have `key`."""
    info: dict[Any, Any] = {}
    for key, values in infos.items() if isinstance(infos, dict) else ():
        mask = infos.get(f"_{key}")
        is_mask = str(key).startswith("_") and str(key)[1:] in infos
        if is_mask or (mask is not None and not mask[number]):
            continue
        if isinstance(values, dict):
            info[key] = _info_of(values, number)
        elif (isinstance(values, (list, tuple)) or len(getattr(values, "shape", ())) > 0) and number < len(values):
            info[key] = values[number]
    return info


def _final_observation(info: dict[Any, Any]) -> Any:
    for key in ("final_obs", "final_observation"):
        if key in info:
            return info[key]
    raise EnvError('its autoreset mode is SameStep, but a step that ended an episode had no info["final_obs"]')
