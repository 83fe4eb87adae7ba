"""Starting covey processes. tests/run puts the binary on the PATH."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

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


def needs(program, package, find=shutil.which):
    reason = f"it needs {program}; on Debian: apt install {package}"
    return pytest.mark.skipif(not (find(program) or os.environ.get("CI")), reason=reason)


def needs_tool(program):
    reason = f"it needs {program}; tests/install-tools gets that from conda-forge"
    return pytest.mark.skipif(not (shutil.which(program) or os.environ.get("CI")), reason=reason)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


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

    def word_after(self, text):
        def word():
            is_running, line = self.poll() is None, self.err.read_text().partition(text)[2]
            assert is_running or line, self.err.read_text()
            return "\n" in line and line.split()[0]

        return eventually(word)

    @property
    def address(self):
        return self.word_after("listening on ")

    @property
    def dashboard(self):
        return self.word_after("dashboard at ")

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

    def metrics(self, run="run"):
        return [json.loads(line) for line in (self.folder / run / "metrics.jsonl").read_text().split("\n")[:-1]]

    def certificate(self):
        """Makes cert.pem and key.pem, for 127.0.0.1."""
        make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
        names = "-subj /CN=covey -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        self.succeed(f"{make} {names}", program="openssl")

    def shards(self, count):
        return [self.start("replay --listen 0").address for _ in range(count)]


@pytest.fixture
def sandbox(tmp_path):
    sandbox = Sandbox(tmp_path)
    yield sandbox
    for process in sandbox.processes:
        process.kill()


@pytest.fixture
def browse():
    """Opens a page. It must raise no error, and ask no other address for anything."""
    with sync_playwright() as playwright:
        browser, problems = playwright.chromium.launch(executable_path=shutil.which("chromium")), []

        def browse(url, **options):
            page = browser.new_context(**options).new_page()
            page.on("pageerror", lambda error: problems.append(error))
            page.on("console", lambda line: "Security Policy" in line.text and problems.append(line.text))
            page.on("request", lambda request: request.url.startswith(url) or problems.append(request.url))
            page.goto(url)
            return page

        yield browse
        browser.close()
        assert problems == []
