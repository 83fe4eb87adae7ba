"""Two network namespaces, joined by a link that delays and drops packets."""

from __future__ import annotations

import contextlib
import secrets
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Link:
    """The prefixes that run a command on each side, and the near side's address. The default is loopback."""

    near: tuple[str, ...] = ()
    far: tuple[str, ...] = ()
    host: str = "127.0.0.1"


@contextlib.contextmanager
def far_link(delay_milliseconds: int, loss_percent: float) -> Iterator[Link]:
    """Both figures are for each direction. It uses VDE's wirefilter, since not every kernel has netem."""
    names = [f"covey-{side}-{secrets.token_hex(3)}" for side in ["near", "far"]]
    near, far = (("ip", "netns", "exec", name) for name in names)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:

        def run(side: tuple[str, ...], line: str) -> None:
            subprocess.run([*side, *line.split()], check=True)

        def start(side: tuple[str, ...], line: str) -> None:
            # Both programs end when their input does.
            process = subprocess.Popen([*side, *line.split()], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.terminate)

        for number, (name, side) in enumerate(zip(names, [near, far], strict=True), start=1):
            run((), f"ip netns add {name}")
            stack.callback(run, (), f"ip netns delete {name}")
            run(side, "ip tuntap add wire mode tap")
            run(side, f"ip address add 10.77.0.{number}/24 dev wire")
            run(side, "ip link set wire up")
            run(side, "ip link set lo up")
        start(near, f"vde_switch --hub --tap wire --sock {folder}/hub")
        while not Path(folder, "hub/ctl").exists():
            time.sleep(0.05)
        start(far, f"wirefilter -v {folder}/hub:tap://wire -d {delay_milliseconds} -l {loss_percent}")
        yield Link(near, far, "10.77.0.1")
