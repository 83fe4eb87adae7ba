"""Telling the user what went wrong in an environment."""

from __future__ import annotations

import contextlib
import importlib
import os
import re
import shlex
import sys
import time
import traceback

# What to install for a module that is missing. The package of any other module is not known.
_PACKAGES = {
    "numpy": "gymnasium",
    "gymnasium": "gymnasium",
    "mujoco": "gymnasium[mujoco]",
    "imageio": "gymnasium[mujoco]",
    "imageio_ffmpeg": "imageio-ffmpeg",
    "Box2D": "gymnasium[box2d]",
    "pygame": "gymnasium[classic-control]",
    "ale_py": "ale-py opencv-python-headless",
    "cv2": "opencv-python-headless",
    "minatar": "minatar",
}
OLD_INTERFACE = (
    "That is the old Gym interface. Subclass gymnasium.Env, use gymnasium.spaces, let reset(self, *, seed=None, "
    "options=None) return (observation, info), and let step() return (observation, reward, terminated, truncated, info)"
)
_SIGNS_OF_OLD_INTERFACE = re.compile(r"\(expected 5, got 4\)|reset\(\) got an unexpected keyword argument '(seed|opt)")
# `covey.train` names a folder in this variable, so that it can raise an environment's own exception.
_ERROR_FOLDER = "_COVEY_ERROR_FOLDER"
_SHOWN_FRAMES = 4


class EnvError(Exception):
    """The environment broke its contract. The message says all that there is to say."""


class SettingError(Exception):
    """The settings ask for something that cannot be had."""


def missing_module(error: BaseException | None) -> str | None:
    """The top-level module whose absence lies at the root of this error, if any."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name:
            return error.name.partition(".")[0]
        error = error.__cause__
    return None


def how_to_get(module: str) -> str:
    if module == "gym":
        return f"It imports gym. {OLD_INTERFACE}"
    if module in _PACKAGES:
        command = shlex.join([sys.executable, "-m", "pip", "install", *_PACKAGES[module].split()])
        return f"Install it with: {command}\nor set COVEY_PYTHON to a Python that has it."
    return f"Add its folder to PYTHONPATH, or set COVEY_PYTHON to a Python that has it; this one is {sys.executable}"


def explain(error: BaseException) -> str:
    if isinstance(error, (EnvError, SettingError)):
        return str(error)
    if module := missing_module(error):
        return f"it needs the Python module {module!r}. {how_to_get(module)}"
    headline = f"it raised {type(error).__name__}: {error}"
    # The first frame is this package's `start`.
    frames = traceback.extract_tb(error.__traceback__)[1:]
    frames = [frame for frame in frames if not frame.filename.startswith("<covey")]
    if _SIGNS_OF_OLD_INTERFACE.search(str(error)):
        headline += f". {OLD_INTERFACE}"
    else:
        _save_for_caller(error, headline, frames)
    return f"{headline}\n{''.join(traceback.format_list(frames[-_SHOWN_FRAMES:]))}".rstrip()


def _save_for_caller(error: BaseException, headline: str, frames: list[traceback.FrameSummary]) -> None:
    """`python/covey/_env_errors.py` reads this file. An exception that cannot be pickled is only described."""
    if folder := os.environ.get(_ERROR_FOLDER):
        with contextlib.suppress(Exception):
            pickled = importlib.import_module("cloudpickle").dumps((headline, list(map(tuple, frames)), error))
            with open(os.path.join(folder, f"{time.time_ns()}-{os.getpid()}"), "wb") as file:
                file.write(pickled)
