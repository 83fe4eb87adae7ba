"""Training from Python: `covey train` in a process of its own."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from covey import _binary, _env_errors, _env_file
from covey._connection import CoveyError
from covey._log import Log
from covey._run import Run
from covey._toml import survives_toml, to_toml

# These keywords are flags of `covey train`, which takes their values as they are.
_FLAGS = ("config", "dataset", "init", "dashboard", "listen")
# An environment's own processes may keep the log's pipe open after covey has ended.
_LAST_LINES_SECONDS = 2.0


def train(
    env: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool | str | os.PathLike[str] = False,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Run:
    """Trains to the end, and gives the run.

    `env` is a class, a function that makes an environment, or anything that `covey train --env` takes. Every other
    keyword is a setting, and a table of settings is a dict: `eval={"episodes": 20}`.

    `resume` is the folder of a run to go on with. If it is True, the run in `out` goes on if there is one.
    Ctrl-C saves a checkpoint and then raises KeyboardInterrupt. An environment's own exception is raised again here.
    """
    if "covey_worker.serve" in sys.modules:
        raise CoveyError('the environment\'s file calls covey.train; put that call under if __name__ == "__main__":')
    if resume is True and out is None:
        raise TypeError("resume=True needs out, the run's folder")
    if not isinstance(resume, bool):
        if out is not None and Path(out).resolve() != Path(resume).resolve():
            raise TypeError("a run is resumed in its own folder; give resume or out, not both")
        out = resume
    is_resumed = not isinstance(resume, bool) or (resume and Path(out or "", "config.toml").exists())

    with _run_folder(out, settings.get("algo", "auto"), env) as folder, _named(env, folder, settings) as env_flags:
        arguments = [f"--resume={folder}" if is_resumed else f"--out={folder}", *env_flags, *_flags(settings)]
        _supervise([*arguments, *(["--overwrite"] if overwrite else [])], folder, progress)
    return Run(folder)


@contextlib.contextmanager
def _run_folder(out: str | os.PathLike[str] | None, algo: object, env: Any) -> Iterator[Path]:
    """A folder that is made here is removed again if nothing was put in it."""
    stem = re.sub(r"[^\w-]", "_", f"{algo}-{'external' if env is None else _env_file.name_of(env)}")
    numbered = (Path("runs", f"{stem}-{number}") for number in itertools.count(1))
    is_new = False
    for folder in numbered if out is None else [Path(out)]:
        with contextlib.suppress(FileExistsError):
            folder.mkdir(parents=True)
            is_new = True
            break
    try:
        yield folder.absolute()
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


@contextlib.contextmanager
def _named(env: Any, folder: Path, settings: dict[str, Any]) -> Iterator[list[str]]:
    """The flag that names the environment. Whatever TOML cannot hold moves from the settings into its file."""
    if env is None:
        yield []
        return
    env = os.fspath(env) if isinstance(env, os.PathLike) else env
    kwargs = dict(settings.pop("env_kwargs", None) or {})
    plain_kwargs = {key: kwargs.pop(key) for key, value in list(kwargs.items()) if survives_toml({key: value})}
    if plain_kwargs:
        settings["env_kwargs"] = plain_kwargs
    wrappers = [] if survives_toml(list(settings.get("wrappers") or [])) else settings.pop("wrappers")
    if not (kwargs or wrappers or _env_file.needs_file(env)):
        yield [f"--env={env}"]
        return
    earlier_files = set(folder.glob("env-*.pkl"))
    path = _env_file.save(folder, env, kwargs, wrappers)
    try:
        yield [f"--env={path}:{_env_file.name_of(env)}"]
    finally:
        config = folder / "config.toml"
        is_used = config.is_file() and path.name.encode() in config.read_bytes()
        if not is_used and path not in earlier_files:
            path.unlink()


def _flags(settings: dict[str, Any]) -> Iterator[str]:
    for key, value in settings.items():
        if value is None:
            continue
        if key in _FLAGS:
            yield f"--{key}={os.fspath(value) if isinstance(value, os.PathLike) else value}"
            continue
        try:
            yield f"--set={key}={to_toml(value)}"
        except TypeError as error:
            raise TypeError(f"{key}: {error}") from None


def _supervise(arguments: Sequence[str], folder: Path, shows_progress: bool) -> None:
    """Runs `covey train` to its end, or raises why it did not get there."""
    log = Log(shows_progress)
    with tempfile.TemporaryDirectory() as errors:
        variables = {_env_errors.FOLDER_VARIABLE: errors, "PYTHONPATH": os.pathsep.join(_env_file.own_path())}
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = _binary.start(["train", "--supervised", *arguments], variables, **streams)
        reader = threading.Thread(target=log.follow, args=(process.stdout,), daemon=True)
        reader.start()
        try:
            process.wait()
        except KeyboardInterrupt:
            _stop(process)
            if not (folder / "config.toml").exists():
                raise
            raise KeyboardInterrupt(f"go on with covey.train(resume={str(folder)!r})") from None
        finally:
            _stop(process)
            reader.join(_LAST_LINES_SECONDS)
            log.clear_bar()
        if process.returncode != 0:
            raise _env_errors.error_for(log.failure or f"covey ended with status {process.returncode}", Path(errors))


def _stop(process: subprocess.Popen[bytes]) -> None:
    """Has the run save a checkpoint and end. A second Ctrl-C ends it at once."""
    assert process.stdin is not None
    with contextlib.suppress(OSError, ValueError), process.stdin:
        process.stdin.write(b"\n")
    try:
        process.wait()
    finally:
        process.kill()
        process.wait()
