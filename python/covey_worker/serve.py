"""Answering covey's requests. actor/src/env/host.rs is the other end.

The first request is JSON that says what to make, and is answered with JSON that describes it. Each later one holds u32s
(operation, count, that many copies' numbers) and then i64 seeds or a column of actions. A reset is answered with each
copy's observation, and a step as `replies.py` says. A request for rewards names no copies, and holds two columns of
goals. The other requests hold nothing.
"""

from __future__ import annotations

import json
import random
import struct
from typing import Any

import numpy as np

from covey_worker.copies import Copies
from covey_worker.game import Game
from covey_worker.goals import goal_rewards
from covey_worker.info import InfoSums
from covey_worker.lifetime import Lifetime
from covey_worker.make import Maker, time_limit
from covey_worker.pipe import Pipe
from covey_worker.spaces import Spaces
from covey_worker.vector import Vector, vector_size
from covey_worker.video import film
from covey_worker.wrapping import is_game, is_vector, warnings_about

_RESET, _STEP, _REWARD, _FINISH, _INFO, _GLOBAL_GENERATORS = range(6)
_NO_SEED = -1


def serve(pipe: Pipe, first_request: bytes, lifetime: Lifetime) -> None:
    wanted = json.loads(first_request)
    first, make = _first_copy(wanted, lifetime)
    spaces = Spaces(first, wanted)
    sums = InfoSums()
    copies: Game | Vector | Copies
    size, limit = None, time_limit(first)
    if is_game(first):
        copies = Game(first, spaces, sums, wanted["max_episode_steps"])
        size, limit = len(first.possible_agents), wanted["max_episode_steps"] or None
        spaces.notes.append(f"its {size} agents share one policy. A step is one agent's, and each actor plays one game")
    elif is_vector(first):
        copies, size = Vector(first, spaces, sums), vector_size(first)
    else:
        copies = Copies(first, make, spaces, sums)
    # Only an observation can show whether masks come with it.
    if spaces.masks.is_on is None:
        copies.reset((0,), [0])
    traits = {
        "warnings": [*warnings_about(first), *spaces.warnings, *spaces.masks.warnings],
        "notes": [*spaces.notes, *spaces.masks.notes],
        "is_atari": make.is_atari,
        "action_dtype": spaces.actions.whole_dtype,
        "vector_size": size,
        "has_agents": is_game(first),
    }
    description = {"schema": spaces.schema(), "time_limit": limit, "traits": traits}
    pipe.answer(json.dumps(description).encode())

    while request := pipe.receive():
        operation, count = struct.unpack_from("<II", request)
        numbers = struct.unpack_from(f"<{count}I", request, 8)
        rest = request[8 + 4 * count :]
        if operation == _STEP:
            pipe.answer(copies.step(numbers, rest))
        elif operation == _RESET:
            seeds = [None if seed == _NO_SEED else seed for (seed,) in struct.iter_unpack("<q", rest)]
            pipe.answer(copies.reset(numbers, seeds))
        elif operation == _REWARD:
            pipe.answer(goal_rewards(first, spaces.leaves, rest))
        elif operation == _INFO:
            pipe.answer(sums.take())
        elif operation == _GLOBAL_GENERATORS:
            pipe.answer(repr((random.getstate(), np.random.get_state())).encode())
        elif operation == _FINISH:
            if wanted["video"] is not None:
                first.finish()
            pipe.answer(b"")


def _first_copy(wanted: dict[str, Any], lifetime: Lifetime) -> tuple[Any, Maker]:
    if wanted["video"] is not None:
        return film(wanted, lifetime)
    make = Maker(wanted, lifetime)
    return make(), make
