"""The process in which covey runs Gymnasium environments.

These files are compiled into the covey binary, which sends them to a Python of the user's choice.
Nothing is installed or written to disk. This one runs first and needs only the standard library.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
import types


def start(sources: dict[str, str]) -> None:
    """Serve covey's requests, given this package's modules in an order they can be loaded in."""
    # Ctrl-C reaches the whole process group, and covey decides what happens then.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()

    def load(name: str) -> types.ModuleType:
        module = sys.modules[name] = types.ModuleType(name)
        exec(compile(sources[name], f"<{name}>", "exec"), module.__dict__)
        return module

    load("covey_worker")
    pipe = load("covey_worker.pipe").Pipe()
    with pipe.reporting_errors():
        request = pipe.receive()
        modules = [load(name) for name in sources if name not in sys.modules]
        modules[-1].serve(pipe, request)


def _exit_with_parent(parent: int) -> None:
    """Leave even if an environment hangs, and so never sees the pipe close."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
