"""Writers and samplers, with replay alone and with a learner."""

import gymnasium
import numpy as np
import pytest

import covey

SPACES = dict(observation=covey.Box((2,)), action=covey.Discrete(3))


def rows_of(batch):
    columns = [batch.observation[:, 0], batch.reward, batch.discount, batch.next_observation[:, 0]]
    return sorted(set(zip(*(column.tolist() for column in columns), strict=True)))


def chain(steps):
    """Row i sees [i, 0]."""
    seen = np.stack([np.arange(steps + 1), np.zeros(steps + 1)], axis=1)
    return seen[:-1], np.zeros(steps, int), np.ones(steps), seen[1:]


def test_steps_one_at_a_time_and_in_bulk_give_the_same_n_step_rows(sandbox):
    shards = sandbox.shards(2)
    expected = [(0, 1.5, 0.25, 2), (1, 1.5, 0, 3), (2, 1, 0, 3), (3, 1.5, 0.25, 5), (4, 1, 0.5, 5)]
    single, bulk = (covey.Table(shards, name, **SPACES, n_step=2, gamma=0.5) for name in ["single", "bulk"])
    with single.writer() as writer:
        writer.reset([0, 0])
        for step in range(5):
            writer.step(np.int8(0), np.array([step + 1.0, 0]), 1, terminated=step == 2)
            writer.flush() if step == 0 else writer.reset((3, 0)) if step == 2 else None
    with bulk.writer() as writer:
        writer.write(*chain(5), terminated=[0, 0, 1, 0, 0])
    assert rows_of(single.sample(500)) == rows_of(bulk.sample(500)) == expected


def test_a_million_logged_steps_are_one_call_and_spread_over_the_shards(sandbox):
    shards = sandbox.shards(2)
    table = covey.Table(shards, "log", **SPACES, capacity=1_200_000)
    with table.writer() as writer:
        writer.write(*chain(1_000_000), terminated=np.arange(1_000_000) % 1000 == 999)
    batch = table.sample(200_000)
    assert table.size() == 1_000_000 and batch.observation.flags.writeable
    assert np.array_equal(batch.next_observation[:, 0], batch.observation[:, 0] + 1)
    assert np.array_equal(batch.discount == 0, batch.observation[:, 0] % 1000 == 999)


def test_a_dropped_table_is_gone_from_every_shard(sandbox):
    shards = sandbox.shards(2)
    table = covey.Table(shards, "t", **SPACES)
    with table.writer() as writer:
        writer.write(*chain(100), terminated=np.arange(100) % 10 == 9)
    assert table.size() == 100
    table.drop()
    # A shard that still had the table would refuse other settings for it.
    assert covey.Table(shards, "t", **SPACES, n_step=2).size() == 0


def test_a_bad_value_names_its_column_and_records_nothing(sandbox):
    table = covey.Table(sandbox.shards(1), "t", observation=covey.Box((2,)), action=covey.Box((1,), low=-0.4, high=0.4))
    fine = np.zeros(2, np.float32)
    with table.writer() as writer:
        with pytest.raises(ValueError, match="call reset"):
            writer.step([0], fine, 0)
        writer.reset(fine)
        for arguments, said in [
            (([0], [0, 0, 0], 0), r"observation has shape \(3,\); expected \(2,\)"),
            (([0], ["a", "b"], 0), "observation has dtype <U1; expected float32"),
            (([0], np.float32([0, np.nan]), 0), r"observation\[1\] is nan"),
            ((np.float32([0.5]), fine, 0), r"action\[0\] is 0.5; that is outside"),
            (([0], fine, float("nan")), "reward is nan"),
            (([0], fine, [1, 2]), "reward has shape"),
        ]:
            with pytest.raises(ValueError, match=said):
                writer.step(*arguments)
        seen, _, rewards, following = chain(9)
        with pytest.raises(ValueError, match=r"action\[7, 0\] is 1"):
            writer.write(seen, np.arange(9) == 7, rewards, following, np.zeros(9))
        writer.step(0.4, fine, True)
    assert table.size() == 1
    with pytest.raises(covey.CoveyError, match="exists with other settings"):
        covey.Table(table._shards[0].address, "t", **SPACES)


