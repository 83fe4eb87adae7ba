"""One device feature against the CPU. tests/devices builds `covey-FEATURE` and runs this; the ordinary tests do not."""

import os
import shutil
import struct

import numpy as np
import pytest
from conftest import ALGORITHMS, HANG_SECONDS, ON_POLICY

from covey._actor import _tensors

FEATURE = os.environ.get("FEATURE", "tch")
BUILT = dict(program=f"covey-{FEATURE}")
DEVICE = {"tch": "libtorch", "wgpu": "wgpu", "cuda": "cuda:0"}[FEATURE]
ENVS = {"discrete": "CartPole-v1", "continuous": "Pendulum-v1", "tabular": "covey/WindyGrid-v0"}
BRIEF = "--set eval.episodes=1 --set eval.max_steps=5 --set hidden=[8,8] --set batch_size=8"


def state(folder):
    """Every tensor of the newest checkpoint: networks, targets and the optimisers' running means of the gradient."""
    data = max((folder / "checkpoints").iterdir()).read_bytes()
    return _tensors(data[12 + struct.unpack_from("<Q", data)[0] + 12 :])


@pytest.mark.parametrize(("algorithm", "kind"), ALGORITHMS)
def test_updates_agree_with_the_cpus_and_each_resumes_the_others_checkpoint(sandbox, algorithm, kind):
    # A large epsilon keeps Adam from blowing rounding errors in tiny gradients up to whole steps.
    run = f"train --algo {algorithm} --env {ENVS[kind]} {BRIEF} --set optimizer.epsilon=0.01 --lockstep"
    run += " --set schedule_steps=1000"
    start, end, later = 60, 64, 65
    if algorithm in ON_POLICY:
        # One round, because the next one's actions would differ by this one's rounding.
        cut_off = "rollout={episodes=4,max_episode_steps=4}" if algorithm == "cvar-var" else "rollout.steps=16"
        run += f" --envs 1 --set {cut_off} --set learning_rate=0.01"
        run += "" if algorithm == "cvar-var" else " --set epochs=2"
        start, end, later = 1, 16, 32
    else:
        run += " --set warmup_steps=60 --set utd=1"
    sandbox.succeed(f"{run} --steps {start} --out before")
    sandbox.succeed(f"{run} --steps {end} --out cpu")
    sandbox.succeed(f"{run} --steps {end} --out other --device {DEVICE}", **BUILT)
    before, cpu, other = (state(sandbox.folder / name) for name in ["before", "cpu", "other"])
    assert sandbox.summary("other")["updates"] == (1 if algorithm in ON_POLICY else 4)
    assert any(not np.allclose(before[name], cpu[name], atol=1e-3) for name in before)
    for name, expected in cpu.items():
        np.testing.assert_allclose(
            other[name], expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max() + 1e-7, err_msg=name
        )

    sandbox.succeed(f"train --resume other --steps {later} --device cpu")
    sandbox.succeed(f"train --resume cpu --steps {later} --device {DEVICE}", **BUILT)
    assert sandbox.json("eval cpu")["eval_return_mean"] == pytest.approx(sandbox.summary("cpu")["eval_return_mean"])


def test_it_learns(sandbox):
    # The software driver makes only a few updates a second, so the task is one that takes 300.
    run = "train --algo sac --env covey/TwoPeaks-v0 --set hidden=[32] --set learning_rate=0.01"
    run += f" --set temperature.initial=0.1 --set eval.every=0 --lockstep --device {DEVICE}"
    sandbox.succeed(f"{run} --steps 1 --out untrained", **BUILT)
    sandbox.succeed(f"{run} --steps 1300 --out run", **BUILT)
    assert sandbox.summary("untrained")["eval_return_mean"] < 0.5 and sandbox.summary()["eval_return_mean"] > 0.9


@pytest.mark.skipif(shutil.which("nvidia-smi") is not None, reason="this machine has a GPU")
def test_an_absent_device_is_an_error_with_the_remedy_and_auto_falls_back(sandbox):
    run = f"train --algo sac --env Pendulum-v1 {BRIEF} --steps 1 --out run"
    absent = {"tch": "libtorch-cuda:0", "wgpu": "wgpu"}[FEATURE]
    no_drivers = {"VK_ICD_FILENAMES": "/none", "__EGL_VENDOR_LIBRARY_FILENAMES": "/none"}
    process = sandbox.start(f"{run} --device {absent}", **no_drivers, **BUILT)
    # wgpu's own warning, which names the cause, says that a task of its own panicked.
    assert process.wait(HANG_SECONDS) == 2 and "panicked at" not in process.err.read_text()
    assert "is absent" in process.err.read_text() and not (sandbox.folder / "run").exists()
    process = sandbox.start(f"{run} --device auto", **BUILT)
    assert process.wait(HANG_SECONDS) == 0 and "panicked at" not in process.err.read_text()
    assert "computing on cpu" in process.err.read_text()
