"""The action stream, through the Python package and through raw messages."""

import json
import runpy
import threading

import grpc
import gymnasium
import numpy as np
import pytest
from conftest import ROOT, eventually

import covey
from covey._connection import Connection
from covey._messages import v1
from covey.gym import ActorWrapper

SPACES = "--set spaces.observation.shape=[2] --set spaces.action={low=0,high=[300]}"
RUN = f"--algo sac {SPACES} --set hidden=[8] --set batch_size=16 --set warmup_steps=20 --out run"


def count_up(stream, steps, first=0):
    """Step i sees [i, 0] and earns i."""
    stream.reset([first, 0])
    for step in range(first, first + steps):
        stream.step([step + 1, 0], step)


def dumped(sandbox):
    sandbox.succeed("export run --replay steps.npz")
    return np.load(sandbox.folder / "steps.npz")


@pytest.mark.parametrize("reward", [0, 1])
def test_a_stream_repeats_the_warm_up_until_some_stream_has_seen_a_reward(sandbox, reward):
    frozen = "--set exploration={epsilon_start=0.0,epsilon_end=0.0} --set learning_rate=1e-12 --set warmup_hold=1"
    spaces = "--set spaces={observation={choices=1},action={choices=50}}"
    train = sandbox.start(f"train --algo dqn {spaces} {frozen} --set warmup_steps=100 --steps 400 --listen 0")
    with covey.ActionStream(train.address) as stream:
        stream.reset(0)
        stream.step(0, reward, terminated=True)
    with covey.ActionStream(train.address) as stream:
        actions = [stream.reset(0), *(stream.step(0, 0) for _ in range(300))]
    assert len(set(actions[110:190])) == 1
    assert (len(set(actions[210:290])) > 20) == (reward == 0)


def test_auto_learns_a_clients_task_in_scrambled_units(sandbox):
    spaces = "--set spaces={observation={shape=[3]},action={low=-1,high=1}}"
    train = sandbox.start(f"train {spaces} --steps 3000 --listen 0 --out run")
    tank = runpy.run_path(ROOT / "tests/envs/units.py")["Tank"](continuous=True, scrambled=True, pay=1000)
    env = ActorWrapper(tank, train.address)
    env.reset(seed=0)
    rewards = []
    while env.running:
        _, reward, _, truncated, _ = env.step(env.act())
        rewards.append(reward / 1000)
        if truncated and env.running:
            env.reset()
    train.exits_with(0)
    assert 30 * np.mean(rewards[:300]) < -15 and 30 * np.mean(rewards[-600:]) > -7


def test_the_wrapper_makes_a_loop_an_actor_beside_coveys_own_and_the_policy_is_served(sandbox):
    train = sandbox.start("train --algo sac --env Pendulum-v1 --steps 10000 --listen 0 --out run")
    env = ActorWrapper(gymnasium.make("Pendulum-v1"), train.address)
    env.reset(seed=0)
    steps = 0
    while env.running:
        steps += 1
        if env.step(env.act())[3]:
            env.reset()
    with pytest.raises(covey.RunOver):
        env.act()
    train.exits_with(0)
    assert 100 < steps < 9900 and sandbox.summary()["eval_return_mean"] > -200

    sandbox.succeed("eval run --episodes 1 --record played.npz")
    played = np.load(sandbox.folder / "played.npz")
    with covey.ActionStream(sandbox.start("serve run --listen 0").address) as stream:
        np.testing.assert_allclose(
            [stream.reset(seen) for seen in played["observations"]], played["actions"], atol=1e-5
        )


def test_replay_holds_what_was_reported_with_the_actions_that_were_played(sandbox):
    train = sandbox.start(f"train {RUN} --steps 1e6 --listen 0")
    with covey.ActionStream(train.address) as stream:
        given = [stream.reset([0, 0]), stream.step([1, 0], 0.5), [299.0]]
        stream.step([2, 0], 1)
        assert stream.step([3, 0], 2, terminated=True, played=299) is None
        given += [stream.reset([10, 0])]
        stream.step([11, 0], 3)
        given += [stream.reset([20, 0])]
        stream.step([21, 0], 4)
    train.terminate()
    train.exits_with(1)
    steps = dumped(sandbox)
    assert steps["next_observations"][:, 0].tolist() == [1, 2, 3, 11, 21]
    assert steps["rewards"].tolist() == [0.5, 1, 2, 3, 4] and np.array_equal(steps["actions"], given)
    assert steps["terminals"].tolist() == [0, 0, 1, 0, 0] and steps["timeouts"].tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("client", [covey.ActionStream, covey.Actor])
def test_a_paced_client_is_held_to_the_ratio_and_a_real_time_one_has_the_shortfall_waived(sandbox, client):
    def play(real_time, utd, steps):
        train = sandbox.start(
            f"train {RUN} --steps {steps} --set utd={utd} --set ratio.slack_steps=2 --listen 0 --overwrite"
        )
        with client(train.address, real_time=real_time) as player:
            player.reset([0, 0])
            while player.running:
                player.step(*([[1.0]] if client is covey.Actor else []), [0, 0], 0)
        train.exits_with(0)
        return sandbox.summary()

    paced = play(False, 5, 120)
    assert (paced["env_steps"], paced["updates"], paced["updates_waived"]) == (120, 500, 0)
    # Held to this ratio, the run would take two million updates.
    hurried = play(True, 500, 4020)
    assert hurried["updates"] + hurried["updates_waived"] == 2_000_000 and hurried["updates_waived"] > 1_000_000


