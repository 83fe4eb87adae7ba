"""Saving an environment that has no name by which another process could find it.

The file is a line of JSON, and then a pickle of (maker, wrappers). `python/covey_worker/naming.py` reads it.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import io
import json
import marshal
import os
import pickle
import re
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import CodeType
from typing import Any

from covey._connection import CoveyError

_FORMAT = 1
# The worker finds these families' ids by itself.
_KNOWN_PACKAGES = ("gymnasium.", "ale_py", "minatar")


def name_of(env: Any) -> str:
    """A name for logs and folders."""
    while isinstance(env, functools.partial):
        env = env.func
    if not isinstance(env, str):
        env = getattr(env, "unwrapped", env) if _is_instance(env) else env
        env = getattr(env, "__name__", type(env).__name__)
    return re.sub(r"[^\w./-]", "", env.rpartition(":")[2]) or "env"


def needs_file(env: Any) -> bool:
    """An id needs one if only this process knows where it comes from."""
    if not isinstance(env, str):
        return True
    spec = _registered(env)
    return spec is not None and not str(spec.entry_point).startswith(_KNOWN_PACKAGES)


def own_path() -> list[str]:
    """The folders that this process can import from, and another of the same Python may not."""
    return [os.path.abspath(entry) for entry in sys.path if not _is_installed(entry)]


def save(folder: Path, env: Any, kwargs: Mapping[str, Any], wrappers: Sequence[Any]) -> Path:
    """The file's name depends on its contents, so it never replaces one that a run is using."""
    try:
        payload = _dumps((_maker(env, kwargs), list(wrappers)))
    except CoveyError:
        raise
    except Exception as error:
        raise CoveyError(
            f"{name_of(env)} cannot be sent to another process: {error}. Pass a class or a function that makes the "
            "environment, and open files and connections in its __init__"
        ) from error
    header = {
        "format": _FORMAT,
        # Code that is pickled by value is bytecode, which only this version of Python can run.
        "python": ".".join(map(str, sys.version_info[:2])) if b"cloudpickle" in payload else None,
        "path": own_path(),
    }
    contents = json.dumps(header).encode() + b"\n" + payload
    path = folder / f"env-{hashlib.sha256(contents).hexdigest()[:12]}.pkl"
    if not path.exists() or path.read_bytes() != contents:
        path.write_bytes(contents)
    return path


def _dumps(value: Any) -> bytes:
    try:
        cloudpickle = importlib.import_module("cloudpickle")
    except ImportError:
        raise CoveyError("an environment in Python needs Gymnasium; install it with: pip install gymnasium") from None
    file = io.BytesIO()
    # cloudpickle's own way with code drops its file's name, and with it the lines of a traceback.
    table = {**cloudpickle.Pickler.dispatch_table, CodeType: lambda code: (marshal.loads, (marshal.dumps(code),))}
    type("Pickler", (cloudpickle.Pickler,), {"dispatch_table": table})(file).dump(value)
    return file.getvalue()


def _maker(env: Any, kwargs: Mapping[str, Any]) -> Any:
    if isinstance(env, str):
        return _maker_of_id(env, kwargs)
    if _is_instance(env):
        if kwargs:
            raise TypeError("env_kwargs cannot reach an environment that is already made")
        return functools.partial(pickle.loads, _dumps(env))
    if not callable(env):
        raise TypeError(f"{env!r:.100} is not a class, a function or an id")
    return functools.partial(env, **kwargs) if kwargs else env


def _maker_of_id(env_id: str, kwargs: Mapping[str, Any]) -> Any:
    spec = _registered(env_id)
    if spec is None:
        make = importlib.import_module("gymnasium").make
        return functools.partial(make, env_id, disable_env_checker=True, **kwargs) if kwargs else env_id
    entry_point = spec.entry_point
    if isinstance(entry_point, str) and entry_point.startswith("__main__:"):
        entry_point = getattr(sys.modules["__main__"], entry_point.partition(":")[2])
    return dataclasses.replace(spec, entry_point=entry_point, kwargs={**spec.kwargs, **kwargs})


def _registered(env_id: str) -> Any:
    """This process's spec for the id, or for its newest version."""
    if "gymnasium" not in sys.modules:
        return None
    registry = sys.modules["gymnasium"].registry
    versions = [spec for known, spec in registry.items() if known.rpartition("-v")[0] == env_id]
    return registry.get(env_id) or max(versions, key=lambda spec: spec.version or 0, default=None)


def _is_instance(env: Any) -> bool:
    return not isinstance(env, type) and hasattr(env, "step")


def _is_installed(entry: str) -> bool:
    """Whether any process of this Python has the folder on its path."""
    paths = sysconfig.get_paths()
    folder = Path(entry).absolute()
    is_standard = folder.is_relative_to(paths["stdlib"]) and not folder.name.endswith("-packages")
    return is_standard or folder in (Path(paths["purelib"]), Path(paths["platlib"])) or not folder.exists()
