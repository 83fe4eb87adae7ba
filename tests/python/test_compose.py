"""The Compose cluster, started with the documented command."""

import json
import os
import re
import shutil
import socket
import subprocess

import pytest
from conftest import HANG_SECONDS, ROOT, eventually
from containers import TOOLS, docker, image, inspect, needs_docker, run

import covey

pytestmark = needs_docker

# The machine's own, which is 1.29 on Debian, and a recent one from PyPI.
SYSTEM_COMPOSE = shutil.which("docker-compose", path=os.defpath)
RECENT_COMPOSE = str(TOOLS / "docker-compose")


class Cluster:
    def __init__(self, sandbox):
        self.sandbox, self.folder = sandbox, shutil.copytree(ROOT / "deploy/compose", sandbox.folder / "compose")
        self.log, self.process = sandbox.folder / "up.log", None
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def up(self, compose, **variables):
        self.compose = compose
        variables = {
            **os.environ,
            "COMPOSE": compose,
            "IMAGE": image(),
            "RUN": "my run",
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


@pytest.fixture
def cluster(sandbox):
    cluster = Cluster(sandbox)
    yield cluster
    cluster.process.terminate()
    cluster.process.wait()


def test_the_cluster_learns_through_faults_and_loses_no_acknowledged_step(cluster):
    cluster.up(SYSTEM_COMPOSE or RECENT_COMPOSE, COVEY_STEPS="1e9", COVEY_SCHEDULE_STEPS="10000", COVEY_THREADS="1")
    cluster.progress()
    project, token = cluster.variable("COMPOSE_PROJECT_NAME"), cluster.variable("COVEY_WRITER_TOKEN")
    (learner,), (shard,), actors = map(cluster.containers, ["learner", "replay-1", "actor"])
    assert docker("port", learner) == f"7070/tcp -> 127.0.0.1:{cluster.port}" and not docker("port", shard)
    assert [inspect(container, ".Config.User") in ("", "0", "0:0") for container in [learner, shard]] == [False, False]
    eventually(lambda: {inspect(container, ".State.Health.Status") for container in [learner, shard]} == {"healthy"})
    with covey.Actor(f"127.0.0.1:{cluster.port}", real_time=True, access=covey.Access(token=token)) as outsider:
        outsider.reset([1, 0, 0])
        outsider.step([0], [1, 0, 0], 0)
    assert outsider.steps_acknowledged == 1

    docker("kill", shard)
    docker("start", shard)
    cluster.progress()
    docker("restart", learner)
    cluster.progress()
    docker("network", "disconnect", f"{project}_default", actors[0])
    cluster.progress()
    docker("network", "connect", f"{project}_default", actors[0])
    run(cluster.compose, "up", "-d", "--scale", "actor=3", "actor", cwd=cluster.folder)
    cluster.status_when(lambda status: any(actor["actor"] == 3 and actor["steps"] for actor in status["actors"]))

    # So far the run has had no end, so that no machine is too fast for the faults above.
    steps = cluster.status_when(lambda status: status["env_steps"] > 10_000)["env_steps"] + 1000
    (cluster.folder / ".env").write_text((cluster.folder / ".env").read_text().replace("1e9'", f"{steps}'"))
    run(cluster.compose, "up", "-d", "learner", cwd=cluster.folder)

    log = cluster.exits_with(0)
    summary = cluster.sandbox.summary("my run")
    assert summary["eval_return_mean"] > -200 and summary["replay_lost"] == [0, 0] and summary["updates"] >= steps - 500
    acknowledged = [int(steps) for steps in re.findall(r"(\d+) of them from this actor", log)]
    assert len(acknowledged) >= 2 and sum(acknowledged) < sum(summary["replay_stored"]) == summary["env_steps"]
    assert "resuming at" in log and token not in log
    assert not docker("ps", "--all", "--quiet", f"--filter=name={project}") + docker(
        "volume", "ls", "--quiet", f"--filter=name={project}"
    )


def test_bad_settings_end_the_command_and_an_interrupted_run_resumes_with_its_replay(cluster):
    cluster.up(RECENT_COMPOSE, COVEY_ALGO="sax $(touch pwned)")
    assert 'there is no algorithm "sax $(touch pwned)"' in cluster.exits_with(2)

    small = dict(COVEY_ALGO="dqn", COVEY_ENV="CartPole-v1", COVEY_HIDDEN="[8, 8]")
    cluster.up(RECENT_COMPOSE, **small, COVEY_STEPS="1e9")
    steps = cluster.progress()["env_steps"]
    cluster.process.terminate()
    assert "to resume" in cluster.exits_with(1)
    cluster.up(RECENT_COMPOSE, **small, COVEY_STEPS=str(steps))
    cluster.exits_with(0)
    summary = cluster.sandbox.summary("my run")
    assert sum(summary["replay_stored"]) >= steps and summary["replay_lost"] == [0, 0]


@pytest.mark.parametrize("compose", [*filter(None, [SYSTEM_COMPOSE]), RECENT_COMPOSE])
def test_the_gpu_override_merges_and_no_token_has_a_default(tmp_path, compose):
    folder = shutil.copytree(ROOT / "deploy", tmp_path / "repository/deploy") / "compose"
    command = [compose, "-f", "compose.yaml", "-f", "compose.gpu.yaml", "config"]
    (folder / ".env").write_text("RUN=/tmp\n")
    assert "./up" in subprocess.run(command, cwd=folder, capture_output=True, text=True).stderr
    (folder / ".env").write_text("RUN=/tmp\nCOVEY_TOKEN=a\nCOVEY_WRITER_TOKEN=b\n")
    assert all(
        part in run(*command, cwd=folder)
        for part in ["driver: nvidia", "COVEY_DEVICE: libtorch-cuda:0", "target: cuda"]
    )
