"""Raising here what an environment raised in its own process."""

from __future__ import annotations

import contextlib
import pickle
import traceback
from pathlib import Path

from covey._connection import CoveyError

# `python/covey_worker/errors.py` saves each exception in the folder that this variable names.
FOLDER_VARIABLE = "_COVEY_ERROR_FOLDER"


def error_for(message: str, folder: Path) -> Exception:
    """The exception behind a run's last message. Its cause holds that message and the whole traceback."""
    for path in sorted(folder.iterdir(), reverse=True):
        with contextlib.suppress(Exception):
            headline, frames, error = pickle.loads(path.read_bytes())
            if isinstance(error, Exception) and _letters(headline) in _letters(message):
                # Only this process knows the source of a notebook's cells.
                summaries = [traceback.FrameSummary(*place, line=line or None) for *place, line in frames]
                lines = "".join(traceback.format_list(summaries))
                advice = [line for line in message.splitlines()[1:] if line[:1] not in ("", " ")]
                described = f"{message.splitlines()[0]}\nTraceback in the environment's process:\n{lines}"
                error.__cause__ = CoveyError((described + "\n".join(advice)).rstrip())
                return error
    return CoveyError(message)


def _letters(text: str) -> str:
    """covey replaces control characters in what it prints."""
    return "".join(filter(str.isalnum, text))
