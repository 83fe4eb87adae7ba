"""Messages to and from covey. actor/src/env/worker.rs is the other end."""

from __future__ import annotations

import contextlib
import os
import struct

from covey_worker.errors import SettingError, explain

_LENGTH = struct.Struct("<I")
_ANSWER, _FAILURE, _BAD_SETTING, CLOSED_ONE, CLOSED_ALL = b"\0", b"\1", b"\2", b"\3", b"\4"


class Pipe:
    """Takes over standard input and output, so that environments may print as they like."""

    def __init__(self) -> None:
        self.input = os.fdopen(os.dup(0), "rb")
        self._output = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._output.write(b"\ncovey worker\n")
        self._output.flush()

    def receive(self) -> bytes:
        """The next request; empty when covey is done."""
        length = self.input.read(_LENGTH.size)
        return self.input.read(_LENGTH.unpack(length)[0]) if len(length) == _LENGTH.size else b""

    def answer(self, body: bytes, status: bytes = _ANSWER) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._output.write(_LENGTH.pack(len(body) + 1) + status + body)
            self._output.flush()

    def report(self, error: BaseException) -> None:
        status = _BAD_SETTING if isinstance(error, SettingError) else _FAILURE
        self.answer(explain(error).encode(errors="replace"), status)
