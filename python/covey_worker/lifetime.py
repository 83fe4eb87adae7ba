"""Closing every environment, however this process comes to end."""

from __future__ import annotations

import os
import select
import signal
import sys
import threading
import time
from typing import Any

from covey_worker.pipe import CLOSED_ALL, CLOSED_ONE, Pipe

# Once covey has gone, a call in progress gets this long to return, and as long again after it is interrupted.
_PATIENCE_SECONDS = 1.0
# covey limits the time for closing. This limit is for when covey itself was killed.
_ORPHAN_SECONDS = 300.0


class Lifetime:
    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe
        self._envs: list[Any] = []
        self._is_closing = threading.Event()
        self._pid = os.getpid()
        # Ctrl-C reaches the whole process group, and covey decides what happens then.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, self._interrupt)
        threading.Thread(target=self._watch, args=(os.getppid(),), daemon=True).start()

    def close_later(self, env: Any) -> None:
        self._envs.append(env)

    def close_all(self) -> None:
        self._is_closing.set()
        for env in self._envs:
            try:
                env.close()
            except Exception as error:
                # The run has its result, or its first error, by now.
                print(f"an environment's close() raised {error!r}", file=sys.stderr)
            self._pipe.answer(b"", CLOSED_ONE)
        self._pipe.answer(b"", CLOSED_ALL)

    def _interrupt(self, number: int, _: object) -> None:
        # A process that the environment has forked inherits this handler, and must end as it would without.
        if os.getpid() != self._pid:
            os._exit(128 + number)
        if not self._is_closing.is_set():
            sys.exit("its process was told to end")

    def _watch(self, parent: int) -> None:
        """Leaves even if an environment hangs, and so never sees the pipe close."""
        self._wait_until_abandoned(parent)
        if not self._is_closing.wait(_PATIENCE_SECONDS) and sys.platform != "win32":
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        if self._is_closing.wait(_PATIENCE_SECONDS):
            time.sleep(_ORPHAN_SECONDS)
        os._exit(1)

    def _wait_until_abandoned(self, parent: int) -> None:
        if sys.platform == "win32":
            while os.getppid() == parent:
                time.sleep(1)
            return
        hang_up = select.poll()
        hang_up.register(self._pipe.input, select.POLLHUP)
        while os.getppid() == parent and not hang_up.poll(1000):
            pass
