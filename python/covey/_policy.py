"""Acting with a trained policy. The `covey` command computes each action, so it is the one that an evaluation plays."""

from __future__ import annotations

import contextlib
import json
import os
import struct
import subprocess
import threading
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey import _binary, _log
from covey._connection import CoveyError
from covey._fields import Field
from covey._layout import Layout
from covey._messages import v1

# `cli/src/commands/act.rs` describes the requests.
_HEADER = struct.Struct("<I?")

#: For each observation field, each row's latest frames, [rows, frames, shape...]. Any memory follows, [rows, size].
State = tuple[NDArray[Any], ...]


def load(run: str | os.PathLike[str], *, best: bool = False) -> Policy:
    """The policy in a run folder, a policy file or a checkpoint. `best` takes the run's best, and not its latest."""
    return Policy(run, best=best)


class Policy:
    """Call it on one observation for one action, or on a batch for an array of actions."""

    def __init__(self, run: str | os.PathLike[str], *, best: bool = False) -> None:
        self._arguments = ["act", *(["--best"] if best else []), "--", os.path.abspath(run)]
        self._lock = threading.Lock()
        self._server: _Server | None = _Server(self._arguments)
        description = self._description = self._server.description
        schema = description["schema"]
        lists = {key: [_field(field) for field in schema.get(key, [])] for key in ("observation", "action_parts")}
        self._layout = Layout(
            v1.Schema(**lists, action=_field(schema["action"]), action_mask=schema.get("action_mask"))
        )
        self._frame_stack: int = description["frame_stack"]
        self._state_bytes: int = description["state_bytes"]
        self._whole_dtype = None if description["action_dtype"] == "float32" else np.dtype(description["action_dtype"])
        row_bytes = self._frame_stack * sum(field.row_bytes for field in self._layout.observation) + self._state_bytes
        self._max_rows = max(1, description["max_bytes"] // row_bytes)
        self._state: State | None = None

    def __call__(self, observation: Any, *, mask: Any = None) -> Any:
        """With memory or `frame_stack` it remembers earlier observations, so call `reset` when an episode starts."""
        action, self._state = self.predict(observation, self._state, action_masks=mask)
        return action

    def reset(self) -> None:
        """Forgets the earlier observations."""
        self._state = None

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, State | None]:
        """As in Stable-Baselines3 and its contrib package: the action, and the state to pass with the next observation.

        The state holds the stacked frames and the memory, and is None for a policy that has neither. Unless it is
        `deterministic`, the policy explores as it did at the end of training.
        """
        layout = self._layout
        parts = self._parts(observation, action_masks)
        rows = _batch_size(layout.observed_fields, parts)
        pairs = zip(layout.observation, parts, strict=True)
        has_state = self._frame_stack > 1 or self._state_bytes > 0
        if rows is None and not has_state:
            state = None
            columns = [field.row(part) for field, part in pairs]
            if layout.has_masks:
                layout.check_masks(columns)
            actions = self._ask(1, columns, deterministic)
        else:
            newest = [field.array(part, rows).reshape(-1, 1, *field.shape) for field, part in pairs]
            if layout.has_masks:
                layout.check_masks([frame.tobytes() for frame in newest])
            actions, state = self._ask_in_pieces(self._advanced(newest, state, episode_start), deterministic)
            state = state if has_state else None

        action = layout.to_play(np.frombuffer(actions, layout.action.dtype), rows)
        return action if self._whole_dtype is None else action.astype(self._whole_dtype), state

    def close(self) -> None:
        """Ends the process that computes the actions. That also happens when the policy is no longer used."""
        self._server = None

    def __enter__(self) -> Policy:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _parts(self, observation: Any, mask: Any) -> list[Any]:
        if isinstance(observation, list) and observation and isinstance(observation[0], Mapping):
            each = map(self._layout.parts, observation, [None] * len(observation) if mask is None else mask)
            return [np.stack(part) for part in zip(*each, strict=True)]
        return self._layout.parts(observation, mask)

    def _advanced(self, newest: list[NDArray[Any]], state: State | None, episode_start: Any) -> State:
        """The state with the newest frames. An episode's first frame fills its stack, and its memory starts at zero."""
        rows = len(newest[0])
        stacks = [frame.repeat(self._frame_stack, axis=1) for frame in newest]
        memory = [np.zeros((rows, self._state_bytes // 4), np.float32)] if self._state_bytes else []
        if state is not None and (self._frame_stack > 1 or memory):
            if len(state[0]) != rows:
                raise ValueError(
                    f"the earlier frames are of {len(state[0])} environments, and these of {rows}; reset first"
                )
            goes_on = ~np.broadcast_to(np.asarray(False if episode_start is None else episode_start, bool), rows)
            for stack, earlier in zip(stacks, state, strict=False):
                stack[goes_on, :-1] = earlier[goes_on, 1:]
            if memory:
                memory[0][goes_on] = state[-1][goes_on]
        return (*stacks, *memory)

    def _ask_in_pieces(self, state: State, deterministic: bool) -> tuple[bytes, State]:
        """The column of actions, and the state with its memory moved on."""
        actions, memories = [], []
        for start in range(0, len(state[0]), self._max_rows):
            piece = [array[start : start + self._max_rows] for array in state]
            answer = self._ask(len(piece[0]), [array.tobytes() for array in piece], deterministic)
            action_bytes = len(piece[0]) * self._layout.action.row_bytes
            actions.append(answer[:action_bytes])
            memories.append(answer[action_bytes:])
        if self._state_bytes:
            state = (*state[:-1], np.frombuffer(b"".join(memories), np.float32).reshape(state[-1].shape))
        return b"".join(actions), state

    def _ask(self, rows: int, columns: list[bytes], deterministic: bool) -> bytes:
        with self._lock:
            # A forked process must not share its parent's pipes. After an interrupt, the next answer would be stale.
            server, self._server = self._server, None
            if server is None or server.owner != os.getpid():
                server = _Server(self._arguments)
                if server.description != self._description:
                    raise CoveyError("the policy's file has changed since it was loaded; load it again")
            request = b"".join([_HEADER.pack(rows, not deterministic), *columns])
            answer = server.ask(request, rows * (self._layout.action.row_bytes + self._state_bytes))
            self._server = server
            return answer


class _Server:
    """One `covey act` process."""

    def __init__(self, arguments: list[str]) -> None:
        self.owner = os.getpid()
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = self._process = _binary.start(arguments, {}, **streams)
        weakref.finalize(self, _end, process, self.owner)
        assert process.stdin is not None and process.stdout is not None
        self._input, self._output = process.stdin, process.stdout
        line = self._output.readline()
        if not line:
            raise self._failure()
        self.description: dict[str, Any] = json.loads(line)

    def ask(self, request: bytes, answer_bytes: int) -> bytes:
        with contextlib.suppress(BrokenPipeError):
            self._input.write(request)
            self._input.flush()
        answer = self._output.read(answer_bytes)
        if len(answer) < answer_bytes:
            raise self._failure()
        return answer

    def _failure(self) -> CoveyError:
        assert self._process.stderr is not None
        records = [record for record in map(_log.parse, self._process.stderr) if record and "status" in record]
        return CoveyError(records[-1]["message"] if records else f"covey ended with status {self._process.wait()}")


def _end(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:
        with contextlib.suppress(BrokenPipeError), process:
            process.kill()


def _field(description: dict[str, Any]) -> Any:
    return v1.Field(**{**description, "dtype": getattr(v1, f"DTYPE_{description['dtype'].upper()}")})


def _batch_size(fields: list[Field], parts: list[Any]) -> int | None:
    """None if this is one observation, and otherwise the length of the batch's extra first axis."""
    shapes = [np.shape(part) for part in parts]
    if all(len(shape) > len(field.shape) for field, shape in zip(fields, shapes, strict=False)):
        return int(shapes[0][0])
    return None
