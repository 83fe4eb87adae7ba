"""From the name that a user gives to the id, class or function that it stands for."""

from __future__ import annotations

import difflib
import importlib
import importlib.util
import json
import pickle
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from covey_worker.errors import OLD_INTERFACE, SettingError, how_to_get, missing_module

_PICKLE_FORMAT = 1


@dataclass(frozen=True)
class Source:
    #: An id that is now in Gymnasium's registry, or whatever makes the environment when it is called.
    maker: str | Callable[..., Any]
    #: Wrappers that were pickled with it.
    wrappers: list[Any] = field(default_factory=list)


def find_env(name: str) -> Source:
    place, _, item = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    if place.endswith(".pkl"):
        return _unpickle(Path(place))
    if not place:
        return Source(_registered(item))
    known_before = set(gymnasium.registry)
    module = load_module(place)
    new_ids = [env_id for env_id in gymnasium.registry if env_id not in known_before]
    if not item:
        return Source(_only_env(module, new_ids, place))
    # An id has its time limit, so it wins over its own class. Somebody else's id of that name does not.
    is_own_id = any(item in (env_id, env_id.rpartition("-v")[0]) for env_id in new_ids)
    found = getattr(module, item, None)
    if not is_own_id and (game := _parallel_env(module, item)):
        return Source(game)
    if callable(found) and not is_own_id:
        return Source(found)
    if isinstance(found, gymnasium.Env) and not is_own_id:
        raise SettingError(f"{item} is an environment that is already made; name a class or a function that makes one")
    if item.isidentifier() and not any(item in (known, known.rpartition("-v")[0]) for known in gymnasium.registry):
        modules = [each.name for each in pkgutil.iter_modules(getattr(module, "__path__", [])) if not each.ispkg]
        choices = [*new_ids, *(each.__name__ for each in _env_classes(module))]
        choices += difflib.get_close_matches(item, modules, n=1, cutoff=0.9)
        hint = f"; it has {', '.join(choices[:20])}" if choices else ""
        raise SettingError(f"{place} has no id, class or function {item!r}{hint}")
    return Source(_registered(item))


def _parallel_env(package: ModuleType, name: str) -> Callable[..., Any] | None:
    """PettingZoo's environments are modules, each with a function that makes the parallel form."""
    found = getattr(package, name, None)
    is_package = hasattr(package, "__path__") and name.isidentifier()
    if found is None and is_package and importlib.util.find_spec(f"{package.__name__}.{name}"):
        found = importlib.import_module(f"{package.__name__}.{name}")
    return getattr(found, "parallel_env", None) if isinstance(found, ModuleType) else None


def load_module(place: str) -> ModuleType:
    """Imports a module by its name, or by the path of its file."""
    if place.endswith(".py"):
        return _load_file(Path(place).absolute())
    try:
        return importlib.import_module(place)
    except ModuleNotFoundError as error:
        top = place.partition(".")[0]
        if missing_module(error) != top:
            raise
        raise SettingError(f"there is no Python module {place!r}. {how_to_get(top)}") from None


def _load_file(path: Path) -> ModuleType:
    """The file can import its neighbors, or the rest of its package, as it does when it is run."""
    if not path.is_file():
        raise SettingError(f"there is no file {str(path)!r}")
    root = path.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    sys.path[:0] = dict.fromkeys([str(root), str(path.parent)])
    name = ".".join(path.relative_to(root).with_suffix("").parts)
    if name.replace(".", "_").isidentifier() and "." not in path.stem:
        top = sys.modules.get(name.partition(".")[0])
        if top is None or Path(getattr(top, "__file__", None) or "").is_relative_to(root):
            return importlib.import_module(name)
    # Its name is not one that `import` takes, or is that of another module.
    spec = importlib.util.spec_from_file_location(f"_file_{len(sys.modules)}", path)
    assert spec is not None and spec.loader is not None, "the name ends in .py"
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _env_classes(module: ModuleType) -> list[type]:
    classes = [each for each in vars(module).values() if isinstance(each, type) and each.__module__ == module.__name__]
    wrappers = (gymnasium.Wrapper, getattr(gymnasium.vector, "VectorWrapper", gymnasium.Wrapper))
    return [each for each in classes if hasattr(each, "step") and not issubclass(each, wrappers)]


def _only_env(module: ModuleType, new_ids: list[str], place: str) -> str | type:
    """What a file stands for when no name follows it."""
    classes = [each for each in _env_classes(module) if hasattr(each, "reset")]
    own_ids = [env_id for env_id in new_ids if _defining_module(gymnasium.registry[env_id]) == module.__name__]
    if len(own_ids) == 1 and len(classes) <= 1:
        return own_ids[0]
    if len(classes) == 1 and not own_ids:
        return classes[0]
    choices = ", ".join([*own_ids, *(each.__name__ for each in classes)][:20])
    found = f"several environments ({choices})" if choices else "no environment class"
    raise SettingError(f"the file has {found}; name an id, a class or a function as {Path(place).name}:NAME")


def _defining_module(spec: EnvSpec) -> str:
    entry_point = spec.entry_point
    return entry_point.partition(":")[0] if isinstance(entry_point, str) else getattr(entry_point, "__module__", "")


def _registered(env_id: str) -> str:
    """Imports whatever registers a well-known family, and gives the id back."""
    if env_id in gymnasium.registry:
        return env_id
    if env_id.startswith("MinAtar/"):
        if not any(known.startswith("MinAtar/") for known in gymnasium.registry):
            importlib.import_module("minatar.gym").register_envs()
    elif env_id.startswith("ALE/") or "NoFrameskip" in env_id:
        importlib.import_module("ale_py")
    elif "gym" in sys.modules:
        old_registry = sys.modules["gym"].envs.registry
        if env_id in getattr(old_registry, "env_specs", old_registry):
            raise SettingError(f"it is registered with the gym package, and not with gymnasium. {OLD_INTERFACE}")
    return env_id


def _unpickle(path: Path) -> Source:
    """Reads what `python/covey/_env_file.py` wrote."""
    try:
        first_line, _, payload = path.read_bytes().partition(b"\n")
        header = json.loads(first_line)
        stored_format = header["format"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise SettingError(f"cannot read the environment that covey.train saved in {str(path)!r}: {error}") from None
    if stored_format != _PICKLE_FORMAT:
        raise SettingError(f"{str(path)!r} has format {stored_format}, and this covey reads 1; upgrade covey")
    python = ".".join(map(str, sys.version_info[:2]))
    if header["python"] not in (None, python):
        raise SettingError(
            f"its code was pickled by Python {header['python']}, and this is {python}. Set COVEY_PYTHON to that "
            "version, or name the class in a file with --env FILE.py:NAME"
        )
    sys.path[:0] = [folder for folder in header["path"] if folder not in sys.path]
    maker, wrappers = pickle.loads(payload)
    if isinstance(maker, EnvSpec):
        gymnasium.registry[maker.id] = maker
        maker = maker.id
    return Source(_registered(maker) if isinstance(maker, str) else maker, wrappers)
