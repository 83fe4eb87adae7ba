"""Actions with parts, masks and memory through the clients, `covey.load` and ONNX."""

import sys

import numpy as np
import onnx
import onnxruntime
import pytest
from conftest import ROOT
from gymnasium import spaces
from test_export import scramble, served_noise

import covey
from covey.gym import ActorWrapper

sys.path.insert(0, str(ROOT / "tests/envs"))
import controls

MIXED = """{ "wrist.pos" = {low=[0,-2],high=[9,2]}, gear = {choices=3},
             arm = { grip = {choices=[2,2]}, turns = {low=0,high=4,dtype="int64"} } }""".replace("\n", "")
LSTM = "--set memory.kind=lstm --set memory.size=8"


def leaves(action, name="action"):
    if not isinstance(action, dict):
        return {name: np.asarray(action)}
    parts = [leaves(part, name + "." + key.replace(".", "\\.")) for key, part in action.items()]
    return {key: value for part in parts for key, value in part.items()}


@pytest.mark.parametrize(
    ("method", "action", "sizes"),
    [
        ("dqn --set dueling=true", "{choices=[3,2]}", [3, 2]),
        ("meanq --set max_flattened=0 --set frame_stack=2", "{choices=[3,2,4]}", [3, 2, 4]),
        (f"meanq {LSTM}", "{choices=[3,2]}", [3, 2]),
        (f"iqn {LSTM} --set frame_stack=2 --set max_flattened=0", "{choices=[3,2]}", [3, 2]),
        (f"ppo {LSTM}", MIXED, [3, 2, 2]),
        (f"ppo {LSTM}", "{shape=[2]}", []),
        ("cvar-var", MIXED, [3, 2, 2]),
        ("sac", "{ a = {low=0,high=5}, b = {low=-1,high=1,shape=[2,2]} }", []),
    ],
)
def test_onnx_serve_and_load_play_the_same_allowed_actions(sandbox, method, action, sizes):
    random = np.random.default_rng(0)
    columns = {"x": random.normal(scale=3, size=(40, 4)).astype(np.float32)}
    observation = "x={shape=[4]}"
    if sizes:
        masks = [random.permuted(np.tile(np.arange(size) > 0, (40, 1)), axis=1) for size in sizes]
        columns["action_mask"] = np.hstack(masks)
        observation += f',action_mask={{shape=[{sum(sizes)}],dtype="bool"}}'
    rows = [{key: column[row] for key, column in columns.items()} for row in range(40)]

    declared = f"--set 'spaces.observation={{{observation}}}' --set 'spaces.action={action}'"
    small = "--set hidden=[16,16] --set batch_size=4 --set warmup_steps=0 --set utd=1"
    train = sandbox.start(f"train --algo {method} {declared} {small} --steps 4 --listen 0 --out run")
    with covey.ActionStream(train.address) as stream:
        for row in rows:
            if stream.running and stream.reset(row) is not None:
                stream.step(row, 1, terminated=True)
    train.exits_with(0)
    scramble(sandbox.folder / "run/policy.safetensors")

    with covey.ActionStream(sandbox.start("serve run --listen 0").address) as stream:
        served = [leaves(stream.reset(rows[0])), *(leaves(stream.step(row, 0)) for row in rows[1:])]
    served = {name: np.stack([action[name] for action in served]) for name in served[0]}
    assert all(len(np.unique(part, axis=0)) > 1 for part in served.values())
    if sizes:
        choices = np.column_stack(
            [served[name] for name in ("action", "action.gear", "action.arm.grip") if name in served]
        )
        assert all(mask[np.arange(40), choice].all() for mask, choice in zip(masks, choices.T, strict=True))

    policy = covey.load(sandbox.folder / "run")
    sandbox.succeed("export run --onnx policy.onnx")
    onnx.checker.check_model(sandbox.folder / "policy.onnx", full_check=True)
    session = onnxruntime.InferenceSession(sandbox.folder / "policy.onnx")
    shapes = {given.name: given.shape for given in session.get_inputs()}
    carried = {"state": np.zeros((1, shapes["state"][1]), np.float32)} if "state" in shapes else {}
    noise = served_noise(40 * shapes["noise"][1]).reshape(40, 1, -1) if "noise" in shapes else None
    for step, row in enumerate(rows):
        frames = [[max(step - 1, 0), step]] if "frame_stack" in method else [step]
        inputs = {f"observation.{key}": column[frames] for key, column in columns.items()} | carried
        inputs |= {} if noise is None else {"noise": noise[step]}
        exported = dict(zip([each.name for each in session.get_outputs()], session.run(None, inputs), strict=True))
        carried = {"state": exported.pop("next_state")} if carried else {}
        loaded = leaves(policy(row))
        assert exported.keys() == served.keys() == loaded.keys()
        for name, part in served.items():
            assert exported[name].dtype == part.dtype == loaded[name].dtype
            np.testing.assert_allclose(exported[name][0], part[step], atol=1e-4)
            np.testing.assert_array_equal(loaded[name], part[step])


