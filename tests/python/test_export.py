"""Exported policies give, in onnxruntime, the actions that covey serves."""

import json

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


def served_noise(count):
    """The normal draws of `covey serve` at seed 0: xoshiro256++ seeded by SplitMix64, then Box and Muller's formula."""
    mask = 2**64 - 1

    def stream(seed):
        state = []
        for _ in range(4):
            seed = (seed + 0x9E3779B97F4A7C15) & mask
            mixed = (seed ^ seed >> 30) * 0xBF58476D1CE4E5B9 & mask
            mixed = (mixed ^ mixed >> 27) * 0x94D049BB133111EB & mask
            state.append(mixed ^ mixed >> 31)
        a, b, c, d = state
        while True:
            total = (a + d) & mask
            yield ((total << 23 | total >> 41) + a) & mask
            a, b, c, d = a ^ b ^ d, a ^ b ^ c, (a ^ c ^ b << 17) & mask, b ^ d
            d = (d << 45 | d >> 19) & mask

    draws = stream(next(stream(0)) ^ 4)
    first, second = np.array([(next(draws) >> 11) / 2**53 for _ in range(2 * count)]).reshape(-1, 2).T
    return (np.sqrt(-2 * np.log(1 - first)) * np.cos(2 * np.pi * second)).astype(np.float32)


def scramble(path):
    """Gives a policy seeded weights under which its actions vary. Training through a stream would not repeat."""
    data, random = bytearray(path.read_bytes()), np.random.default_rng(0)
    start = 8 + int.from_bytes(data[:8], "little")
    for name, entry in sorted(json.loads(data[8:start]).items()):
        if name != "__metadata__":
            values = np.frombuffer(memoryview(data)[start:][slice(*entry["data_offsets"])], "<f4")
            values, noise = values.reshape(entry["shape"]), random.normal(size=entry["shape"])
            if name.endswith(".weight"):
                values[:] = (noise - noise.mean(axis=1, keepdims=True)) * np.sqrt(2 / values.shape[1])
            else:
                values[:] = 0.02 * noise + name.endswith((".gain", ".variance"))
    path.write_bytes(data)


def play(session, inputs):
    """The actions for the rows of `inputs`, which a model with memory takes as the steps of one episode."""
    widths = {given.name: given.shape[-1] for given in session.get_inputs()}
    if "state" not in widths:
        return session.run(["action"], inputs)[0]
    state, actions = np.zeros((1, widths["state"]), np.float32), []
    for row in range(60):
        step = {name: column[row : row + 1] for name, column in inputs.items()}
        action, state = session.run(["action", "next_state"], {**step, "state": state})
        actions.append(action[0])
    return np.array(actions)


def compare(sandbox, algorithm, kind, space, observed, frames=1, more=""):
    spaces = f"--set 'spaces.observation={space}' --set spaces.action={ACTIONS[kind]} --set frame_stack={frames}"
    small = "--set hidden=[16,16] --set batch_size=4 --set warmup_steps=0 --set utd=1"
    train = sandbox.start(f"train --algo {algorithm} {spaces} {small} {more} --steps 4 --listen 0 --out run")
    rows = [{name.removeprefix("observation."): column[row] for name, column in observed.items()} for row in range(60)]
    rows = [row.get("observation", row) for row in rows]
    with covey.ActionStream(train.address) as stream:
        for row in rows[:4]:
            if stream.running and stream.reset(row) is not None:
                stream.step(row, 1, terminated=True)
    train.exits_with(0)
    scramble(sandbox.folder / "run/policy.safetensors")

    sandbox.succeed("export run --onnx policy.onnx")
    onnx.checker.check_model(sandbox.folder / "policy.onnx", full_check=True)
    history = np.maximum(np.arange(60)[:, None] + np.arange(1 - frames, 1), 0)
    inputs = {name: column[history] if frames > 1 else column for name, column in observed.items()}
    session = onnxruntime.InferenceSession(sandbox.folder / "policy.onnx")
    for width in (given.shape[1] for given in session.get_inputs() if given.name == "noise"):
        inputs["noise"] = served_noise(60 * width).reshape(60, width)
    exported = play(session, inputs)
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
    "mix",
    [
        "c51 --set risk.measure=wang",
        "cr-dqn --set risk.measure=cvar --set ensemble.members=2",
        "cr-dqn --set head=non-crossing-softplus --set risk.measure=cpw",
        "iqn --set quantiles.fractions=learned --set dueling=true --set risk.measure=mean-semideviation",
        "spl-dqn --set quantiles.fractions=learned --set normalize_observations=true",
        "qr-dqn --set head=gaussian --set loss=gaussian --set risk.measure=cvar",
    ],
)
def test_every_head_and_risk_measure_exports(sandbox, mix):
    compare(sandbox, mix, "discrete", "{shape=[4]}", vectors(np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("algorithm", "kind", "activation"),
    [("sac", "continuous", "gelu"), ("coop --set base.rule=cal", "continuous", "mish"), ("meanq", "discrete", "tanh")],
)
def test_images_choices_and_stacked_frames_are_encoded_inside_the_model(sandbox, algorithm, kind, activation):
    compare(sandbox, algorithm, kind, PARTS, parts(np.random.default_rng(0)), 2, f"--set activation={activation}")
