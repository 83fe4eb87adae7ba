"""Filming an environment. Frames go straight to FFmpeg, so a long episode needs no more memory than a short one."""

from __future__ import annotations

import contextlib
import ctypes.util
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from covey_worker.errors import EnvError, SettingError
from covey_worker.lifetime import Lifetime
from covey_worker.make import Maker
from covey_worker.wrapping import is_game, is_vector

# Smaller frames, such as a grid's, are enlarged.
_LEAST_SIDE = 240
# Players expect colour at half the resolution, which needs even sides.
_FOR_PLAYERS = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2", "-pix_fmt", "yuv420p"]
_ENCODINGS = {
    ".mp4": _FOR_PLAYERS,
    ".webm": [*_FOR_PLAYERS, "-deadline", "realtime"],
    # GIF players slow down anything faster than 50 frames a second.
    ".gif": ["-vf", "fps='min(source_fps,50)',split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1"],
}
_NO_DISPLAY = "Without a display, MuJoCo needs OSMesa (on Debian or Ubuntu: apt install libosmesa6) or MUJOCO_GL=egl."


def film(request: dict[str, Any], lifetime: Lifetime) -> tuple[Filmed, Maker]:
    """The filmed first copy, and the maker of any others."""
    ffmpeg = importlib.import_module("imageio_ffmpeg").get_ffmpeg_exe()
    _choose_renderer()
    make = Maker(request, lifetime)
    try:
        env = make(render_mode="rgb_array")
    except SettingError as error:
        if "render_mode" not in str(error):
            raise
        raise SettingError("it takes no render_mode, so there is nothing to film") from None
    if is_vector(env):
        raise SettingError("a vector environment cannot be filmed; name a single copy with --env")
    if is_game(env):
        raise SettingError("a game of several agents cannot be filmed")
    filmed = Filmed(env, ffmpeg, request["video"])
    lifetime.close_later(filmed)
    return filmed, make


class Filmed(gymnasium.Wrapper[Any, Any, Any, Any]):
    """The file appears, whole, on `finish`."""

    def __init__(self, env: gymnasium.Env[Any, Any], ffmpeg: str, path: str) -> None:
        super().__init__(env)
        self._ffmpeg = ffmpeg
        if "rgb_array" not in self.metadata.get("render_modes", ()):
            raise SettingError("it has no render mode 'rgb_array', so there is nothing to film")
        self._path = Path(path).absolute()
        try:
            self._scratch = tempfile.TemporaryDirectory(dir=self._path.parent, prefix=".video-")
        except OSError as error:
            raise SettingError(f"cannot write the video {path!r}: {error.strerror}") from None
        self._partial, self._log = (
            Path(self._scratch.name, f"video{self._path.suffix}"),
            Path(self._scratch.name, "log"),
        )
        self._encoder: subprocess.Popen[bytes] | None = None
        self._shape: tuple[int, ...] = ()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        result = self.env.reset(seed=seed, options=options)
        self._film()
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._film()
        return result

    def finish(self) -> None:
        assert self._encoder is not None, "an evaluation has at least one episode"
        self._encoder.communicate()
        if self._encoder.returncode != 0:
            raise EnvError(f"FFmpeg could not write the video: {self._log.read_text(errors='replace')[-500:]}")
        self._partial.replace(self._path)

    def close(self) -> None:
        """The environment inside is closed by its maker."""
        if self._encoder is not None:
            self._encoder.kill()
            self._encoder.wait()
        self._scratch.cleanup()

    def _film(self) -> None:
        frame = self._frame()
        if self._encoder is None:
            self._encoder, self._shape = self._start(frame), frame.shape
        if frame.shape != self._shape:
            raise EnvError(f"render() changed the shape of its frames from {self._shape} to {frame.shape}")
        assert self._encoder.stdin is not None
        # If FFmpeg has gone, `finish` says why.
        with contextlib.suppress(BrokenPipeError):
            self._encoder.stdin.write(frame.tobytes())

    def _frame(self) -> np.ndarray[Any, Any]:
        try:
            frame = np.asarray(self.env.render())
        except Exception as error:
            if "mujoco" in sys.modules and "MUJOCO_GL" not in os.environ and _is_headless():
                raise EnvError(f"render() failed: {error}. {_NO_DISPLAY}") from None
            raise
        if frame.ndim != 3 or frame.shape[2] not in (3, 4) or frame.size == 0 or frame.dtype.kind not in "uif":
            raise EnvError(f"render() returned {frame!r:.100}, not an image of shape [height, width, 3]")
        pixels = np.clip(frame[..., :3] * (255 if frame.dtype.kind == "f" else 1), 0, 255).astype(np.uint8)
        factor = max(1, _LEAST_SIDE // max(pixels.shape[:2]))
        return np.asarray(pixels.repeat(factor, 0).repeat(factor, 1))

    def _start(self, frame: np.ndarray[Any, Any]) -> subprocess.Popen[bytes]:
        size, rate = f"{frame.shape[1]}x{frame.shape[0]}", self.metadata.get("render_fps") or 30
        source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", str(rate), "-i", "-"]
        command = [self._ffmpeg, "-v", "error", *source, *_ENCODINGS[self._path.suffix.lower()], str(self._partial)]
        with self._log.open("w") as log:
            return subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log)


def _is_headless() -> bool:
    return sys.platform == "linux" and not os.environ.get("DISPLAY") and not os.environ.get("WAYLAND_DISPLAY")


def _choose_renderer() -> None:
    """MuJoCo and pygame read these when they are imported, and would otherwise try to open a window."""
    if _is_headless() and ctypes.util.find_library("OSMesa"):
        os.environ.setdefault("MUJOCO_GL", "osmesa")
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
