"""Exported policies give, in onnxruntime, the actions that covey serves."""

import numpy as np
import onnx
import onnxruntime
import pytest
from conftest import ALGORITHMS

import covey

ACTIONS = {"discrete": "{choices=5}", "tabular": "{choices=5}", "continuous": "{low=[-2,0,1],high=[2,3,1]}"}
PARTS = """{ speed = {shape=[2,3],dtype="float64"}, gears = {choices=3,shape=[2]},
             eye = {shape=[36,40,3],dtype="uint8"}, map = {shape=[2,6,7],dtype="bool"},
             level = {shape=[],dtype="uint8",low=0,high=9} }""".replace("\n", "")


def vectors(random):
    return {"observation": random.normal(scale=3, size=(60, 4)).astype(np.float32)}


def parts(random):
    return {
        "observation.speed": random.normal(scale=3, size=(60, 2, 3)),
        "observation.gears": random.integers(3, size=(60, 2)),
        "observation.eye": (random.random((60, 36, 40, 3)) * random.integers(255, size=(60, 1, 1, 3))).astype(np.uint8),
        "observation.map": random.random((60, 2, 6, 7)) < 0.5,
        "observation.level": random.integers(10, size=60, dtype=np.uint8),
    }


def compare(sandbox, algorithm, kind, space, observed, frames=1, more=""):
    """Trains for a moment on a reward that favours different actions in different states, so that actions vary."""
    spaces = f"--set 'spaces.observation={space}' --set spaces.action={ACTIONS[kind]} --set frame_stack={frames}"
    small = "--set hidden=[16,16] --set batch_size=16 --set warmup_steps=60 --set utd=1 --set learning_rate=0.01"
    train = sandbox.start(f"train --algo {algorithm} {spaces} {small} {more} --steps 180 --listen 0 --out run")
    rows = [{name.removeprefix("observation."): column[row] for name, column in observed.items()} for row in range(60)]
    rows = [row.get("observation", row) for row in rows]
    signs = np.where(next(iter(observed.values())).reshape(60, -1)[:, 0] > 0, 1, -1)
    with covey.ActionStream(train.address) as stream:
        for row, sign in [*zip(rows, signs, strict=True)] * 3:
            if stream.running and (action := stream.reset(row)) is not None:
                stream.step(row, sign * (np.sum(action) - 2), terminated=True)
    train.exits_with(0)

    sandbox.succeed("export run --onnx policy.onnx")
    onnx.checker.check_model(sandbox.folder / "policy.onnx", full_check=True)
    history = np.maximum(np.arange(60)[:, None] + np.arange(1 - frames, 1), 0)
    inputs = {name: column[history] if frames > 1 else column for name, column in observed.items()}
    (exported,) = onnxruntime.InferenceSession(sandbox.folder / "policy.onnx").run(["action"], inputs)
    with covey.ActionStream(sandbox.start("serve run --listen 0").address) as stream:
        served = np.array([stream.reset(rows[0]), *(stream.step(row, 0) for row in rows[1:])])
    assert exported.dtype == served.dtype and len(np.unique(served, axis=0)) > 1
    np.testing.assert_allclose(exported, served, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("algorithm", "kind"), ALGORITHMS)
def test_every_algorithm_exports(sandbox, algorithm, kind):
    random = np.random.default_rng(0)
    if kind == "tabular":
        compare(sandbox, algorithm, kind, "{choices=2,shape=[3]}", {"observation": random.integers(2, size=(60, 3))})
    else:
        compare(sandbox, algorithm, kind, "{shape=[4]}", vectors(random))


@pytest.mark.parametrize(
    ("algorithm", "kind", "activation"),
    [("sac", "continuous", "gelu"), ("coop --set base.rule=cal", "continuous", "mish"), ("meanq", "discrete", "tanh")],
)
def test_images_choices_and_stacked_frames_are_encoded_inside_the_model(sandbox, algorithm, kind, activation):
    compare(
        sandbox,
        algorithm,
        kind,
        PARTS,
        parts(np.random.default_rng(0)),
        2,
        f"--set activation={activation} --set learning_rate=0.002",
    )
