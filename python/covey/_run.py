"""A run's folder, as plain data."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from covey._connection import CoveyError


class Run:
    """The run in a folder. docs/formats.md describes the keys of its summary and its metrics."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()

    @property
    def summary(self) -> dict[str, Any]:
        try:
            summary: dict[str, Any] = json.loads((self.path / "summary.json").read_bytes())
        except FileNotFoundError:
            raise CoveyError(f"there is no finished run in {str(self.path)!r}, so it has no summary") from None
        return summary

    @property
    def metrics(self) -> list[dict[str, Any]]:
        """A dict for each line of metrics so far, oldest first. `pandas.DataFrame` takes the list."""
        whole_lines = (self.path / "metrics.jsonl").read_bytes().split(b"\n")[:-1]
        return [json.loads(line) for line in whole_lines]

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"covey.Run({str(self.path)!r})"
