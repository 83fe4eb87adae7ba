"""A Compose cluster, in a copy of deploy/compose."""

import json
import os
import re
import shutil
import subprocess

from conftest import HANG_SECONDS, ROOT, eventually, free_port
from containers import image, run

# The machine's own, which is 1.29 on Debian, and the first on the PATH, which tests/install-tools makes a recent one.
SYSTEM_COMPOSE = shutil.which("docker-compose", path=os.defpath)
RECENT_COMPOSE = shutil.which("docker-compose")


class Cluster:
    def __init__(self, sandbox):
        self.sandbox, self.folder = sandbox, shutil.copytree(ROOT / "deploy/compose", sandbox.folder / "compose")
        self.log, self.process = sandbox.folder / "up.log", None
        self.port = free_port()

    def up(self, compose, **variables):
        self.compose = compose
        variables = {
            **os.environ,
            "COMPOSE": compose,
            "IMAGE": variables.get("IMAGE") or image(),
            "RUN": "my: run",
            "PORT": str(self.port),
            **variables,
        }
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [self.folder / "up"], cwd=self.sandbox.folder, env=variables, stdout=log, stderr=log
            )

    def variable(self, name):
        return re.search(f"^{name}='(.*)'", (self.folder / ".env").read_text(), re.MULTILINE)[1]

    def containers(self, service):
        return run(self.compose, "ps", "--quiet", service, cwd=self.folder).split()

    def status_when(self, holds):
        def status():
            assert self.process.poll() is None, self.log.read_text()
            if (self.folder / ".env").exists() and "COVEY_WRITER_TOKEN" in (self.folder / ".env").read_text():
                asked = self.sandbox.start(
                    f"status 127.0.0.1:{self.port} --json", COVEY_TOKEN=self.variable("COVEY_TOKEN")
                )
                found = json.loads(asked.out.read_text()) if asked.wait() == 0 else None
                return found if found and holds(found) else None

        return eventually(status)

    def progress(self):
        updates = self.status_when(lambda status: status["state"] == "running")["updates"]
        return self.status_when(lambda status: status["updates"] > updates + 100)

    def exits_with(self, status):
        assert self.process.wait(HANG_SECONDS) == status, self.log.read_text()
        return self.log.read_text()
