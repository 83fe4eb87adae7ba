"""What distance and many actors cost a run. Run nothing else meanwhile.

    sudo python3 benches/cluster.py distance    # on Debian: apt install iproute2 vde-switch vde-wirefilter
    python3 benches/cluster.py actors           # 1,000 actor processes take about 9 GB

All traffic stays on loopback, or in network namespaces that this makes.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from far_link import Link, far_link

ROOT = Path(__file__).resolve().parents[1]
# The paper's sizes: two layers of 256, and batches of 256.
SAC = "--algo sac --set adapt=false --set warmup_steps=1000"
SMALL_SAC = f"{SAC} --set hidden=[64,64] --set batch_size=128"
PPO = "--algo ppo --set adapt=false"
ENDLESS = "--steps 1e9 --set eval.every=0 --set checkpoint.every=0"
SETTLING_SECONDS = 8


@dataclass
class Cluster:
    binary: str
    link: Link
    learner: subprocess.Popen[bytes]
    shard: subprocess.Popen[bytes]

    def status(self) -> dict[str, Any]:
        command = [*self.link.near, self.binary, "status", f"{self.link.host}:17070", "--json"]
        asked = subprocess.run(command, capture_output=True, check=False)
        assert self.learner.poll() is None, "the learner has ended"
        return json.loads(asked.stdout) if asked.returncode == 0 else {"updates": 0, "actors": []}


@contextlib.contextmanager
def cluster(binary: str, link: Link, settings: str, actors: int) -> Iterator[Cluster]:
    """A shard, a learner and actors, once every actor has asked for steps and the learner has begun."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:

        def start(side: Sequence[str], line: str) -> subprocess.Popen[bytes]:
            process = subprocess.Popen([*side, binary, *line.split()], cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        shard = start(link.near, f"replay --listen {link.host}:17071 --insecure")
        addresses = f"--listen {link.host}:17070 --replay {link.host}:17071 --insecure"
        started = Cluster(binary, link, start(link.near, f"learner {addresses} {settings} {ENDLESS}"), shard)
        for _ in range(actors):
            # Without huge pages, an actor has 8 MB of its own in place of 26.
            start([*link.far, "env", "MIMALLOC_ALLOW_THP=0"], f"actor --learner {link.host}:17070")
        while True:
            status = started.status()
            if status["updates"] and sum(actor["envs"] > 0 for actor in status["actors"]) == actors:
                break
            time.sleep(0.5)
        time.sleep(SETTLING_SECONDS)
        yield started


def usage(process: subprocess.Popen[bytes]) -> tuple[float, float]:
    """The processor seconds of the threads that serve the network, and the resident megabytes."""
    ticks = 0
    for task in Path(f"/proc/{process.pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            name, _, rest = (task / "stat").read_text().rpartition(")")
            if "(tokio" in name:
                ticks += sum(map(int, rest.split()[11:13]))
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGESIZE") / 1e6


def measure(running: Cluster, seconds: float) -> dict[str, Any]:
    first = running.status()
    began = time.monotonic()
    first_cpu, _ = usage(running.learner)
    lags = []
    while time.monotonic() - began < seconds:
        time.sleep(2)
        last = running.status()
        lags += [actor["policy_lag"] for actor in last["actors"] if actor["steps"]]
    elapsed = time.monotonic() - began
    last_cpu, megabytes = usage(running.learner)
    return {
        "steps_per_second": (last["env_steps"] - first["env_steps"]) / elapsed,
        "updates_per_second": (last["updates"] - first["updates"]) / elapsed,
        "policy_lag": statistics.median(lags),
        "learner_network_cores": (last_cpu - first_cpu) / elapsed,
        "learner_megabytes": megabytes,
        "shard_megabytes": usage(running.shard)[1],
        "limit": last["limit"],
    }


def compare(cases: dict[str, tuple[Link, str, int]], options: argparse.Namespace) -> None:
    """Runs the cases turn about, and prints each one's medians."""
    rounds: dict[str, list[dict[str, Any]]] = {name: [] for name in cases if options.only in name}
    for _ in range(options.rounds):
        for name, figures in rounds.items():
            with cluster(options.binary, *cases[name]) as running:
                figures.append(measure(running, options.seconds))
    for name, figures in rounds.items():
        numbers = [key for key in figures[0] if key != "limit"]
        medians = {key: round(statistics.median(each[key] for each in figures), 3) for key in numbers}
        print(json.dumps({"case": name, **medians, "limit": figures[-1]["limit"]}), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["distance", "actors"])
    parser.add_argument("--binary", type=os.path.abspath, default=ROOT / "target/release/covey")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=14)
    parser.add_argument("--only", default="", help="run only the cases whose names have this text")
    options = parser.parse_args()
    # Its processes must be ended, however this is.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ.setdefault("COVEY_PYTHON", str(ROOT / ".venv/bin/python"))
    if options.what == "actors":
        counts = [1, 20, 200, 1000]
        compare({f"{count} actors": (Link(), f"{SAC} --env Pendulum-v1", count) for count in counts}, options)
        return
    methods = {
        "sac": SAC,
        "small networks": SMALL_SAC,
        "small networks and a fixed slack": f"{SMALL_SAC} --set ratio.slack_steps=128",
        "ppo": PPO,
        "ppo with a lag of 1": f"{PPO} --set rollout.max_lag=1",
    }
    with far_link(0, 0) as near, far_link(50, 1) as far:
        links = {"near": near, "far": far}
        cases = {
            f"{method}, {place}": (link, f"{settings} --env HalfCheetah-v5", 2)
            for method, settings in methods.items()
            for place, link in links.items()
        }
        compare(cases, options)


if __name__ == "__main__":
    main()
