"""What a step led to, as the bytes that `actor/src/env/host.rs` reads.

Each copy's part of a reply is a byte of flags. Unless it has NO_STEP, an f64 reward and the observation follow. If it
has BEGAN, the first observation of the copy's next episode comes last.
"""

from __future__ import annotations

import struct
from typing import Any

from covey_worker.arrays import as_array
from covey_worker.errors import EnvError
from covey_worker.info import InfoSums, success

TERMINATED, TRUNCATED, LOST_LIFE, IS_JUDGED, SUCCEEDED, NO_STEP, BEGAN, HAS_INFO = (1 << bit for bit in range(8))
# These are the whole reply for an agent that is not playing.
MAY_YET_JOIN, OUT_OF_THIS_GAME = NO_STEP | TRUNCATED, NO_STEP | TERMINATED
_OUTCOME = struct.Struct("<Bd")


def outcome(sums: InfoSums, reward: Any, terminated: Any, truncated: Any, info: Any, flags: int = 0) -> bytes:
    """The flags and the reward of one step, whose `info` is added to the sums."""
    flags |= TERMINATED * bool(terminated) | TRUNCATED * bool(truncated)
    if isinstance(info, dict) and info:
        sums.add(info)
        flags |= HAS_INFO * bool(sums.sums)
        if (succeeded := success(info)) is not None:
            flags |= IS_JUDGED | SUCCEEDED * succeeded
    return _OUTCOME.pack(flags, _number(reward))


def _number(reward: Any) -> float:
    if isinstance(reward, (float, int)):
        return float(reward)
    array = as_array(reward)
    if array.size == 1 and array.dtype.kind in "biuf":
        return float(array.item())
    problem = f"step() returned the reward {reward!r:.100}, which is not a number"
    if array.size > 1:
        weights = [1.0] * min(array.size, 10)
        wrapper = f'{{name = "mo_gymnasium.wrappers:LinearReward", weight = {weights}}}'
        problem += f". Weigh its parts in a wrapper. For MO-Gymnasium, set wrappers = [{wrapper}]"
    raise EnvError(problem)
