"""Making a copy of the environment that the settings describe."""

from __future__ import annotations

import random
import sys
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import AtariPreprocessing, TimeLimit

from covey_worker.errors import OLD_INTERFACE, SettingError
from covey_worker.lifetime import Lifetime
from covey_worker.naming import find_env
from covey_worker.wrapping import call_checked, has_pettingzoo_base, is_game, is_vector, layers, wrap

_ATARI_FRAME_SKIP = 4


def seed_global_generators(*numbers: int) -> None:
    """Many environments draw from these, and not from their own `np_random`."""
    seed = int(np.random.SeedSequence(numbers).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


def time_limit(env: Any) -> int | None:
    limits = [vars(layer).get("_max_episode_steps") for layer in layers(env) if isinstance(layer, TimeLimit)]
    limits = limits or [getattr(getattr(env, "spec", None), "max_episode_steps", None)]
    return min((int(limit) for limit in limits if isinstance(limit, (int, np.integer)) and limit > 0), default=None)


class Maker:
    """`request` is covey's first, which `actor/src/env/host.rs` writes."""

    def __init__(self, request: dict[str, Any], lifetime: Lifetime) -> None:
        self._request = request
        self._lifetime = lifetime
        self._copies_made = 0
        #: Whether the environment is an Atari game that nobody has preprocessed yet.
        self.is_atari = False
        # Whatever a module draws as it is imported is the same in every process of a run.
        seed_global_generators(request["seed"])
        self._source = find_env(request["id"])

    def __call__(self, **more_kwargs: Any) -> Any:
        """The copy is closed when the process ends."""
        seed_global_generators(self._request["seed"], *self._request["identity"], self._copies_made)
        self._copies_made += 1
        kwargs = {**self._request["kwargs"], **more_kwargs}
        env = self._bare(kwargs)
        try:
            env = self._preprocessed(env, kwargs)
            for entry in [*self._source.wrappers, *self._request["wrappers"]]:
                env = wrap(env, entry)
            return self._limited(env)
        finally:
            self._lifetime.close_later(env)

    def _bare(self, kwargs: dict[str, Any]) -> Any:
        maker = self._source.maker
        if ale := sys.modules.get("ale_py"):
            ale.ALEInterface.setLoggerMode(ale.LoggerMode.Error)
        if callable(maker):
            return _checked(call_checked(maker, "env_kwargs", **kwargs))
        # The wrapper skips frames itself, so that it can take the brighter of the last two.
        if self._is_preprocessed_by_id(kwargs):
            kwargs = {**kwargs, "frameskip": 1}
        if self._request["max_episode_steps"]:
            kwargs = {**kwargs, "max_episode_steps": self._request["max_episode_steps"]}
        try:
            # covey checks every value itself, and says more about what is wrong.
            return call_checked(gymnasium.make, "env_kwargs", maker, **{"disable_env_checker": True, **kwargs})
        except gymnasium.error.DependencyNotInstalled:
            raise
        except gymnasium.error.Error as error:
            raise SettingError(str(error)) from None

    def _is_preprocessed_by_id(self, kwargs: dict[str, Any]) -> bool:
        """A game with a full id is known before it is made. Any other waits until the settings say that it is one."""
        maker = self._source.maker
        if callable(maker) or kwargs.get("obs_type") == "ram":
            return False
        spec = gymnasium.registry.get(maker)
        return bool(self._request["atari"]) or (spec is not None and "ale_py" in str(spec.entry_point))

    def _preprocessed(self, env: Any, kwargs: dict[str, Any]) -> Any:
        if is_game(env):
            return env
        game = getattr(env, "unwrapped", env)
        self.is_atari = hasattr(game, "ale") and not is_vector(env) and env.observation_space == game.observation_space
        if not self.is_atari or len(env.observation_space.shape) == 1:
            return env
        if self._is_preprocessed_by_id(kwargs):
            return AtariPreprocessing(env, frame_skip=kwargs.get("frameskip", _ATARI_FRAME_SKIP))
        if self._request["atari"]:
            return AtariPreprocessing(env, frame_skip=_ATARI_FRAME_SKIP if game._frameskip == 1 else 1)
        return env

    def _limited(self, env: Any) -> Any:
        limit = self._request["max_episode_steps"]
        # A game is cut off as it is played.
        if not limit or not callable(self._source.maker) or is_game(env):
            return env
        if is_vector(env):
            raise SettingError("max_episode_steps cannot cut a vector environment's episodes; give its copies a limit")
        return TimeLimit(env, limit)


def _checked(env: Any) -> Any:
    if isinstance(env, gymnasium.Env) or is_vector(env) or is_game(env):
        return env
    if has_pettingzoo_base(env, "AECEnv"):
        raise SettingError("its agents take turns, and covey plays PettingZoo's parallel form; name its parallel_env")
    if any(base.__module__.startswith("gym.") for base in type(env).__mro__):
        raise SettingError(f"it is a gym.Env. {OLD_INTERFACE}")
    raise SettingError(f"calling it gave {env!r:.100}, which is no gymnasium.Env, VectorEnv or PettingZoo ParallelEnv")
