"""A vector environment, whose copies all step in one call and begin their next episodes by themselves.

The autoreset modes differ in where an episode's last observation is:

NextStep   The step that ends an episode gives it. The next call ignores that copy's action, and only resets it.
SameStep   It is in `info`, and the step gives the next episode's first observation.
Disabled   The step gives it, and the caller must reset that copy.
"""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from covey_worker.errors import EnvError, SettingError
from covey_worker.info import InfoSums
from covey_worker.make import seed_global_generators
from covey_worker.replies import BEGAN, NO_STEP, outcome
from covey_worker.spaces import Spaces
from covey_worker.wrapping import is_envpool, layers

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

    def reset(self, numbers: tuple[int, ...], seeds: list[int | None]) -> bytes:
        """Resets every copy, and gives the observations of those that were asked for."""
        seed = seeds[0]
        if seed is not None:
            seed_global_generators(seed)
        # EnvPool takes its seed when it is made.
        observations, _ = self._env.reset() if is_envpool(self._env) else self._env.reset(seed=seed)
        self._is_resetting[:] = False
        return b"".join(part for number in numbers for part in self._spaces.encode(observations, number))

    def step(self, numbers: tuple[int, ...], column: bytes) -> bytes:
        """A copy that is not named plays another's action, and what it does is ignored."""
        given = np.asarray(self._spaces.actions.decode(column))
        actions = np.repeat(given[:1], self._size, axis=0)
        actions[list(numbers)] = given
        observations, rewards, terminated, truncated, infos = self._env.step(actions)
        has_ended = np.logical_or(terminated, truncated).reshape(self._size)

        replies = []
        for number in numbers:
            newest = self._spaces.encode(observations, number)
            if self._is_resetting[number]:
                replies.append([bytes([NO_STEP | BEGAN]), *newest])
                continue
            info = _info_of(infos, number)
            begins = has_ended[number] and self._mode != _NEXT_STEP
            if begins and self._mode == _SAME_STEP:
                newest = [*self._spaces.encode(_final_observation(info)), *newest]
                info = info.get("final_info") or {}
            flags = BEGAN if begins else 0
            replies.append(
                [outcome(self._sums, rewards[number], terminated[number], truncated[number], info, flags), *newest]
            )

        if self._mode == _NEXT_STEP:
            self._is_resetting = has_ended
        elif self._mode == _DISABLED and has_ended.any():
            observations, _ = self._env.reset(options={"reset_mask": has_ended.copy()})
            for number, reply in zip(numbers, replies, strict=True):
                if has_ended[number]:
                    reply += self._spaces.encode(observations, number)
        return b"".join(part for reply in replies for part in reply)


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
