"""A Gymnasium wrapper that makes an existing loop an actor."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, SupportsFloat

import gymnasium
import numpy as np

from covey._connection import Access, RunOver
from covey._layout import MASK
from covey._stream import ActionStream, check_timeout

# Where HIL-SERL's wrappers put the action with which a person took over.
_INTERVENTION = "intervene_action"


class ActorWrapper(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Reports every step to a learner. Play `act()`, or actions of your own.

    Once the run is over, the environment goes on working and nothing more is reported. `reset` and `step` wait at most
    `timeout` seconds for the next action, and `act()` raises `TimeoutError` if it did not come.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        address: str,
        *,
        real_time: bool = False,
        access: Access | None = None,
        timeout: float | None = None,
    ) -> None:
        super().__init__(env)
        check_timeout(timeout)
        self._timeout = timeout
        self._missed: TimeoutError | None = None
        self._stream = ActionStream(address, real_time=real_time, access=access)
        self._action: Any = None

    @property
    def running(self) -> bool:
        return self._stream.running

    def act(self) -> Any:
        """The run's action for the latest observation."""
        if not self.running:
            raise RunOver("the run is over; check `env.running` before `env.act()`")
        if self._missed is not None:
            raise self._missed
        if self._action is None:
            raise ValueError("no episode is in progress; call reset() first")
        return copy.deepcopy(self._action)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if self.running:
            self._ask(self._stream.reset, observation, mask=self._mask(observation, info))
        return observation, info

    def step(self, action: Any, *, correction: bool = False) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """`correction` says that a person chose the action. So does `info["intervene_action"]`, which replaces it."""
        result = self.env.step(action)
        if self.running:
            observation, _, terminated, _, info = result
            if info.get(_INTERVENTION) is not None:
                action, correction = info[_INTERVENTION], True
            played = action if correction or not _are_equal(action, self._action) else None
            mask = None if terminated else self._mask(observation, info)
            self._ask(self._stream.step, *result[:4], played=played, correction=correction, mask=mask)
        return result

    def close(self) -> None:
        self._stream.close()
        super().close()

    def _ask(self, report: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
        """Reports to the learner, and keeps the next action or the reason that there is none."""
        self._missed = None
        try:
            self._action = report(*arguments, **keywords, timeout=self._timeout)
        except TimeoutError as missed:
            self._action = None
            self._missed = missed

    def _mask(self, observation: Any, info: dict[str, Any]) -> Any:
        """The environment's action mask, if the run takes one beside the observation."""
        if not self._stream._layout.has_mask_beside or (isinstance(observation, Mapping) and MASK in observation):
            return None
        try:
            method = self.env.get_wrapper_attr("action_masks")
        except AttributeError:
            return info.get(MASK)
        return method()


def _are_equal(action: Any, chosen: Any) -> bool:
    if isinstance(chosen, dict):
        return isinstance(action, Mapping) and all(_are_equal(action.get(key), part) for key, part in chosen.items())
    if isinstance(chosen, tuple):
        is_sequence = isinstance(action, (tuple, list)) and len(action) == len(chosen)
        return is_sequence and all(map(_are_equal, action, chosen))
    return np.array_equal(action, chosen)