def test_gymnasiums_nested_spaces_and_frame_stacks_come_back_by_name(sandbox):
    spaces = gymnasium.spaces
    parts = {
        "eye": spaces.Box(0, 255, (4, 4), np.uint8),
        "arm": spaces.Tuple([spaces.Discrete(3, start=-1), spaces.MultiBinary(2)]),
    }
    table = covey.Table(
        sandbox.shards(1), "t", observation=spaces.Dict(parts), action=spaces.Discrete(2), frame_stack=2
    )
    with table.writer() as writer:
        writer.reset({"eye": np.zeros((4, 4)), "arm": (-1, [0, 1])})
        with pytest.raises(ValueError, match="is 0.5; that is not a value of type int64"):
            writer.step(0.5, {"eye": np.ones((4, 4)), "arm": (1, [1, 1])}, 0)
        with pytest.raises(ValueError, match="no part observation.arm.1"):
            writer.step(1, {"eye": np.ones((4, 4)), "arm": (1,)}, 0)
        writer.step(1, {"eye": np.ones((4, 4)), "arm": (1, [1, 1])}, 0)
    seen = table.sample(1).next_observation
    assert seen["eye"].dtype == np.uint8 and seen["eye"].shape == (1, 2, 4, 4) and seen["arm.0"].tolist() == [[-1, 1]]


def test_rows_on_uneven_shards_are_drawn_by_priority_and_weighted_as_in_one_table(sandbox):
    table = covey.Table(sandbox.shards(2), "t", **SPACES, priority_exponent=0.6, seed=0)
    with table.writer() as writer:
        writer.write(*chain(3), terminated=[1, 0, 1])
    batch = table.sample(1000)
    table.update_priorities(batch.key, 2.0 ** batch.observation[:, 0])
    batch = table.sample(100_000, beta=0.4)
    rows = batch.observation[:, 0].astype(int)
    np.testing.assert_allclose(np.bincount(rows) / len(rows), [0.207766, 0.314914, 0.477320], atol=0.006)
    np.testing.assert_allclose(batch.weight, np.array([1, 0.846745, 0.716978])[rows], rtol=1e-4)
    with pytest.raises(ValueError, match="not negative"):
        table.update_priorities(batch.key[:1], [-1])


def test_a_killed_shard_loses_and_repeats_no_step_and_sampling_goes_on_without_it(sandbox):
    shard, other = sandbox.start("replay --listen 0 --data kept"), sandbox.shards(1)[0]
    address = shard.address
    table = covey.Table([address, other], "t", **SPACES, access=covey.Access(patience=60))
    with table.writer() as writer:
        for step in range(3000):
            if step % 10 == 0:
                writer.reset([step, 0])
            writer.step(0, [step + 1, 0], 0)
            if step % 1000 == 500:
                writer.flush()
                shard.kill()
                assert set(table.sample(100).key >> np.uint64(48)) == {1}
                shard = sandbox.start(f"replay --listen {address} --data kept")
    assert table.size() == writer.steps_acknowledged == 3000


@pytest.mark.parametrize("command", ["learner", "train"])
def test_an_actor_acts_on_pushed_parameters_with_shards_of_its_own_or_through_the_learner(sandbox, command):
    where = f"--replay {','.join(sandbox.shards(2))}" if command == "learner" else "--shards 2"
    spaces = "--set spaces.observation.shape=[1] --set spaces.action.choices=2"
    small = "--set warmup_steps=50 --set utd=1 --set hidden=[8] --set learning_rate=0.01 --set optimizer.kind=adam"
    learner = sandbox.start(f"{command} {where} --algo dqn {spaces} {small} --steps 800 --listen 0 --out run")
    random, rewards = np.random.default_rng(0), []
    with covey.Actor(learner.address) as actor:
        assert (actor._method == "Learner.Write") == (command == "train")
        while actor.running:
            seen, weights = random.choice([-1.0, 1.0], 1), {name: w[0] for name, w in actor.parameters().items()}
            hidden = np.maximum(seen @ weights["q.actions.0.weight"] + weights["q.actions.0.bias"], 0)
            values = hidden @ weights["q.actions.1.weight"] + weights["q.actions.1.bias"]
            action = random.integers(2) if actor.env_steps < 200 else values.argmax()
            rewards.append(action == (seen[0] > 0))
            actor.reset(seen)
            actor.step(action, seen, rewards[-1], terminated=True)
    learner.exits_with(0)
    assert np.mean(rewards[:200]) < 0.7 and all(rewards[-200:])
    assert sandbox.summary()["replay_stored"] == [400, 400]


def test_coveys_own_actor_can_write_through_the_learner(sandbox):
    for server, flag in [
        (f"learner --replay {','.join(sandbox.shards(2))}", "--forward"),
        ("train --actors 0 --shards 2", ""),
    ]:
        learner = sandbox.start(f"{server} --algo sac --env Pendulum-v1 --steps 800 --listen 0 --out run --overwrite")
        sandbox.succeed(f"actor --learner {learner.address} {flag}")
        learner.exits_with(0)
        assert sandbox.summary()["replay_stored"] == [400, 400]
