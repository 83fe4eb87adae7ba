"""A user's own environment under Compose. It needs the gymnasium image, so tests/kubernetes runs it."""

import os

from compose import RECENT_COMPOSE, Cluster
from wheels import write_oven, write_wheel


def test_an_environments_file_and_its_requirements_need_no_image(sandbox):
    folder = sandbox.folder / "my code"
    folder.mkdir()
    write_wheel(folder)
    write_oven(folder, "--find-links .")
    cluster = Cluster(sandbox)
    cluster.up(
        RECENT_COMPOSE, IMAGE=os.environ["GYMNASIUM_IMAGE"], COVEY_ENV="my code/oven.py:Oven", COVEY_STEPS="3000"
    )
    assert cluster.exits_with(0).count("Successfully installed oven-walls-1\n") == 3
    # An oven that is heated at random gets below -2500.
    assert sandbox.summary("my: run")["eval_return_mean"] > -800
