"""Actors and clients behind a real nginx with its default limits, and clients of a server that freezes."""

import os
import shutil
import signal
import socket

import gymnasium
import numpy as np
import pytest
from conftest import eventually, free_port, needs

import covey
from covey.gym import ActorWrapper

needs_nginx = needs("nginx", "nginx-light", lambda name: shutil.which(name, path=f"{os.defpath}:/usr/sbin"))
FED = "--algo sac --set hidden=[8] --set batch_size=16 --set spaces.action={low=0,high=[300]} --steps 1e6 --out run"


def proxy(sandbox, address):
    port, folder = free_port(), sandbox.folder
    paths = " ".join(
        f"{kind}_temp_path {folder}/{kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    )
    server = f"server {{ listen 127.0.0.1:{port} http2; location / {{ grpc_pass grpc://{address}; }} }}"
    process = f"daemon off; master_process off; pid {folder}/nginx.pid; error_log {folder}/nginx.log; events {{}}"
    (folder / "nginx.conf").write_text(f"{process} http {{ access_log off; {paths} {server} }}")
    sandbox.start(f"-e stderr -c {folder}/nginx.conf", program=shutil.which("nginx") or "/usr/sbin/nginx")

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    eventually(is_listening)
    return f"127.0.0.1:{port}"


@needs_nginx
def test_an_actor_behind_nginx_outlasts_a_restart_of_the_learner(sandbox):
    address = f"127.0.0.1:{free_port()}"
    (shard,) = sandbox.shards(1)
    run = f"learner --listen {address} --replay {shard} --algo sac --env Pendulum-v1 --set hidden=[8] --out run"
    actor = sandbox.start(f"actor --forward --learner {proxy(sandbox, address)}")
    assert actor.word_after("answered with HTTP ").startswith("502")
    learner = sandbox.start(f"{run} --steps 1e9 --set schedule_steps=1e4")
    learner.word_after("training ")
    eventually(lambda: sandbox.json(f"status {address}")["updates"])
    outages = actor.err.read_text().count("waiting for")
    learner.kill()
    eventually(lambda: actor.err.read_text().count("waiting for") > outages)
    steps = sandbox.json(f"status {shard}")["tables"][0]["accepted"] + 500
    sandbox.succeed(f"{run} --steps {steps} --set schedule_steps=1e4")
    actor.exits_with(0)
    assert f"{steps} of them from this actor" in actor.err.read_text()


@needs_nginx
def test_an_action_stream_goes_on_past_nginxs_limit_on_a_requests_body(sandbox):
    train = sandbox.start(f"train {FED} --set spaces.observation.shape=[1000] --set warmup_steps=1e4 --listen 0")
    with covey.ActionStream(proxy(sandbox, train.address)) as stream:
        stream.reset(np.zeros(1000))
        assert all(stream.step(np.zeros(1000), 0) is not None for _ in range(1000))
    # Four megabytes went through, and each cut costs the step that was on its way.
    assert "too large" in (sandbox.folder / "nginx.log").read_text()
    assert 990 <= sandbox.json(f"status {train.address}")["env_steps"] < 1000


@needs_nginx
def test_a_message_that_nginx_can_never_pass_names_its_setting(sandbox):
    spaces = dict(observation=covey.Box((300_000,)), action=covey.Discrete(2), capacity=10)
    writer = covey.Table(proxy(sandbox, sandbox.shards(1)[0]), "wide", **spaces).writer()
    rows = np.zeros((1, 300_000))
    with pytest.raises(covey.CoveyError, match="client_max_body_size"):
        writer.write(rows, [0], [0.0], rows, [True])
        writer.flush()


def test_a_frozen_server_is_noticed_by_a_ping(sandbox):
    train = sandbox.start(f"train {FED} --set spaces.observation.shape=[2] --listen 0")
    train.word_after("training ")
    stream = covey.ActionStream(train.address, access=covey.Access(patience=1e-9))
    stream.reset([0, 0])
    train.send_signal(signal.SIGSTOP)
    with pytest.raises(covey.CoveyError, match=r"no answer.*(ping|keepalive)"):
        stream.step([1, 0], 0)


def test_a_step_that_misses_its_deadline_goes_on_with_the_action_that_was_played(sandbox):
    train = sandbox.start(f"train {FED} --set spaces.observation.shape=[2] --listen 0")
    with covey.ActionStream(train.address, real_time=True) as stream:
        first = stream.reset([0, 0], timeout=600)
        train.send_signal(signal.SIGSTOP)
        os.waitpid(train.pid, os.WUNTRACED)
        with pytest.raises(TimeoutError, match="within 0.05 s"):
            stream.step([1, 0], 0, timeout=0.05)
        with pytest.raises(ValueError, match="played"):
            stream.step([2, 0], 1)
        with pytest.raises(ValueError, match="timeout is nan"):
            stream.step([2, 0], 1, played=7, timeout=float("nan"))
        with pytest.raises(TimeoutError):
            stream.step([2, 0], 1, played=7, timeout=0.05)
        train.send_signal(signal.SIGCONT)
        last = stream.step([3, 0], 2, played=8)
        stream.step([4, 0], 3, terminated=True)
    train.terminate()
    train.exits_with(1)
    sandbox.succeed("export run --replay steps.npz")
    steps = np.load(sandbox.folder / "steps.npz")
    assert steps["actions"][:, 0].tolist() == [first[0], 7, 8, last[0]] and steps["rewards"].tolist() == [0, 1, 2, 3]


def test_the_wrapper_keeps_its_deadline_while_the_learner_is_away_until_its_patience_ends(sandbox):
    train = sandbox.start("train --algo sac --env Pendulum-v1 --actors 0 --listen 0")
    options = dict(real_time=True, timeout=0.05, access=covey.Access(patience=600))
    env = ActorWrapper(gymnasium.make("Pendulum-v1"), train.address, **options)
    train.kill()
    env.reset(seed=0)
    assert env.step(np.zeros(1))[0].shape == (3,)
    with pytest.raises(TimeoutError):
        env.act()
    env._stream._connection.patience = 0.2
    with pytest.raises(covey.CoveyError, match="no answer"):
        while True:
            env.reset()
