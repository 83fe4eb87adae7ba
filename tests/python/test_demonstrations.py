"""Corrections from clients, and a safe start."""

import grpc
import gymnasium
import numpy as np
import pytest
from conftest import eventually

import covey
from covey._connection import Connection
from covey._messages import v1
from covey.gym import ActorWrapper

SPACES = "--set spaces.observation.shape=[1] --set spaces.action={low=[-1],high=[1]}"
RUN = f"--algo sac {SPACES} --set hidden=[16] --set batch_size=16 --set warmup_steps=20 --set log.every=100 --out run"


class Pedal(gymnasium.Env):
    """Every tenth step is a person's, and only that one earns anything."""

    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def __init__(self):
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        is_persons = self.steps % 10 == 0
        info = {"intervene_action": np.array([0.5])} if is_persons else {}
        return np.full(1, float(self.steps % 10 == 9), np.float32), float(is_persons), False, False, info


def answers(address, requests):
    connection = Connection(address, None)
    # This waits for the learner to start.
    connection.ask("Policy.GetSchema", v1.GetSchemaRequest())
    return list(connection.stream("Policy.Act", iter(requests)))


def by_wrapper(address):
    with ActorWrapper(Pedal(), address) as env:
        env.reset()
        while env.running:
            env.step(env.act())


def by_actor(address):
    env = Pedal()
    with covey.Actor(address) as actor:
        actor.reset(env.reset()[0])
        while actor.running:
            observation, reward, _, _, info = env.step(None)
            actor.step(info.get("intervene_action", [0.0]), observation, reward, correction=bool(info))


@pytest.mark.parametrize("play", [by_wrapper, by_actor])
def test_corrections_join_the_share_outlast_eviction_and_are_counted(sandbox, play):
    replay = "--set replay={dataset_share=0.5,capacity=40} --shards 2 --set frame_stack=2"
    train = sandbox.start(f"train {RUN} {replay} --set gamma=0 --set learning_rate=0.01 --steps 1000 --listen 0")
    play(train.address)
    train.exits_with(0)

    assert sandbox.summary()["corrections"] == 100
    lines = sandbox.metrics()
    assert 0.08 < np.mean([line["correction_share"] for line in lines[2:] if "correction_share" in line]) < 0.12
    assert lines[-1]["corrections"] == 100
    assert {line["dataset_share"] for line in lines[3:] if "dataset_share" in line} == {0.5}
    # Half of each batch earns 1, and so does a tenth of the other half.
    assert lines[-1]["q_mean"] == pytest.approx(0.55, abs=0.03)


def test_corrections_that_are_written_in_bulk_are_copied_for_a_learner_of_ones_own(sandbox):
    shard = sandbox.shards(1)[0]
    spaces = dict(observation=covey.Box((1,)), action=covey.Discrete(2))
    table, copies = (covey.Table(shard, name, **spaces) for name in ["mine", "mine/corrections"])
    steps = np.arange(100, dtype=np.float32)[:, None]
    with table.writer() as writer:
        writer.write(
            steps, np.zeros(100, int), steps[:, 0], steps + 1, np.zeros(100), corrections=steps[:, 0] % 30 == 7
        )
    assert (table.size(), set(copies.sample(200).reward)) == (100, {7, 37, 67, 97})


def test_a_correction_needs_its_action_and_one_that_joins_no_share_gets_a_warning(sandbox):
    train = sandbox.start(f"train {RUN} --steps 1e6 --listen 0")
    with pytest.raises(grpc.RpcError, match="needs the person's action"):
        answers(train.address, [v1.ActRequest(observation=[0]), v1.ActRequest(observation=[0], correction=True)])
    with covey.ActionStream(train.address) as stream:
        stream.reset([0])
        with pytest.raises(ValueError, match="needs the person's action"):
            stream.step([0], 0, correction=True)
        for _ in range(200):
            stream.step([0], 0, played=[1], correction=True)
    eventually(lambda: "they count as any other step" in train.err.read_text())


@pytest.mark.parametrize(
    ("action", "options"),
    [
        ("{low=-1,high=1}", ""),
        ("{low=-1,high=1}", "--algo td3 --set safe_start=true"),
        ("{low=-1,high=1}", "--algo iql --set safe_start=true"),
        ("{choices=20}", "--set safe_start=true"),
    ],
)
def test_under_a_safe_start_a_clients_first_actions_are_like_the_datasets_and_none_is_random(sandbox, action, options):
    is_choice = "choices" in action
    shown = {-1: 3, 1: 12} if is_choice else {-1: -0.6, 1: 0.4}
    sides = np.resize([-1, 1], 200)
    actions = np.array([shown[side] for side in sides])
    np.savez(
        sandbox.folder / "demos.npz",
        obs=sides,
        actions=actions,
        rewards=0 * sides,
        terminals=1 + 0 * sides,
        next_obs=sides,
    )
    spaces = f"--set spaces={{observation={{shape=[1]}},action={action}}}"
    train = sandbox.start(f"train {spaces} {options} --dataset demos.npz --steps 10000 --listen 0 --out run")

    responses = answers(train.address, [v1.ActRequest(observation=[side], reset=True) for side in sides])
    assert all(response.HasField("version") for response in responses)
    errors = np.abs([response.action[0] for response in responses] - actions)
    # Uniformly random amounts would be off by over 0.6 on average.
    assert errors.max() == 0 if is_choice else errors.mean() < 0.2
