"""Docker, and an image of the binary under test on a base that needs no registry."""

import fcntl
import functools
import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from conftest import HANG_SECONDS, ROOT, needs

BASE = "covey-test-base"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=HANG_SECONDS, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def docker(*arguments):
    return run("docker", *arguments)


def inspect(container, template):
    return docker("inspect", "--format", "{{" + template + "}}", container)


@functools.cache
def has_docker():
    return shutil.which("docker") and subprocess.run(["docker", "info"], capture_output=True).returncode == 0


needs_docker = pytest.mark.skipif(not has_docker(), reason="THE DEPLOYMENT WAS NOT TESTED: there is no Docker engine")


def can_have_base(debootstrap):
    return (has_docker() and docker("images", "--quiet", BASE)) or shutil.which(debootstrap)


needs_base = needs("debootstrap", "debootstrap", find=can_have_base)


def make_base(scratch):
    assert shutil.which("debootstrap"), f"run as root with debootstrap, or: docker tag debian:bookworm-slim {BASE}"
    # The first stage unpacks a shell, coreutils, util-linux and libc, which is all that the plain image uses.
    run("debootstrap", "--variant=minbase", "--foreign", "bookworm", scratch / "base")
    run("tar", "-C", scratch / "base", "--exclude=./var/*", "--exclude=./usr/share", "-cf", scratch / "base.tar", ".")
    docker("import", scratch / "base.tar", BASE)


def build(name, binary, context):
    """Builds the plain image as the manual says, around a binary that lies where cargo leaves it."""
    shutil.copytree(ROOT / "deploy", context / "deploy")
    shutil.copy(ROOT / ".dockerignore", context)
    (context / "target/release").mkdir(parents=True)
    shutil.copy(binary, context / "target/release/covey")
    arguments = [f"RUST_IMAGE={BASE}", f"BASE_IMAGE={BASE}", "BINARY=target/release/covey"]
    options = [f"--build-arg={argument}" for argument in arguments]
    docker("build", f"--file={context}/deploy/Dockerfile", "--target=plain", *options, f"--tag={name}", context)


@functools.cache
def image():
    binary = Path(shutil.which("covey"))
    recipe = [binary, ROOT / ".dockerignore", ROOT / "deploy/Dockerfile", *sorted((ROOT / "deploy/image").iterdir())]
    name = f"covey-test:{hashlib.sha256(b''.join(path.read_bytes() for path in recipe)).hexdigest()[:12]}"
    with (
        open(Path(tempfile.gettempdir()) / "covey-test-image.lock", "w") as lock,
        tempfile.TemporaryDirectory() as scratch,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not docker("images", "--quiet", BASE):
            make_base(Path(scratch))
        if not docker("images", "--quiet", name):
            build(name, binary, Path(scratch) / "context")
    return name
