"""Making an environment from its id, with what each family needs."""

from __future__ import annotations

import importlib
from typing import Any

import gymnasium
from gymnasium.wrappers import AtariPreprocessing

from covey_worker.pipe import SettingError, install_line, missing_module


def make(env_id: str, kwargs: dict[str, Any]) -> gymnasium.Env[Any, Any]:
    name = _register(env_id)
    spec = gymnasium.registry.get(name)
    is_atari = spec is not None and "ale_py" in str(spec.entry_point)
    # The wrapper skips frames itself, so that it can take the brighter of the last two.
    preprocess = is_atari and kwargs.get("obs_type") != "ram"
    try:
        # covey checks every value itself, and says more about what is wrong.
        env = gymnasium.make(
            name, **{"disable_env_checker": True, **kwargs, **({"frameskip": 1} if preprocess else {})}
        )
    except gymnasium.error.DependencyNotInstalled:
        raise
    except gymnasium.error.Error as error:
        raise SettingError(str(error)) from None
    except TypeError as error:
        if "keyword argument" not in str(error) and "positional argument" not in str(error):
            raise
        raise SettingError(f"check env_kwargs: {error}") from None
    return AtariPreprocessing(env, frame_skip=kwargs.get("frameskip", 4)) if preprocess else env


def _register(env_id: str) -> str:
    """Import whatever registers the environment, and return its id without the module."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            top = module.partition(".")[0]
            if missing_module(error) != top:
                raise
            raise SettingError(
                f"there is no Python module {module!r}. Run covey in the folder that holds it, "
                f"add that folder to PYTHONPATH, or install it with: {install_line(top)}"
            ) from None
    if name in gymnasium.registry:
        return name
    if name.startswith("MinAtar/"):
        if not any(known.startswith("MinAtar/") for known in gymnasium.registry):
            importlib.import_module("minatar.gym").register_envs()
    elif name.startswith("ALE/") or "NoFrameskip" in name:
        ale = importlib.import_module("ale_py")
        ale.ALEInterface.setLoggerMode(ale.LoggerMode.Error)
    return name
