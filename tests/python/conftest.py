"""Starting covey processes. tests/run puts the binary on the PATH."""

import json
import os
import shlex
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Only so that a hang fails its test. No test depends on speed.
HANG_SECONDS = 600
LISTED = subprocess.check_output(["covey", "algos", "--json"])
ALGORITHMS = [
    (algorithm["name"], "tabular" if algorithm["tabular"] else kind)
    for algorithm in json.loads(LISTED)
    for kind in algorithm["actions"]
]


ON_POLICY = {algorithm["name"] for algorithm in json.loads(LISTED) if algorithm["on_policy"]}


def eventually(check):
    deadline = time.monotonic() + HANG_SECONDS
    while not (found := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


class Process(subprocess.Popen):
    def __init__(self, line, folder, number, program="covey", **variables):
        self.out, self.err = folder / f"{number}.out", folder / f"{number}.err"
        variables = {**os.environ, "COVEY_THREADS": "1", "PYTHONPATH": str(ROOT / "tests/envs"), **variables}
        with self.out.open("w") as out, self.err.open("w") as err:
            super().__init__([program, *shlex.split(line)], cwd=folder, env=variables, stdout=out, stderr=err)

    @property
    def address(self):
        def line():
            assert self.poll() is None, self.err.read_text()
            return self.err.read_text().partition("listening on ")[2].partition("\n")[0]

        return eventually(line)

    def exits_with(self, status):
        assert self.wait(HANG_SECONDS) == status and "panicked" not in self.err.read_text(), self.err.read_text()
        return self.out.read_text()

    def kill(self):
        super().kill()
        self.wait()


class Sandbox:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, line, **variables):
        self.processes.append(Process(line, self.folder, len(self.processes), **variables))
        return self.processes[-1]

    def succeed(self, line, **variables):
        return self.start(line, **variables).exits_with(0)

    def json(self, line):
        return json.loads(self.succeed(line + " --json"))

    def fail(self, line, status, *said):
        process = self.start(line)
        process.exits_with(status)
        error = process.err.read_text().partition("error: ")[2]
        assert all(part in error for part in said), error

    def summary(self, run="run"):
        return json.loads((self.folder / run / "summary.json").read_text())

    def shards(self, count):
        return [self.start("replay --listen 0").address for _ in range(count)]


@pytest.fixture
def sandbox(tmp_path):
    sandbox = Sandbox(tmp_path)
    yield sandbox
    for process in sandbox.processes:
        process.kill()
