"""A PettingZoo parallel environment, as a vector environment with a copy for each agent that may ever play.

An agent's life is one episode. The call after a game's last step ignores its actions, and begins the next game.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from covey_worker.errors import EnvError
from covey_worker.info import InfoSums
from covey_worker.make import seed_global_generators
from covey_worker.replies import BEGAN, MAY_YET_JOIN, NO_STEP, OUT_OF_THIS_GAME, outcome
from covey_worker.spaces import Spaces, observed_mask

_STEP_RESULTS = ("observation", "reward", "termination", "truncation")


class Game:
    """`max_steps` truncates a game after that many steps, unless it is 0."""

    def __init__(self, env: Any, spaces: Spaces, sums: InfoSums, max_steps: int) -> None:
        self._env = env
        self._spaces = spaces
        self._sums = sums
        self._max_steps = max_steps
        self._numbers = {agent: number for number, agent in enumerate(env.possible_agents)}
        self._steps = 0
        #: The fields of the latest observation of each agent that is playing.
        self._playing: dict[Any, list[bytes]] = {}
        self._ended: set[Any] = set()

    def reset(self, numbers: tuple[int, ...], seeds: list[int | None]) -> bytes:
        """An agent that is not playing yet gets another's observation, which no step starts from."""
        self._begin(seeds[0])
        by_number = {self._numbers[agent]: fields for agent, fields in self._playing.items()}
        stand_in = next(iter(by_number.values()))
        return b"".join(part for number in numbers for part in by_number.get(number, stand_in))

    def step(self, numbers: tuple[int, ...], column: bytes) -> bytes:
        replies = self._play(numbers, column) if self._playing else self._begin(None)
        for agent, number in self._numbers.items():
            is_out = agent in self._ended or not self._playing
            replies.setdefault(number, [bytes([OUT_OF_THIS_GAME if is_out else MAY_YET_JOIN])])
        return b"".join(part for number in numbers for part in replies[number])

    def _begin(self, seed: int | None) -> dict[int, list[bytes]]:
        if seed is not None:
            seed_global_generators(seed)
        observations, infos = _dicts("reset()", self._env.reset(seed=seed), 2)
        self._steps, self._playing, self._ended = 0, {}, set()
        replies = self._admit(observations, infos)
        if not replies:
            raise EnvError("reset() left it with no agents")
        return replies

    def _play(self, numbers: tuple[int, ...], column: bytes) -> dict[int, list[bytes]]:
        actions = self._spaces.actions.decode(self._spaces.all_rows(len(self._numbers), numbers, column))
        results = _dicts("step()", self._env.step({agent: actions[self._numbers[agent]] for agent in self._playing}), 5)
        observations, rewards, terminations, truncations, infos = results
        self._steps += 1
        is_cut_off = self._steps == self._max_steps

        replies = {}
        for agent in list(self._playing):
            is_terminal = bool(terminations.get(agent))
            for name, values in zip(_STEP_RESULTS, results, strict=False):
                # Nothing follows a terminal state, so its observation may be missing.
                if agent not in values and not (is_terminal and name == "observation"):
                    raise EnvError(f"step() returned no {name} for {agent!r}, which was playing")
            if agent in observations:
                self._playing[agent] = self._observed(agent, observations, infos, is_terminal)
            is_truncated = bool(truncations[agent]) or is_cut_off or agent not in self._env.agents
            flags_and_reward = outcome(self._sums, rewards[agent], is_terminal, is_truncated, infos.get(agent))
            replies[self._numbers[agent]] = [flags_and_reward, *self._playing[agent]]
            if is_terminal or is_truncated:
                del self._playing[agent]
                self._ended.add(agent)
        return replies if is_cut_off else {**replies, **self._admit(observations, infos)}

    def _admit(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> dict[int, list[bytes]]:
        """Begins the episode of each agent that has just appeared."""
        replies = {}
        for agent in self._env.agents:
            if agent in self._playing or agent in self._ended:
                continue
            if agent not in self._numbers or agent not in observations:
                raise EnvError(f"the agent {agent!r} has appeared with no observation, or is not in possible_agents")
            self._playing[agent] = self._observed(agent, observations, infos, False)
            replies[self._numbers[agent]] = [bytes([NO_STEP | BEGAN]), *self._playing[agent]]
        return replies

    def _observed(
        self, agent: Any, observations: Mapping[Any, Any], infos: Mapping[Any, Any], is_terminal: bool
    ) -> list[bytes]:
        fields = self._spaces.encode(observations[agent])
        if self._spaces.masks.is_on is not False:
            mask = observed_mask(observations[agent])
            fields += self._spaces.encode_mask(self._numbers[agent], mask, infos.get(agent), None, is_terminal)
        return fields


def _dicts(method: str, result: Any, count: int) -> tuple[Mapping[Any, Any], ...]:
    if not (isinstance(result, tuple) and len(result) == count and all(isinstance(each, Mapping) for each in result)):
        raise EnvError(f"{method} returned {result!r:.100}, not {count} dicts by agent")
    return result
