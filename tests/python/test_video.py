"""Filming a trained policy."""

import ctypes.util

import imageio_ffmpeg
import numpy as np
import pytest
from conftest import needs


def frames(path):
    reader = imageio_ffmpeg.read_frames(str(path))
    width, height = next(reader)["size"]
    return np.stack([np.frombuffer(frame, np.uint8).reshape(height, width, 3) for frame in reader])


@pytest.mark.parametrize("name", ["-a video.mp4", "a.webm", "A.GIF"])
def test_a_video_has_a_frame_for_each_observation_of_the_episodes_that_were_scored(sandbox, name):
    sandbox.succeed("train --algo dqn --env CartPole-v1 --steps 1100 --lockstep --out run")
    returns = sandbox.json(f"eval run '--video={name}' --episodes 2")["returns"]
    film = frames(sandbox.folder / name)
    assert film.shape == (sum(returns) + 2, 400, 600, 3) and (film[0] != film[-1]).any()
    assert len(sandbox.json(f"eval run '--video={name}'")["returns"]) == 1


@needs("OSMesa", "libosmesa6", find=ctypes.util.find_library)
def test_mujoco_is_filmed_without_a_display(sandbox):
    sandbox.succeed("train --algo sac --env InvertedPendulum-v5 --steps 10 --out run")
    sandbox.succeed("eval run --video a.mp4", DISPLAY="")
    assert frames(sandbox.folder / "a.mp4")[0].std() > 10


def test_what_cannot_be_filmed_is_refused_and_an_older_file_is_kept(sandbox):
    (sandbox.folder / "a.mp4").write_text("older")
    sandbox.succeed("train --algo dqn --env puzzles:Cue-v0 --set env_kwargs.kind=discrete --steps 10 --out cue")
    sandbox.fail("eval cue --video a.mp4", 2, "nothing to film")
    sandbox.succeed("train --algo q-learning --env covey/WindyGrid-v0 --steps 10 --out grid")
    sandbox.fail("eval grid --video a.mp4", 2, "Gymnasium can render")
    sandbox.succeed("train --algo dqn --env CartPole-v1 --steps 10 --out pole")
    sandbox.fail("eval pole --video a.avi", 2, ".mp4, .webm or .gif")
    sandbox.fail("eval pole --video nowhere/a.mp4", 2, "cannot write the video")
    assert (sandbox.folder / "a.mp4").read_text() == "older" and not list(sandbox.folder.glob(".video*"))
