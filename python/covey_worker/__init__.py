"""The process in which covey runs Gymnasium environments.

These files are compiled into the covey binary, which sends them to a Python of the user's choice.
Nothing is installed or written to disk. This one runs first and needs only the standard library.
"""

from __future__ import annotations

import sys
import types

_OLDEST_PYTHON = (3, 10)


def start(sources: dict[str, str]) -> None:
    """Serve covey's requests, given this package's modules in an order they can be loaded in."""

    def load(name: str) -> types.ModuleType:
        module = sys.modules[name] = types.ModuleType(name)
        exec(compile(sources[name], f"<{name}>", "exec"), module.__dict__)
        return module

    load("covey_worker")
    errors = load("covey_worker.errors")
    pipe = load("covey_worker.pipe").Pipe()
    lifetime = load("covey_worker.lifetime").Lifetime(pipe)
    try:
        request = pipe.receive()
        if sys.version_info[:2] < _OLDEST_PYTHON:
            found = ".".join(map(str, sys.version_info[:2]))
            raise errors.EnvError(f"covey needs Python 3.10 or later, and {sys.executable} is {found}")
        modules = [load(name) for name in sources if name not in sys.modules]
        modules[-1].serve(pipe, request, lifetime)
    except BaseException as error:  # An environment may call sys.exit(), too.
        pipe.report(error)
    lifetime.close_all()
