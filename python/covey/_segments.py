"""Packing steps into the protocol's segments."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covey._layout import Layout
from covey._messages import v1

MESSAGE_BYTES = 2 << 20


@dataclass
class Segment:
    episode: int
    first_step: int
    shard: int
    # For each observation, a row of each field.
    observations: list[list[bytes]]
    actions: list[bytes] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    is_correction: list[bool] = field(default_factory=list)
    ending: int = v1.ENDING_CONTINUES
    version: tuple[int, int] = (0, 0)


def pack(layout: Layout, segments: list[Segment]) -> Any:
    observations = zip(*(rows for segment in segments for rows in segment.observations), strict=True)
    rewards = np.array([reward for segment in segments for reward in segment.rewards], np.float32)
    return v1.Segments(
        episode=[segment.episode for segment in segments],
        first_step=[segment.first_step for segment in segments],
        steps=[len(segment.actions) for segment in segments],
        ending=[segment.ending for segment in segments],
        version_start=[segment.version[0] for segment in segments],
        version_number=[segment.version[1] for segment in segments],
        corrections=np.flatnonzero([flag for segment in segments for flag in segment.is_correction]).tolist(),
        columns=[
            *(part.column(b"".join(rows)) for part, rows in zip(layout.observation, observations, strict=True)),
            layout.action.column(b"".join(row for segment in segments for row in segment.actions)),
            layout.reward.column(rewards.tobytes()),
        ],
    )


class Transitions:
    """Checked arrays with a row for each step. A row that starts where the last one led goes on with its episode."""

    def __init__(
        self,
        layout: Layout,
        observed: tuple[Any, Any],
        masks: tuple[Any, Any],
        actions: Any,
        rewards: Any,
        ends: tuple[Any, Any],
        corrections: Any,
    ) -> None:
        self._layout = layout
        self._rows = rows = len(rewards)
        self._before, self._after = (
            [
                part.array(value, rows)
                for part, value in zip(layout.observation, layout.parts(values, mask), strict=True)
            ]
            for values, mask in zip(observed, masks, strict=True)
        )
        self._actions, self._rewards = layout.played(actions, rows), layout.reward.array(rewards, rows)
        self._terminated, truncated = _flags("terminated", ends[0], rows), _flags("truncated", ends[1], rows)
        self._is_correction = _flags("corrections", corrections, rows)
        if layout.has_masks:
            layout.check_masks([part.tobytes() for part in self._before], self._actions.tobytes())
            layout.check_masks([part[~self._terminated].tobytes() for part in self._after])
        self._is_last = self._terminated | truncated
        self._is_last[-1:] = True
        for before, after in zip(self._before, self._after, strict=True):
            self._is_last[:-1] |= (before[1:] != after[:-1]).any(axis=tuple(range(1, before.ndim)))
        self.episodes = int(self._is_last.sum())

    def messages(self, first_episode: int, shards: int) -> Iterator[tuple[Any, bool]]:
        """Each with whether the next may go to another shard."""
        step_bytes = 2 * sum(part.row_bytes for part in self._layout.observation) + self._layout.action.row_bytes + 24
        most = max(1, min(MESSAGE_BYTES // step_bytes, self._rows // (16 * shards) + 1))
        episode_ends = np.flatnonzero(self._is_last) + 1
        episode_starts = np.concatenate([[0], episode_ends[:-1]])
        start = 0
        while start < self._rows:
            first, last = np.searchsorted(episode_ends, [start, start + most], side="right")
            ends = episode_ends[first:last] if last > first else np.array([start + most])
            starts, episodes = np.concatenate([[start], ends[:-1]]), first + np.arange(len(ends))
            cut = np.where(self._is_last[ends - 1], v1.ENDING_TRUNCATED, v1.ENDING_CONTINUES)
            message = v1.Segments(
                episode=(first_episode + episodes).tolist(),
                first_step=(starts - episode_starts[episodes]).tolist(),
                steps=(ends - starts).tolist(),
                ending=np.where(self._terminated[ends - 1], v1.ENDING_TERMINATED, cut).tolist(),
                corrections=np.flatnonzero(self._is_correction[start : ends[-1]]).tolist(),
                columns=self._columns(start, ends),
            )
            start = int(ends[-1])
            yield message, bool(self._is_last[start - 1])

    def _columns(self, start: int, ends: NDArray[Any]) -> list[Any]:
        layout, rows = self._layout, slice(start, ends[-1])
        observations = [
            part.column(np.insert(before[rows], ends - start, after[ends - 1], axis=0).tobytes())
            for part, before, after in zip(layout.observation, self._before, self._after, strict=True)
        ]
        return [
            *observations,
            layout.action.column(self._actions[rows].tobytes()),
            layout.reward.column(self._rewards[rows].tobytes()),
        ]


def _flags(name: str, values: Any, rows: int) -> NDArray[np.bool_]:
    flags = np.zeros(rows, bool) if values is None else np.asarray(values)
    if flags.size != rows or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} has shape {flags.shape} and dtype {flags.dtype}; expected {rows} bools")
    return flags.reshape(rows).astype(bool)
