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
from covey._fields import Field, Layout
from covey._messages import v1

# `cli/src/commands/act.rs` describes the requests.
_HEADER = struct.Struct("<I?")

#: For each observation field, the latest frames of each row: [rows, frames, shape...].
Frames = tuple[NDArray[Any], ...]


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
        fields = [_field(field) for field in schema["observation"]]
        self._layout = Layout(v1.Schema(observation=fields, action=_field(schema["action"])))
        self._frame_stack: int = description["frame_stack"]
        action = self._layout.action
        self._action_dtype = action.dtype if action.is_choice else np.dtype(description["action_dtype"])
        row_bytes = self._frame_stack * sum(field.row_bytes for field in self._layout.observation)
        self._max_rows = max(1, description["max_bytes"] // row_bytes)
        self._frames: Frames | None = None

    def __call__(self, observation: Any) -> Any:
        """With `frame_stack` it remembers earlier observations, so call `reset` when an episode starts."""
        action, self._frames = self.predict(observation, self._frames)
        return action

    def reset(self) -> None:
        """Forgets the earlier observations."""
        self._frames = None

    def predict(
        self, observation: Any, state: Frames | None = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Frames | None]:
        """As in Stable-Baselines3: the action, and the state to pass with the next observation.

        The state holds the stacked frames, and is None for a policy that has none. Unless it is `deterministic`, the
        policy explores as it did at the end of training.
        """
        fields = self._layout.observation
        parts = [observation] if self._layout.is_plain else self._parts(observation)
        rows = _batch_size(fields, parts)
        if self._frame_stack == 1 and rows is None:
            state = None
            columns = [field.row(part) for field, part in zip(fields, parts, strict=True)]
            actions = self._ask(1, columns, deterministic)
        else:
            newest = [
                field.array(part, rows).reshape(-1, 1, *field.shape) for field, part in zip(fields, parts, strict=True)
            ]
            frames = self._stack(newest, state, episode_start)
            state = frames if self._frame_stack > 1 else None
            actions = self._ask_in_pieces(frames, deterministic)

        action = self._layout.action
        if rows is None and action.is_choice:
            return int.from_bytes(actions, "little", signed=True), state
        shape = action.shape if rows is None else (rows, *action.shape)
        return np.frombuffer(actions, action.dtype).astype(self._action_dtype).reshape(shape), state

    def close(self) -> None:
        """Ends the process that computes the actions. That also happens when the policy is no longer used."""
        self._server = None

    def __enter__(self) -> Policy:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _parts(self, observation: Any) -> list[Any]:
        if isinstance(observation, list) and observation and isinstance(observation[0], Mapping):
            return [np.stack(part) for part in zip(*map(self._layout.parts, observation), strict=True)]
        return self._layout.parts(observation)

    def _stack(self, newest: list[NDArray[Any]], state: Frames | None, episode_start: Any) -> Frames:
        """An episode's first frame fills its stack."""
        filled = [frame.repeat(self._frame_stack, axis=1) for frame in newest]
        if state is None or self._frame_stack == 1:
            return tuple(filled)
        rows = len(newest[0])
        if len(state[0]) != rows:
            raise ValueError(
                f"the earlier frames are of {len(state[0])} environments, and these of {rows}; reset first"
            )
        goes_on = ~np.broadcast_to(np.asarray(False if episode_start is None else episode_start, bool), rows)
        for stack, earlier in zip(filled, state, strict=True):
            stack[goes_on, :-1] = earlier[goes_on, 1:]
        return tuple(filled)

    def _ask_in_pieces(self, frames: Frames, deterministic: bool) -> bytes:
        answers = []
        for start in range(0, len(frames[0]), self._max_rows):
            piece = [stack[start : start + self._max_rows] for stack in frames]
            answers.append(self._ask(len(piece[0]), [stack.tobytes() for stack in piece], deterministic))
        return b"".join(answers)

    def _ask(self, rows: int, columns: list[bytes], deterministic: bool) -> bytes:
        with self._lock:
            # A forked process must not share its parent's pipes. After an interrupt, the next answer would be stale.
            server, self._server = self._server, None
            if server is None or server.owner != os.getpid():
                server = _Server(self._arguments)
                if server.description != self._description:
                    raise CoveyError("the policy's file has changed since it was loaded; load it again")
            answer = server.ask(
                b"".join([_HEADER.pack(rows, not deterministic), *columns]), rows * self._layout.action.row_bytes
            )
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
    if all(len(shape) > len(field.shape) for field, shape in zip(fields, shapes, strict=True)):
        return int(shapes[0][0])
    return None