def test_idle_clients_hold_up_nobody_and_hear_that_the_run_is_over(sandbox):
    train = sandbox.start(f"train {RUN} --steps 400 --set ratio.slack_steps=4 --listen 0")
    idle = [covey.ActionStream(train.address) for _ in range(4)]
    for stream in idle:
        stream.reset([0, 0])

    def play():
        with covey.ActionStream(train.address) as stream:
            stream.reset([0, 0])
            while stream.running:
                stream.step([0, 0], 0)

    players = [threading.Thread(target=play) for _ in range(3)]
    for player in players:
        player.start()
    train.exits_with(0)
    assert all(stream.step([0, 0], 0) is None and not stream.running for stream in idle)


def test_each_of_many_clients_gets_the_action_for_its_own_observation(sandbox):
    sandbox.succeed("train --algo sac --env Pendulum-v1 --steps 1 --out run")
    address = sandbox.start("serve run --listen 0").address
    observations = np.random.default_rng(0).normal(size=(8, 100, 3))

    def play(rows, actions):
        with covey.ActionStream(address) as stream:
            actions += [stream.reset(row) for row in rows]

    alone, together = [], [[] for _ in observations]
    play(observations.reshape(-1, 3), alone)
    players = [threading.Thread(target=play, args=pair) for pair in zip(observations, together, strict=True)]
    for step in [threading.Thread.start, threading.Thread.join]:
        list(map(step, players))
    np.testing.assert_allclose(np.concatenate(together), alone, atol=1e-5)


def test_a_bad_request_is_named_and_keeps_the_steps_before_it(sandbox):
    train = sandbox.start(f"train {RUN} --steps 1e6 --listen 0")
    covey.ActionStream(train.address).close()
    wide = v1.Column(name="observation", dtype=v1.DTYPE_FLOAT64, shape=[1, 2], data=bytes(16))
    cases = [
        (dict(observation=[1, 2, 3]), "observation has 3 numbers; expected 2"),
        (dict(observation=[1, float("nan")]), "observation[1]: NaN"),
        (dict(columns=[wide]), '"observation" has dtype float64; expected float32'),
        (dict(observation=[1, 2], reward=float("inf")), "reward is inf"),
        (dict(observation=[1, 2], ending=9), "ending is 9"),
        (dict(observation=[1, 2], played=[301]), "action[0]: 301 is outside [0, 300]"),
        (dict(observation=[1, 2], reward=1, reset=True), "begins an episode"),
    ]
    for fields, said in cases:
        good = v1.ActRequest(observation=[0, 0])
        with pytest.raises(grpc.RpcError) as refusal:
            list(Connection(train.address, None).stream("Policy.Act", iter([good, good, v1.ActRequest(**fields)])))
        assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT and said in refusal.value.details()
    assert sandbox.json(f"status {train.address}")["env_steps"] == len(cases)
    sandbox.fail(f"actor --learner {train.address}", 1, "no environment to step")


def test_a_client_outlasts_a_restart_of_the_learner_but_not_its_death(sandbox):
    first = sandbox.start(f"train {RUN} --steps 1e6 --listen 0")
    address = first.address
    patient, hasty = covey.ActionStream(address), covey.ActionStream(address, access=covey.Access(patience=1))
    count_up(patient, 100)
    eventually(lambda: sandbox.json(f"status {address}")["env_steps"] == 100)
    first.kill()
    with pytest.raises(covey.CoveyError, match="no answer for 1 s"):
        hasty.reset([0, 0])
    sandbox.start(f"train --resume run --listen {address}")
    assert all(patient.step([step, 0], 0) is not None for step in range(51))
    patient.close()
    assert sandbox.json(f"status {address}")["env_steps"] == 150


def test_clients_speak_tls_and_the_writers_token_is_enough(sandbox):
    sandbox.certificate()
    line = f"train {RUN} --steps 1e6 --listen 0 --tls-cert cert.pem --tls-key key.pem"
    address = sandbox.start(line, COVEY_TOKEN="all", COVEY_WRITER_TOKEN="write").address
    access = covey.Access(token="write\n", tls_ca=sandbox.folder / "cert.pem")
    assert "write" not in repr(access).replace(str(sandbox.folder), "")
    with covey.ActionStream(address, access=access) as stream, covey.Actor(address, access=access) as actor:
        actor.reset([0, 0])
        actor.step(stream.reset([0, 0]), [1, 0], 0)
    assert actor.steps_acknowledged == 1
    with pytest.raises(covey.CoveyError, match="token is missing or wrong"):
        covey.ActionStream(address, access=covey.Access(token="guess", tls_ca=access.tls_ca))
    with pytest.raises(covey.CoveyError, match="no answer"):
        covey.ActionStream(address, access=covey.Access(token="write", patience=0.5))


@pytest.mark.parametrize(("algorithm", "quota"), [("ppo", "rollout.steps=50"), ("cvar-var", "rollout.episodes=5")])
def test_an_on_policy_run_answers_every_step_and_learns_from_fresh_ones_only(sandbox, algorithm, quota):
    run = f"--algo {algorithm} {SPACES} --set hidden=[8] --set {quota} --set log.every=1 --out run"
    train = sandbox.start(f"train {run} --steps 3000 --listen 0")
    with pytest.raises(covey.CoveyError, match="feed it with ActionStream"):
        covey.Actor(train.address)
    with covey.ActionStream(train.address) as stream:
        while stream.running and stream.reset([0, 0]) is not None:
            for step in range(1, 11):
                if stream.step([step, 0], step % 3, terminated=step == 10) is None:
                    break
    train.exits_with(0)
    summary, lines = sandbox.summary(), (sandbox.folder / "run/metrics.jsonl").read_text().splitlines()
    gaps = [json.loads(line)["behaviour_gap"] for line in lines]
    assert len(gaps) == summary["updates"] > 1 and max(gaps) < 1e-4
    # The last round may be short.
    assert 0 <= 50 * summary["updates"] - (summary["env_steps"] - summary["steps_dropped"]) <= 25
