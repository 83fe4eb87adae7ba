"""The `cuda` image, in a container that is given no GPU. tests/gpu-image builds it and runs this."""

import json
import os
import subprocess

import pytest

# As the Kubernetes manifests run it.
RESTRICTED = ["--rm", "--network=none", "--read-only", "--tmpfs=/tmp", "--cap-drop=ALL"]
BRIEF = "train --algo sac --env Hopper-v5 --steps 120 --set warmup_steps=100 --set eval.episodes=1 --out /tmp/run"


def in_container(command, *options):
    line = ["docker", "run", *RESTRICTED, *options, os.environ["GPU_IMAGE"], *command.split()]
    return subprocess.run(line, capture_output=True, text=True, timeout=600)


def test_the_binary_loads_libtorchs_cuda_libraries_from_the_image():
    ended = in_container("--version", "--env=LD_DEBUG=libs")
    loaded = [line.split()[-1] for line in ended.stderr.splitlines() if "calling init:" in line]
    assert ended.returncode == 0
    for library in ["libtorch_cuda.so", "libc10_cuda.so", "libcudart.so", "libcublas.so", "libcurand.so"]:
        assert any(path.startswith("/opt/libtorch/") and library in path for path in loaded), library


def test_it_learns_on_libtorchs_cpu_device():
    run = (
        "train --algo sac --env gymnasium:Pendulum-v1 --device libtorch --steps 6000 --set eval.every=0 --out /tmp/run"
    )
    script = f"covey {run} >/dev/null && cat /tmp/run/summary.json"
    line = ["docker", "run", *RESTRICTED, "--entrypoint=sh", os.environ["GPU_IMAGE"], "-c", script]
    ended = subprocess.run(line, capture_output=True, text=True, timeout=600)
    assert "computing on libtorch" in ended.stderr
    # An untrained policy gets about -1200.
    assert json.loads(ended.stdout)["eval_return_mean"] > -300


@pytest.mark.parametrize(
    ("device", "remedy"), [("libtorch-cuda:0", "docker run --gpus all"), ("cuda:0", "use --device libtorch-cuda:0")]
)
def test_asking_for_the_absent_gpu_gives_the_remedy(device, remedy):
    ended = in_container(BRIEF, f"--env=COVEY_DEVICE={device}")
    assert ended.returncode == 2 and remedy in ended.stderr and "panicked" not in ended.stderr


def test_auto_falls_back_to_the_cpu_and_the_benchmark_says_that_there_is_no_gpu():
    ended = in_container(f"{BRIEF} --device auto")
    assert ended.returncode == 0 and "computing on cpu" in ended.stderr
    ended = in_container("bench device")
    assert ended.returncode == 2 and "there is no GPU" in ended.stderr
