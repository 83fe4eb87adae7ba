"""`covey.train` and `covey.load`, as a script or a notebook uses them."""

import json
import os
import shutil
import signal
import sys
import textwrap
import traceback

import gymnasium
import numpy as np
import onnxruntime
import pytest
from conftest import HANG_SECONDS, ROOT, eventually

import covey

SMALL = dict(algo="sac", hidden=[32, 32], batch_size=64, learning_rate=3e-3, gamma=0.5, lockstep=True, threads=1)
BRIEF = dict(SMALL, steps=60, warmup_steps=50, progress=False)
OVEN = (ROOT / "examples/own_env/oven.py").read_text()


@pytest.fixture
def quirks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "tests/envs")
    return __import__("quirks")


def play(policy, env, seed=0):
    observation, _ = env.reset(seed=seed)
    earned, is_over = 0, False
    while not is_over:
        action = policy(observation)
        assert env.action_space.contains(action), action
        observation, reward, terminated, truncated, _ = env.step(action)
        earned, is_over = earned + reward, terminated or truncated
    return earned


def start_script(sandbox, source):
    (sandbox.folder / "script.py").write_text(source)
    return sandbox.start("script.py", program=sys.executable, PYTHONPATH=str(ROOT / "python"), COVEY_PYTHON="absent")


def test_a_class_that_no_module_holds_learns_and_its_run_can_be_moved(quirks, sandbox):
    class Negated(quirks.Echo):
        def error(self, action):
            return super().error(-action)

    run = covey.train(Negated, steps=1000, max_episode_steps=10, eval={"episodes": 7}, **SMALL)
    assert run.path == sandbox.folder / "runs/sac-Negated-1"
    assert (run.summary["env"], run.summary["eval_episodes"]) == ("Negated", 7)
    assert run.summary["eval_return_mean"] == run.metrics[-1]["eval_return_mean"] > -1
    assert play(covey.load(run), gymnasium.wrappers.TimeLimit(Negated(), 10)) > -1

    shutil.move(run.path, "moved")
    assert sandbox.json("eval moved")["eval_return_mean"] == covey.Run("moved").summary["eval_return_mean"]
    assert covey.train(resume="moved", steps=1050).summary["env_steps"] == 1050
    assert covey.train(Negated, out="moved", resume=True, steps=1100).summary["env_steps"] == 1100


def test_functions_instances_ids_wrappers_and_any_arguments_reach_the_environment(quirks):
    def steps_and_return(env, **more):
        run = covey.train(env, **BRIEF, eval={"episodes": 1}, **more)
        return run.metrics[-1]["eval_episode_length"], run.summary["eval_return_mean"]

    def constant(pay, limit):
        return gymnasium.wrappers.TimeLimit(gymnasium.wrappers.TransformReward(quirks.Echo(), pay), limit)

    assert steps_and_return(constant, env_kwargs={"pay": lambda _: 2, "limit": 3}) == (3, 6)
    assert steps_and_return(constant(lambda _: 1, 4)) == (4, 4)
    gymnasium.register("OnlyHere-v0", constant, kwargs={"pay": lambda _: 3, "limit": 9}, max_episode_steps=5)
    assert steps_and_return("OnlyHere-v0") == (5, 15)
    wrappers = [
        lambda env: gymnasium.wrappers.TransformReward(env, lambda _: 9),
        {"name": "ClipReward", "max_reward": 4},
    ]
    assert steps_and_return("quirks:Echo-v0", wrappers=wrappers) == (10, 40)


def test_a_mistake_is_raised_and_leaves_no_folder_and_harms_no_run(quirks):
    with pytest.raises(covey.CoveyError, match='did you mean "learning_rate"'):
        covey.train(quirks.Echo, learning_rat=1)
    with pytest.raises(TypeError, match="hidden"):
        covey.train(quirks.Echo, hidden=object())
    with open(os.devnull, "w") as file, pytest.raises(covey.CoveyError, match="cannot be sent"):
        covey.train(lambda: file)
    assert os.listdir("runs") == []

    covey.train(quirks.clipped, out="run", **BRIEF)
    before = sorted(os.listdir("run"))
    with pytest.raises(covey.CoveyError, match="already holds a run"):
        covey.train(lambda: quirks.clipped(), out="run", **BRIEF)
    assert sorted(os.listdir("run")) == before
    with pytest.raises(covey.CoveyError, match="no policy"):
        covey.load("absent")


def test_an_environments_own_error_is_raised_with_its_traceback(quirks):
    class Overheated(Exception):
        pass

    class Broken(quirks.Echo):
        def error(self, action):
            return self.read_the_sensor()

        def read_the_sensor(self):
            raise Overheated(451)

    with pytest.raises(Overheated) as caught:
        covey.train(Broken, **BRIEF)
    shown = "".join(traceback.format_exception(caught.value))
    assert caught.value.args == (451,) and "in read_the_sensor\n    raise Overheated(451)" in shown


