"""A Gymnasium wrapper that makes an existing loop an actor."""

from __future__ import annotations

from typing import Any, SupportsFloat

import gymnasium
import numpy as np

from covey._connection import Access, RunOver
from covey._stream import ActionStream


class ActorWrapper(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Reports every step to a learner. Play `act()`, or actions of your own.

    Once the run is over, the environment goes on working and nothing more is reported.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], address: str, *, real_time: bool = False, access: Access | None = None
    ) -> None:
        super().__init__(env)
        self._stream = ActionStream(address, real_time=real_time, access=access)
        self._action: Any = None

    @property
    def running(self) -> bool:
        return self._stream.running

    def act(self) -> Any:
        """The run's action for the latest observation."""
        if not self.running:
            raise RunOver("the run is over; check `env.running` before `env.act()`")
        if self._action is None:
            raise ValueError("no episode is in progress; call reset() first")
        return self._action.copy() if isinstance(self._action, np.ndarray) else self._action

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if self.running:
            self._action = self._stream.reset(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        if self.running:
            played = None if np.array_equal(action, self._action) else action
            self._action = self._stream.step(*result[:4], played=played)
        return result

    def close(self) -> None:
        self._stream.close()
        super().close()
