"""Copies of an ordinary environment, which take turns in this process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from covey_worker.errors import OLD_INTERFACE, EnvError
from covey_worker.info import InfoSums
from covey_worker.make import seed_global_generators
from covey_worker.masks import METHOD
from covey_worker.replies import LOST_LIFE, outcome
from covey_worker.spaces import Spaces, observed_mask
from covey_worker.wrapping import attribute


class Copies:
    """Each copy after the first is made when it is first asked for."""

    def __init__(self, first: Any, make: Callable[[], Any], spaces: Spaces, sums: InfoSums) -> None:
        self._envs = {0: first}
        self._make = make
        self._spaces = spaces
        self._sums = sums
        self._has_lives = hasattr(getattr(first.unwrapped, "ale", None), "lives")

    def reset(self, numbers: tuple[int, ...], seeds: list[int | None]) -> bytes:
        parts: list[bytes] = []
        for number, seed in zip(numbers, seeds, strict=True):
            if number not in self._envs:
                self._envs[number] = self._make()
            if seed is not None:
                seed_global_generators(seed)
            result = self._envs[number].reset(seed=seed)
            if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], (dict, type(None)))):
                raise EnvError(f"reset() returned {result!r:.100}, not (observation, info). {OLD_INTERFACE}")
            parts += self._observed(number, *result, False)
        return b"".join(parts)

    def step(self, numbers: tuple[int, ...], column: bytes) -> bytes:
        parts: list[bytes] = []
        for number, action in zip(numbers, self._spaces.actions.decode_column(column), strict=True):
            env = self._envs[number]
            lives = self._has_lives and _lives(env)
            result = env.step(action)
            if not (isinstance(result, (tuple, list)) and len(result) == 5):
                problem = f"step() returned {result!r:.100}, not (observation, reward, terminated, truncated, info)"
                has_four = isinstance(result, (tuple, list)) and len(result) == 4
                raise EnvError(f"{problem}. {OLD_INTERFACE}" if has_four else problem)
            observation, reward, terminated, truncated, info = result
            flags = LOST_LIFE if lives and _lives(env) < lives else 0
            parts.append(outcome(self._sums, reward, terminated, truncated, info, flags))
            parts += self._observed(number, observation, info, bool(terminated))
        return b"".join(parts)

    def _observed(self, number: int, observation: Any, info: Any, is_terminal: bool) -> list[bytes]:
        fields = self._spaces.encode(observation)
        if self._spaces.masks.is_on is not False:
            method = attribute(self._envs[number], METHOD)
            method = method if callable(method) else None
            fields += self._spaces.encode_mask(number, observed_mask(observation), info, method, is_terminal)
        return fields


def _lives(game: Any) -> int:
    return int(game.unwrapped.ale.lives())
