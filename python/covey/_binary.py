"""Finding and starting the `covey` command."""

from __future__ import annotations

import contextlib
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

from covey._connection import CoveyError


def find_binary() -> str:
    """The one that was installed with this package, or else the one on the PATH."""
    with contextlib.suppress(metadata.PackageNotFoundError):
        for file in metadata.files("covey") or ():
            if file.name in ("covey", "covey.exe") and os.path.isfile(path := str(file.locate())):
                return os.path.abspath(path)
    if found := shutil.which("covey"):
        return found
    raise CoveyError("the covey command is neither in this package nor on the PATH; install the package with pip")


def start(arguments: Sequence[str], variables: Mapping[str, str], **streams: Any) -> subprocess.Popen[bytes]:
    """Starts a command whose environments run in this Python. Ctrl-C in a terminal does not reach it."""
    if sys.platform == "win32":
        streams["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    return subprocess.Popen(
        [find_binary(), "--log-format=json", *arguments],
        env={**os.environ, "COVEY_PYTHON": sys.executable, **variables},
        start_new_session=sys.platform != "win32",
        **streams,
    )
