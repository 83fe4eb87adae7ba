"""Messages to and from covey, and how errors are told to it."""

from __future__ import annotations

import contextlib
import os
import shlex
import struct
import sys
import traceback
from collections.abc import Iterator

_LENGTH = struct.Struct("<I")
_ANSWER, _FAILURE, _BAD_SETTING = b"\0", b"\1", b"\2"

# What to install for a module that is missing, where its name does not say.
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
}


class EnvError(Exception):
    """The environment broke its contract. The message says all that there is to say."""


class SettingError(Exception):
    """The settings ask for something that cannot be had."""


class Pipe:
    """Takes over standard input and output, so that environments may print as they like."""

    def __init__(self) -> None:
        self._input = os.fdopen(os.dup(0), "rb")
        self._output = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._output.write(b"\ncovey worker\n")
        self._output.flush()

    def receive(self) -> bytes:
        """The next request; empty when covey is done."""
        length = self._input.read(_LENGTH.size)
        return self._input.read(_LENGTH.unpack(length)[0]) if len(length) == _LENGTH.size else b""

    def answer(self, body: bytes, status: bytes = _ANSWER) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._output.write(_LENGTH.pack(len(body) + 1) + status + body)
            self._output.flush()

    @contextlib.contextmanager
    def reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # An environment may call sys.exit(), too.
            status = _BAD_SETTING if isinstance(error, SettingError) else _FAILURE
            self.answer(_explain(error).encode(errors="replace"), status)


def install_line(module: str) -> str:
    packages = _PACKAGES[module].split() if module in _PACKAGES else [module]
    return shlex.join([sys.executable, "-m", "pip", "install", *packages])


def missing_module(error: BaseException | None) -> str | None:
    """The top-level module whose absence lies at the root of this error, if any."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name:
            return error.name.partition(".")[0]
        error = error.__cause__
    return None


def _explain(error: BaseException) -> str:
    if isinstance(error, (EnvError, SettingError)):
        return str(error)
    if module := missing_module(error):
        return (
            f"it needs the Python module {module!r}. Install it with: {install_line(module)}\n"
            "or set COVEY_PYTHON to a Python that has it."
        )
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith("<")]
    return f"it raised {type(error).__name__}: {error}\n{''.join(traceback.format_list(frames[-4:]))}".rstrip()
