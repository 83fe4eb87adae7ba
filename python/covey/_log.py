"""Showing the log and the progress of a `covey` process, in a terminal, a notebook or a file."""

from __future__ import annotations

import json
import shutil
import sys
import time
from typing import IO, Any

_BAR_WIDTH = 20
_SECONDS_BETWEEN_LINES = 10.0


def parse(line: bytes) -> dict[str, Any] | None:
    """One of covey's own records, or None for whatever an environment has printed."""
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) and {"timestamp", "level", "message"} <= record.keys() else None


class Log:
    def __init__(self, shows_progress: bool) -> None:
        #: The message with which the process failed.
        self.failure: str | None = None
        self._shows_progress = shows_progress
        self._output = sys.stderr
        self._is_notebook = "ipykernel" in sys.modules
        self._redraws = self._is_notebook or self._output.isatty()
        self._bar_length = 0
        self._last_line_at = time.monotonic()

    def follow(self, stream: IO[bytes]) -> None:
        for line in stream:
            # An environment may have left its own line unfinished.
            printed, start, rest = line.partition(b'{"timestamp"')
            record = parse(start + rest)
            if record is None or printed:
                self._print((line if record is None else printed).decode(errors="replace").rstrip("\n"))
            if record is not None:
                self._show(record)

    def clear_bar(self) -> None:
        if self._bar_length:
            self._write(f"\r{'':{self._bar_length}}\r")
            self._bar_length = 0

    def _show(self, record: dict[str, Any]) -> None:
        message = str(record["message"])
        if "status" in record:
            self.failure = message
        elif record["level"] != "INFO":
            self._print(f"{record['level'].lower()}: {message}")
        elif self._shows_progress and "done" in record:
            self._progress(record["done"] / max(record["total"], 1), message)
        elif self._shows_progress:
            self._print(message)

    def _progress(self, share: float, message: str) -> None:
        if self._redraws:
            bar = f"[{'=' * round(min(share, 1) * _BAR_WIDTH):{_BAR_WIDTH}}] {message}"
            bar = bar if self._is_notebook else bar[: shutil.get_terminal_size().columns - 1]
            self._write(f"\r{bar:{self._bar_length}}")
            self._bar_length = len(bar)
        elif time.monotonic() - self._last_line_at >= _SECONDS_BETWEEN_LINES:
            self._last_line_at = time.monotonic()
            self._print(message)

    def _print(self, text: str) -> None:
        self.clear_bar()
        self._write(f"{text}\n")

    def _write(self, text: str) -> None:
        # The process must be read to its end, even if there is nowhere to show what it says.
        try:
            self._output.write(text)
            self._output.flush()
        except (OSError, ValueError):
            pass