@pytest.mark.parametrize("kind", ["bits", "choices", "boxes", "mixed"])
def test_a_wrapped_environment_and_a_loaded_policy_get_actions_of_its_own_space(sandbox, kind):
    train = sandbox.start(
        f"train --env controls:Sign --set env_kwargs.kind={kind} --actors 0 --steps 60 --listen 0 --out run"
    )
    with ActorWrapper(controls.Sign(kind), train.address) as env:
        while env.reset() and env.running:
            # An on-policy run drops a step that is not its own.
            env.step(env.act() if kind == "mixed" or env.np_random.random() < 0.5 else env.action_space.sample())
    train.exits_with(0)
    policy, space = covey.load(sandbox.folder / "run"), env.action_space
    assert space.contains(policy(np.float32([0.5])))
    if kind == "mixed":
        batch = policy(np.float32([[0.5], [-0.5]]))
        assert batch["push"].shape == (2, 1) and [part.shape for part in batch["arm"]] == [(2,), (2, 2)]


@pytest.mark.parametrize("place", ["info", "method"])
def test_a_mask_beside_the_observation_reaches_a_stream_and_a_loaded_policy(sandbox, place):
    shelves = f"--env controls:Shelves --set env_kwargs.place={place}"
    train = sandbox.start(f"train --algo r2d2 {shelves} --actors 0 --steps 1000 --listen 0 --out run")
    with covey.ActionStream(train.address) as stream:
        with pytest.raises(ValueError, match="give the observation's mask"):
            stream.reset(0)
        stream.reset(0, mask=[1, 1, 0, 0])
        with pytest.raises(covey.CoveyError, match="action = 3 is forbidden"):
            stream.step(1, 0, played=3, mask=[1, 1, 0, 0])
    with covey.ActionStream(train.address) as stream, pytest.raises(covey.CoveyError, match="allows no action"):
        stream.reset(0, mask=[0, 0, 0, 0])
    with ActorWrapper(controls.Shelves(place), train.address) as env:
        while env.reset() and env.running:
            while env.running and not env.step(env.act())[2]:
                pass
    train.exits_with(0)

    policy = covey.load(sandbox.folder / "run")
    assert policy(0, mask=[1, 0, 1, 0]) == 2
    assert policy.predict([0, 0], action_masks=[[1, 1, 0, 0], [1, 0, 0, 1]])[0].tolist() == [1, 3]
    for mask, said in [(None, "give the observation's mask"), ([0] * 4, "allows no action")]:
        with pytest.raises(ValueError, match=said):
            policy(0, mask=mask)


def test_an_actor_with_no_memory_of_its_own_teaches_one_to_a_run_with_masks(sandbox):
    train = sandbox.start(
        "train --algo r2d2 --env controls:Shelves --set env_kwargs.hands=2 --actors 0 --steps 4000 --listen 0 "
        "--set eval.every=0 --set eval.episodes=200 --out run"
    )
    env = controls.Shelves(hands=2)
    env.reset(seed=0)
    env.action_space.seed(0)
    with covey.Actor(train.address) as actor:
        actor.reset(0, mask=[1, 1, 0, 0] * 2)
        with pytest.raises(ValueError, match="the action 3 is forbidden"):
            actor.step([0, 3], 1, 0.0, mask=[1] * 8)
        while actor.running:
            observation, info = env.reset()
            actor.reset(observation, mask=info["action_mask"])
            for _ in range(2):
                action = env.action_space.sample(info["action_mask"])
                *result, info = env.step(action)
                actor.step(action, *result, mask=info["action_mask"])
    train.exits_with(0)
    assert sandbox.summary()["eval_return_mean"] > 4.4


def test_a_memory_is_kept_for_each_row_and_forgotten_at_its_episodes_start(sandbox):
    sandbox.succeed(
        "train --algo r2d2 --env controls:LateCue --set env_kwargs.delay=2 --steps 2000 --lockstep --out run"
    )
    policy = covey.load(sandbox.folder / "run")
    state = None
    for cues in ([[1, 0], [-1, 0]], [[-1, 0], [1, 0]]):
        for step, observation in enumerate([cues, [[0, 0]] * 2, [[0, 1]] * 2]):
            actions, state = policy.predict(np.float32(observation), state, episode_start=[step == 0] * 2)
        assert actions.tolist() == [int(cue > 0) for cue, _ in cues]
    restarted = policy.predict(np.float32(cues), state, episode_start=[True, False])[1][-1]
    fresh = policy.predict(np.float32(cues))[1][-1]
    assert (restarted == fresh).all(axis=1).tolist() == [True, False]


def test_a_table_gives_back_an_actions_parts(sandbox):
    space = spaces.Dict(gear=spaces.Discrete(3), arm=spaces.Tuple([spaces.Box(-1, 1, (2,)), spaces.MultiBinary(2)]))
    table = covey.Table(sandbox.shards(1), "parts", observation=covey.Box(()), action=space)
    with table.writer() as writer:
        writer.reset(0)
        with pytest.raises(ValueError, match=r"no part action\.gear"):
            writer.step({"arm": ([0, 0], [0, 0])}, 1, 0.0)
        writer.step({"gear": 2, "arm": ([0.5, -1], [1, 0])}, 1, 0.0)
    action = table.sample(1).action
    assert [part.tolist() for part in (action["gear"], *action["arm"])] == [[2], [[0.5, -1]], [[True, False]]]
