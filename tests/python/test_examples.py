"""The documented clients. All but the arm's use nothing but stubs generated from the .proto files."""

import os
import statistics
import subprocess
import sys

from conftest import HANG_SECONDS, ROOT, needs

PROTOS = [f"covey/v1/{name}.proto" for name in ["experience", "replay", "learner", "policy", "results"]]


def output_of(*command, **options):
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, timeout=HANG_SECONDS, **options
    ).stdout


def protoc(*arguments):
    output_of(sys.executable, "-m", "grpc_tools.protoc", "-I", ROOT / "proto", *arguments, *PROTOS)


def test_the_python_example_trains_cart_pole(sandbox):
    protoc(f"--python_out={sandbox.folder}", f"--grpc_python_out={sandbox.folder}")
    train = sandbox.start(f"train --config {ROOT}/examples/cart_pole.toml --listen 0 --out run")
    client = [sys.executable, ROOT / "examples/stream_client.py", train.address]
    returns = [float(line) for line in output_of(*client, env={**os.environ, "PYTHONPATH": sandbox.folder}).split()]
    train.exits_with(0)

    summary = sandbox.summary()
    assert (summary["env_steps"], summary["updates"], summary["eval_return_mean"]) == (30_000, 14_500, None)
    assert statistics.mean(returns[:20]) < 50
    assert sandbox.json("eval run --env CartPole-v1 --episodes 50")["eval_return_mean"] >= 400
    sandbox.fail("eval run", 2, "--env")
    sandbox.fail("eval run --env Acrobot-v1", 1, "other spaces")


@needs("grpc_cpp_plugin", "g++ make pkg-config libgrpc++-dev libprotobuf-dev protobuf-compiler-grpc")
def test_the_cpp_example_learns_from_the_parameters_that_it_is_sent(sandbox):
    example = ROOT / "examples/segment_client"
    output_of("make", "-C", example, f"BUILD={sandbox.folder}")
    shards = ",".join(sandbox.shards(2))
    learner = sandbox.start(f"learner --config {example}/walk.toml --replay {shards} --listen 0 --out run")
    returns = [float(line) for line in output_of(sandbox.folder / "client", learner.address).split()]
    learner.exits_with(0)
    # Walking straight to the middle costs about 2.5, and a random walk about 10.
    assert statistics.mean(returns[:10]) < -6 and statistics.mean(returns[-30:]) > -4.5
    assert sandbox.summary()["replay_stored"] == [1500, 1500]


def test_the_arm_is_played_in_real_time_from_a_safe_start_and_its_corrections_are_kept(sandbox):
    example = ROOT / "examples/arm"
    assert "10 successes" in output_of(sys.executable, example / "demonstrate.py", sandbox.folder / "demos.npz")
    train = sandbox.start(f"train --config {example}/arm.toml --dataset demos.npz --steps 2000 --listen 0 --out run")
    client = [sys.executable, example / "play.py", train.address, "--speed", "10"]
    lines = output_of(*client, env={**os.environ, "PYTHONPATH": ROOT / "python"}).splitlines()
    train.exits_with(0)

    summary = sandbox.summary()
    steps, corrections = (sum(int(line.split()[word]) for line in lines) for word in (2, 6))
    # The client may have played a few steps more by the time that it heard of the end.
    assert summary["algo"] == "rlpd" and 0 < summary["corrections"] <= corrections
    assert corrections - summary["corrections"] <= steps - summary["env_steps"]
    assert sum(line.startswith("placed") for line in lines) > len(lines) / 2
    assert any(line.get("correction_share") for line in sandbox.metrics())


def test_the_packages_descriptors_are_those_of_the_proto_files(tmp_path):
    protoc(f"--descriptor_set_out={tmp_path}/now")
    assert (tmp_path / "now").read_bytes() == (ROOT / "python/covey/descriptors.bin").read_bytes()