def test_ctrl_c_saves_a_checkpoint_and_a_killed_script_stops_its_run(sandbox):
    source = OVEN + textwrap.dedent("""
        import covey, signal
        # A shell's background job, which these tests may be, starts with Ctrl-C ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        covey.train(Oven, steps=10**7, warmup_steps=50, log={"every": 50}, out="run", resume=True)
    """)

    def saved():
        return max(int(path.stem[7:]) for path in sandbox.folder.glob("run/checkpoints/*.checkpoint"))

    for ending in [signal.SIGINT, signal.SIGKILL]:
        script = start_script(sandbox, source)
        script.word_after("resuming at" if ending == signal.SIGKILL else "training ")
        lines = len(sandbox.metrics())
        eventually(lambda lines=lines: len(sandbox.metrics()) > lines)
        updates = sandbox.metrics()[-1]["updates"]
        script.send_signal(ending)
        script.wait(HANG_SECONDS)
        if ending == signal.SIGINT:
            assert "KeyboardInterrupt: go on with covey.train(resume=" in script.err.read_text() and saved() >= updates
        eventually(lambda updates=updates: saved() >= updates)


def test_a_file_that_trains_when_it_is_imported_is_told_to_guard_that(sandbox):
    (sandbox.folder / "eager.py").write_text(OVEN + "\nimport covey\ncovey.train(Oven)\n")
    process = sandbox.start("train --env eager.py", PYTHONPATH=str(ROOT / "python"))
    process.exits_with(1)
    assert 'if __name__ == "__main__"' in process.err.read_text()


def test_whole_number_actions_are_the_same_everywhere(quirks, sandbox):
    run = covey.train("quirks:Whole-v0", steps=1500, **SMALL)
    policy = covey.load(run)
    assert play(policy, gymnasium.make("Whole-v0")) > -2
    sandbox.succeed(f"eval {run.path} --record played.npz")
    sandbox.succeed(f"export {run.path} --onnx policy.onnx --replay replay.npz")
    played = np.load("played.npz")
    assert set(np.load("replay.npz")["actions"].flat) == {0, 1, 2, 3, 4}
    (exported,) = onnxruntime.InferenceSession("policy.onnx").run(None, {"observation": played["observations"]})
    assert exported.tolist() == played["actions"].tolist() == policy(played["observations"]).tolist()
    with covey.ActionStream(sandbox.start(f"serve {run.path} --listen 0").address) as stream:
        assert [stream.reset(row).tolist() for row in played["observations"]] == exported.tolist()


@pytest.mark.parametrize("env", ["CartPole-v1", "puzzles:Cue-v0"])
def test_a_loaded_policy_plays_what_an_evaluation_did_one_by_one_or_in_batches(quirks, sandbox, env):
    more = {"frame_stack": 3} if env == "CartPole-v1" else {"env_kwargs": {"kind": "nested"}}
    run = covey.train(env, algo="dqn", steps=1500, lockstep=True, threads=1, eval={"episodes": 20}, **more)
    sandbox.succeed(f"eval {run.path} --record played.npz")
    played, policy = np.load("played.npz"), covey.load(run)
    actions = played["actions"].tolist()
    assert len(set(actions)) > 1
    if env == "CartPole-v1":
        starts = np.roll(played["terminals"] | played["timeouts"], 1)
        state, predicted, called = None, [], []
        for observation, is_start in zip(played["observations"], starts, strict=True):
            batch, state = policy.predict(np.stack([observation] * 2), state, np.array([is_start] * 2))
            predicted.append(batch[1])
            if is_start:
                policy.reset()
            called.append(policy(observation))
        assert predicted == called == actions
        with pytest.raises(ValueError, match="has shape"):
            policy([1, 2, 3])
    else:
        gear, camera, noise = (played[f"observations/{part}"] for part in ["arm.0", "arm.1.camera", "noise"])
        rows = [{"arm": (gear[row], {"camera": camera[row]}), "noise": noise[row]} for row in range(20)]
        assert policy({"arm": (gear, {"camera": camera}), "noise": noise}).tolist() == actions
        assert policy(rows).tolist() == [policy(row) for row in rows] == actions


def test_a_stored_environment_file_still_opens(sandbox):
    stored = ROOT / "tests/fixtures/format-1/env.pkl"
    assert json.loads(sandbox.succeed(f"check {stored}:Echo --json"))["episode_lengths"]["max"] == 7


def test_a_stored_best_policy_is_still_scored_on_the_same_fresh_episodes(sandbox):
    stored = ROOT / "tests/fixtures/format-1/best.safetensors"
    fresh, own = (sandbox.json(f"eval {stored} {seed}")["eval_return_mean"] for seed in ["", "--seed 0"])
    assert fresh == pytest.approx(-1512, rel=0.02) and fresh != own


def test_the_example_trains_plots_and_exports(sandbox):
    script = ROOT / "examples/own_env/train_oven.py"
    printed = sandbox.succeed(str(script), program=sys.executable, PYTHONPATH=str(ROOT / "python"))
    # Random actions earn about -3300.
    assert float(printed.split()[1].rstrip(",")) > -400 and (sandbox.folder / "oven.png").stat().st_size > 0
    model = onnxruntime.InferenceSession(sandbox.folder / "oven.onnx")
    (watts,) = model.run(None, {"observation": np.float32([[400, 500], [480, 410]])})
    assert watts[0, 0] > 2500 and watts[1, 0] < 500
    assert sandbox.json(f"check {script.parent}/oven.py")["hazards"] == []
