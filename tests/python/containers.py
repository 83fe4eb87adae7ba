"""Docker, and an image of the binary under test on a base that needs no registry."""

import fcntl
import functools
import hashlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from conftest import HANG_SECONDS, ROOT

BASE = "covey-test-base"
TOOLS = Path(sys.executable).parent


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=HANG_SECONDS, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def docker(*arguments):
    return run("docker", *arguments)


def inspect(container, template):
    return docker("inspect", "--format", "{{" + template + "}}", container)


def has_docker():
    return shutil.which("docker") and subprocess.run(["docker", "info"], capture_output=True).returncode == 0


needs_docker = pytest.mark.skipif(not has_docker(), reason="THE DEPLOYMENT WAS NOT TESTED: there is no Docker engine")


@functools.cache
def image():
    binary = Path(shutil.which("covey"))
    recipe = b"".join(path.read_bytes() for path in [binary, ROOT / "deploy/Dockerfile", ROOT / "deploy/image/build"])
    name = f"covey-test:{hashlib.sha256(recipe).hexdigest()[:12]}"
    with (
        open(Path(tempfile.gettempdir()) / "covey-test-image.lock", "w") as lock,
        tempfile.TemporaryDirectory() as scratch,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not docker("images", "--quiet", BASE):
            assert shutil.which("debootstrap"), (
                f"run as root with debootstrap, or: docker tag debian:bookworm-slim {BASE}"
            )
            # The first stage unpacks a shell, coreutils and libc, which is all that the plain image uses.
            run("debootstrap", "--variant=minbase", "--foreign", "bookworm", f"{scratch}/base")
            run(
                "tar",
                "-C",
                f"{scratch}/base",
                "--exclude=./var/*",
                "--exclude=./usr/share",
                "-cf",
                f"{scratch}/base.tar",
                ".",
            )
            docker("import", f"{scratch}/base.tar", BASE)
        if not docker("images", "--quiet", name):
            shutil.copytree(ROOT / "deploy", f"{scratch}/context/deploy")
            shutil.copy(binary, f"{scratch}/context/covey")
            bases = [f"--build-arg={argument}={BASE}" for argument in ["RUST_IMAGE", "BASE_IMAGE"]]
            file = f"--file={scratch}/context/deploy/Dockerfile"
            docker(
                "build",
                file,
                "--target=plain",
                *bases,
                "--build-arg=BINARY=covey",
                f"--tag={name}",
                f"{scratch}/context",
            )
    return name
