"""Sending steps to shards exactly once, many to a message."""

from __future__ import annotations

import atexit
import collections
import secrets
import threading
from collections.abc import Sequence
from typing import Any, TypeVar

import grpc

from covey._connection import Connection, CoveyError
from covey._fields import ending
from covey._layout import Layout
from covey._messages import v1
from covey._segments import MESSAGE_BYTES, Segment, Transitions, pack

Self = TypeVar("Self", bound="Writer")

_SEND_EVERY_SECONDS = 0.1


class Writer:
    """Records one environment's steps. Get one from `Table.writer()`.

    Steps are sent in the background, and again until they are acknowledged. A bad value raises at once and
    records nothing. Use a writer from one thread.
    """

    def __init__(self, spec: Any, shards: Sequence[Connection], method: str = "Replay.Write") -> None:
        self._table, self._layout, self._shards, self._method = spec.name, Layout(spec.schema), shards, method
        self._id = secrets.randbits(64) | 1
        self._sequences = [0] * len(shards)
        self._turn = secrets.randbelow(len(shards))
        self._episodes = 0
        self._version = (0, 0)
        self._step_bytes = sum(field.row_bytes for field in (*self._layout.observation, self._layout.action)) + 4
        # Guards the three below. It is never held during a call.
        self._recording = threading.Lock()
        self._open: Segment | None = None
        self._closed: list[Segment] = []
        self._unsent_bytes = 0
        # Guards the rest, and is held during calls.
        self._sending = threading.RLock()
        self._unacknowledged: collections.deque[Any] = collections.deque()
        self._acknowledged = 0
        self._failure: CoveyError | None = None
        self._stop = threading.Event()
        threading.Thread(target=self._send_for_ever, name="covey-writer", daemon=True).start()
        atexit.register(self.close)

    @property
    def steps_acknowledged(self) -> int:
        return self._acknowledged

    def reset(self, observation: Any, *, mask: Any = None) -> None:
        """Begins an episode. One that had not ended is truncated. `mask` is an action mask beside the observation."""
        first = self._layout.observed(observation, mask)
        if self._layout.has_masks:
            self._layout.check_masks(first)
        with self._recording:
            self._end_episode(v1.ENDING_TRUNCATED)
            self._episodes += 1
            self._open = Segment(self._episodes, 0, self._next_shard(), [first])

    def step(
        self,
        action: Any,
        observation: Any,
        reward: Any,
        terminated: Any = False,
        truncated: Any = False,
        *,
        mask: Any = None,
        correction: bool = False,
    ) -> None:
        """Records an action, and then what `env.step(action)` gave. `correction` says that a person chose it."""
        layout = self._layout
        played, earned = layout.played_row(action), layout.earned(reward)
        seen = layout.observed(observation, layout.needing_no_mask(mask) if terminated else mask)
        with self._recording:
            if (segment := self._open) is None:
                raise ValueError("no episode is in progress; call reset() first")
            if layout.has_masks:
                layout.check_masks(segment.observations[-1], played)
                if not terminated:
                    layout.check_masks(seen)
            if not segment.actions:
                segment.version = self._version
            segment.observations.append(seen)
            segment.actions.append(played)
            segment.rewards.append(earned)
            segment.is_correction.append(bool(correction))
            self._unsent_bytes += self._step_bytes
            if terminated or truncated:
                self._end_episode(ending(terminated, truncated))
        self._after_step(earned, bool(terminated or truncated))

    def write(
        self,
        observations: Any,
        actions: Any,
        rewards: Any,
        next_observations: Any,
        terminated: Any,
        truncated: Any = None,
        *,
        masks: Any = None,
        next_masks: Any = None,
        corrections: Any = None,
    ) -> None:
        """Stores arrays with a row for each step, and returns when shards have them. If any is bad, none is sent."""
        observed = (observations, next_observations)
        rows = Transitions(
            self._layout, observed, (masks, next_masks), actions, rewards, (terminated, truncated), corrections
        )
        first_episode, shard = self._episodes + 1, self._next_shard()
        self._episodes += rows.episodes
        for segments, may_move in rows.messages(first_episode, len(self._shards)):
            with self._sending:
                self._enqueue(shard, segments)
                self.flush()
            shard = self._next_shard() if may_move else shard

    def flush(self) -> None:
        """Returns when every step so far is acknowledged. After an error they are kept, and it may be called again."""
        with self._sending:
            self._failure = None
            segments = self._take_segments()
            for shard in sorted({segment.shard for segment in segments}):
                self._enqueue(shard, pack(self._layout, [segment for segment in segments if segment.shard == shard]))
            while self._unacknowledged:
                self._send(self._unacknowledged[0])
                self._acknowledged += sum(self._unacknowledged.popleft().segments.steps)

    def close(self) -> None:
        atexit.unregister(self.close)
        self._stop.set()
        with self._recording:
            self._end_episode(v1.ENDING_TRUNCATED)
        self.flush()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _after_step(self, reward: float, ended: bool) -> None:
        if self._unsent_bytes >= MESSAGE_BYTES:
            self.flush()
        self._raise_failure()

    def _in_background(self) -> None:
        self.flush()

    def _raise_failure(self) -> None:
        if (failure := self._failure) is not None:
            self._failure = None
            raise failure

    def _send_for_ever(self) -> None:
        while not self._stop.wait(_SEND_EVERY_SECONDS):
            try:
                with self._sending:
                    if self._failure is None and not self._stop.is_set():
                        self._in_background()
            except CoveyError as error:
                self._failure = error

    def _next_shard(self) -> int:
        self._turn += 1
        return self._turn % len(self._shards)

    def _end_episode(self, how: int) -> None:
        if self._open is not None and self._open.actions:
            self._open.ending = how
            self._closed.append(self._open)
        self._open = None

    def _take_segments(self) -> list[Segment]:
        with self._recording:
            taken, self._closed, self._unsent_bytes = self._closed, [], 0
            if (last := self._open) is not None and last.actions:
                self._open = Segment(
                    last.episode, last.first_step + len(last.actions), last.shard, last.observations[-1:]
                )
                taken.append(last)
        return taken

    def _enqueue(self, shard: int, segments: Any) -> None:
        self._sequences[shard] += 1
        self._unacknowledged.append(
            v1.WriteRequest(
                table=self._table, writer=self._id, sequence=self._sequences[shard], segments=segments, shard=shard
            )
        )

    def _send(self, request: Any) -> None:
        shard = self._shards[request.shard]
        # A shard that has restarted lacks the table until its owner creates it again.
        shard.retry(lambda: shard.call(self._method, request), also=grpc.StatusCode.NOT_FOUND)
