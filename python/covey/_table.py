"""Replay on its own, for a learner that is not covey's."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import grpc
import numpy as np
from numpy.typing import ArrayLike, NDArray

from covey._connection import Access, Connection, CoveyError, is_transient
from covey._fields import DTYPES
from covey._layout import Layout
from covey._messages import v1
from covey._spaces import schema_of
from covey._writer import Writer

_KEY_ROW_BITS = np.uint64(48)
# A shard that gave no rows to a draw has its mass asked for again after this long.
_STALE_SECONDS = 0.1
_BRIEF_SECONDS = 5.0


@dataclass(frozen=True)
class Batch:
    """Sampled rows. A row's target is reward + discount * value(next_observation)."""

    # An array or, if the observation has parts, a dict of arrays by dotted name.
    observation: Any
    # An array, or the dicts and tuples of an action with parts.
    action: Any
    reward: NDArray[np.float32]
    discount: NDArray[np.float32]
    next_observation: Any
    # For `Table.update_priorities`.
    key: NDArray[np.uint64]
    # Importance weights, of which the largest is 1.
    weight: NDArray[np.float32]


class Table:
    """A table over one or more `covey replay` processes. Every process that opens it gives the same arguments.

    A space is a `Box`, a `Discrete` or one of Gymnasium's; or a dict or tuple of them.
    With a `priority_exponent`, rows are drawn by priority.
    """

    def __init__(
        self,
        shards: str | Sequence[str],
        name: str,
        *,
        observation: Any,
        action: Any,
        capacity: int = 1_000_000,
        n_step: int = 1,
        gamma: float = 0.99,
        frame_stack: int = 1,
        priority_exponent: float | None = None,
        seed: int | None = None,
        access: Access | None = None,
    ) -> None:
        addresses = shards.split(",") if isinstance(shards, str) else shards
        self._shards = [Connection(address.strip(), access) for address in addresses]
        if not self._shards:
            raise ValueError("a table needs at least one shard")
        self._spec = v1.TableSpec(
            name=name,
            schema=schema_of(observation, action),
            capacity=capacity,
            shards=len(self._shards),
            n_step=n_step,
            gamma=gamma,
            frame_stack=frame_stack,
            uniform=v1.Uniform() if priority_exponent is None else None,
            prioritized=None if priority_exponent is None else v1.Prioritized(channels=1, exponent=priority_exponent),
        )
        self._layout = Layout(self._spec.schema)
        self._random = np.random.default_rng(seed)
        # Creating is idempotent, so it also serves to ask for a shard's counts, and mends one that has restarted.
        self._creations = [v1.CreateTableRequest(spec=self._spec, shard=index) for index in range(len(self._shards))]
        self._stats = [
            shard.ask("Replay.CreateTable", request)
            for shard, request in zip(self._shards, self._creations, strict=True)
        ]
        self._heard = [0.0] * len(self._shards)
        self._asking: dict[int, Any] = {}

    def writer(self) -> Writer:
        return Writer(self._spec, self._shards)

    def size(self) -> int:
        """The rows that can be sampled now, on the shards that answer."""
        self._refresh(wait=True)
        return sum(stats.sampleable for stats in self._stats)

    def sample(self, rows: int, *, beta: float = 0.4) -> Batch:
        """Draws with replacement, as from one table. Waits for a first row, but not for a shard that is down."""
        if rows < 1 or not 0 <= beta <= 1:
            raise ValueError(f"rows is {rows} and beta is {beta}; rows must be at least 1, and beta 0 to 1")
        pauses = self._shards[0].pauses()
        self._refresh(wait=not all(self._heard))
        while (batch := self._draw(rows, beta)) is None:
            if not next(pauses, False):
                raise CoveyError(f"table {self._spec.name!r} had no row to give for {self._shards[0].patience} s")
            self._refresh(wait=True)
        return batch

    def update_priorities(self, keys: ArrayLike, priorities: ArrayLike) -> None:
        """Takes errors without the exponent. Those for evicted rows, or for a shard that is down, are dropped."""
        rows, values = np.asarray(keys, np.uint64).ravel(), np.asarray(priorities, np.float32).ravel()
        if len(rows) != len(values) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"there are {len(rows)} keys; give as many priorities, each finite and not negative")
        calls = {}
        for index in np.flatnonzero([stats.sampleable for stats in self._stats]).tolist():
            own = rows >> _KEY_ROW_BITS == index
            update = v1.PriorityUpdate(
                keys=rows[own].tolist(), priorities=values[own].tolist(), largest=values.max(initial=0)
            )
            calls[index] = v1.UpdatePrioritiesRequest(table=self._spec.name, updates=[update])
        for index, stats in self._call_each("Replay.UpdatePriorities", calls).items():
            self._hear(index, stats)

    def drop(self) -> None:
        """Frees the table on every shard."""
        for shard in self._shards:
            shard.ask("Replay.DropTable", v1.DropTableRequest(table=self._spec.name))

    def _draw(self, rows: int, beta: float) -> Batch | None:
        masses = np.array([sum(stats.mass) for stats in self._stats])
        if not masses.any():
            return None
        shares = masses / masses.sum()
        seed = int(self._random.integers(1 << 62))
        requests = {
            index: v1.SampleRequest(table=self._spec.name, draws=[v1.Draw(rows=count)], seed=seed + index)
            for index, count in enumerate(self._random.multinomial(rows, shares).tolist())
            if count
        }
        replies = self._call_each("Replay.Sample", requests)
        if len(replies) < len(requests):
            return None
        parts: list[dict[str, NDArray[Any]]] = []
        for index, reply in replies.items():
            self._hear(index, reply.stats)
            parts.append(
                {one.name: np.frombuffer(one.data, DTYPES[one.dtype]).reshape(one.shape) for one in reply.columns}
            )
            # The chance that each row really had, even if the shares were out of date.
            parts[-1]["mass"] = parts[-1]["mass"] * np.float64(shares[index] / reply.stats.mass[0])
        return self._batch({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, beta)

    def _batch(self, columns: dict[str, NDArray[Any]], beta: float) -> Batch:
        def observed(prefix: str) -> Any:
            parts = {
                field.name.removeprefix("observation."): columns[prefix + field.name]
                for field in self._layout.observation
            }
            return parts["observation"] if self._layout.is_plain else parts

        chance = columns["mass"]
        weight = (chance.min() / chance) ** (beta if self._spec.HasField("prioritized") else 0)
        reward, discount, key = (columns[name] for name in ("reward", "discount", "key"))
        action = self._layout.to_play(columns["action"], len(key))
        return Batch(observed(""), action, reward, discount, observed("next_"), key, weight.astype(np.float32))

    def _call_each(self, method: str, requests: dict[int, Any]) -> dict[int, Any]:
        """The replies of the shards that gave one. A lone call is cheaper without a future."""
        futures = {
            index: self._shards[index].start(method, request)
            for index, request in requests.items()
            if len(requests) > 1
        }
        replies = {}
        for index, request in requests.items():
            try:
                replies[index] = futures[index].result() if futures else self._shards[index].call(method, request)
            except grpc.RpcError as error:
                self._miss(index, error)
        return replies

    def _refresh(self, *, wait: bool) -> None:
        for index, shard in enumerate(self._shards):
            if wait or (index not in self._asking and time.monotonic() - self._heard[index] > _STALE_SECONDS):
                self._asking[index] = shard.start("Replay.CreateTable", self._creations[index], _BRIEF_SECONDS)
        for index in [index for index, future in self._asking.items() if wait or future.done()]:
            try:
                self._hear(index, self._asking.pop(index).result())
            except grpc.RpcError as error:
                self._miss(index, error)

    def _hear(self, index: int, stats: Any) -> None:
        known = self._stats[index]
        if stats.incarnation != known.incarnation or stats.revision >= known.revision:
            self._stats[index] = stats
        self._heard[index] = time.monotonic()

    def _miss(self, index: int, error: grpc.RpcError) -> None:
        if not is_transient(error) and error.code() not in (
            grpc.StatusCode.NOT_FOUND,
            grpc.StatusCode.FAILED_PRECONDITION,
        ):
            raise self._shards[index].refusal(error) from None
        self._hear(index, v1.TableStats())
