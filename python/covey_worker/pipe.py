"""Messages to and from covey. actor/src/env/pipe.rs is the other end."""

from __future__ import annotations

import os
import select
import struct
import sys
import time

from covey_worker.errors import SettingError, explain

_LENGTH = struct.Struct("<I")
_ANSWER, _FAILURE, _BAD_SETTING, CLOSED_ONE, CLOSED_ALL = b"\0", b"\1", b"\2", b"\3", b"\4"
_PATIENCE_SECONDS = 100e-6
_MAX_SKIPPED_WAITS = 1024


class _Vigil:
    """Stays awake for a request that is about to come, as actor/src/env/vigil.rs does for the answer."""

    def __init__(self, descriptor: int) -> None:
        self._readable = select.poll()
        self._readable.register(descriptor, select.POLLIN)
        self._waits_to_skip = 0
        self._penalty = 0

    def wait_briefly(self) -> None:
        if self._waits_to_skip:
            self._waits_to_skip -= 1
            return
        deadline = time.perf_counter() + _PATIENCE_SECONDS
        while not self._readable.poll(0) and time.perf_counter() < deadline:
            os.sched_yield()
        if time.perf_counter() < deadline:
            self._penalty //= 2
        else:
            self._waits_to_skip = self._penalty
            self._penalty = min(2 * self._penalty or 1, _MAX_SKIPPED_WAITS)


class Pipe:
    """Takes over standard input and output, so that environments may print as they like."""

    def __init__(self) -> None:
        self.input = os.fdopen(os.dup(0), "rb")
        self._output = os.fdopen(os.dup(1), "wb")
        # Windows cannot poll a pipe.
        self._vigil = None if sys.platform == "win32" else _Vigil(self.input.fileno())
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._output.write(b"\ncovey worker\n")
        self._output.flush()

    def receive(self) -> bytes:
        """The next request; empty when covey is done."""
        if self._vigil:
            self._vigil.wait_briefly()
        length = self.input.read(_LENGTH.size)
        return self.input.read(_LENGTH.unpack(length)[0]) if len(length) == _LENGTH.size else b""

    def answer(self, body: bytes, status: bytes = _ANSWER) -> None:
        try:
            self._output.write(_LENGTH.pack(len(body) + 1) + status + body)
            self._output.flush()
        except BrokenPipeError:
            # covey has gone, which the next `receive` says.
            return

    def report(self, error: BaseException) -> None:
        status = _BAD_SETTING if isinstance(error, SettingError) else _FAILURE
        self.answer(explain(error).encode(errors="replace"), status)
