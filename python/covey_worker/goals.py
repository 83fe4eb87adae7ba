"""Rewards for goals that were swapped in afterwards."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from covey_worker.arrays import Leaf
from covey_worker.errors import EnvError
from covey_worker.wrapping import attribute


def goal_rewards(env: Any, leaves: list[Leaf], columns: bytes) -> bytes:
    """An f64 for each row of a column of achieved goals and one of desired ones; nothing if it cannot tell."""
    compute = _reward_function(env)
    if compute is None:
        return b""
    goal = next(leaf for leaf in leaves if leaf.path == ("achieved_goal",))
    achieved, desired = np.frombuffer(bytearray(columns), goal.dtype).reshape(2, -1, *goal.shape)
    # Gymnasium's own take whole batches. One that was written for single goals fails on them, or gives one number.
    with contextlib.suppress(Exception):
        rewards = np.asarray(compute(achieved, desired, np.full(len(achieved), {})), "<f8")
        if rewards.shape in ((len(achieved),), (len(achieved), 1)):
            return rewards.tobytes()
    results = [compute(one, other, {}) for one, other in zip(achieved, desired, strict=True)]
    if any(np.size(result) != 1 or np.asarray(result).dtype.kind not in "biuf" for result in results):
        raise EnvError(f"compute_reward() returned {results[0]!r:.100} for one goal, which is not a number")
    return np.asarray(results, "<f8").tobytes()


def _reward_function(env: Any) -> Callable[..., Any] | None:
    compute: Callable[..., Any] | None = attribute(env, "compute_reward")
    if compute is None and (call := attribute(env, "call")) and hasattr(env, "num_envs"):
        return lambda *arguments: call("compute_reward", *arguments)[0]
    return compute
