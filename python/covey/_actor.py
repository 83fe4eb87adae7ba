"""The fast way in: act on the run's parameters yourself, and write the steps to its shards."""

from __future__ import annotations

import contextlib
import json
import threading
import time
from typing import Any

import grpc
import numpy as np
from numpy.typing import NDArray

from covey._connection import Access, Connection, CoveyError, RunOver
from covey._messages import v1
from covey._segments import MESSAGE_BYTES
from covey._writer import Writer

_REPORT_EVERY_SECONDS = 1.0
_REACH_SECONDS = 2.0
# A real-time actor waits for replay only once this much is unsent.
_REAL_TIME_BYTES = 16 * MESSAGE_BYTES


class Actor(Writer):
    """A writer that is one of a run's actors. `step` waits while the learner is behind, unless `real_time`.

    It writes straight to the shards if they all answer, and otherwise through the learner.
    """

    def __init__(self, address: str, *, real_time: bool = False, access: Access | None = None) -> None:
        self._learner = Connection(address, access)
        self._joined = joined = self._learner.ask("Learner.Join", v1.JoinRequest())
        self._real_time = real_time
        if joined.table.HasField("rollouts"):
            leave = v1.PaceRequest(run=joined.run, actor=joined.actor, intent=v1.INTENT_LEAVE)
            with contextlib.closing(self._learner):
                self._learner.ask("Learner.Pace", leave)
            raise CoveyError("an on-policy run needs each action's log-probability; feed it with ActionStream")
        self._is_running = True
        self._env_steps = self._allowance = 0
        self._earned = 0.0
        self._returns: list[float] = []
        self._reported = time.monotonic()
        self._newest: tuple[tuple[int, int], bytes] | None = None
        self._decoded: dict[str, NDArray[np.float32]] = {}
        self._arrived = threading.Event()
        self._follower: threading.Thread | None = None

        self._direct = [Connection(shard, access) for shard in joined.shards]
        probes = [
            shard.start("Replay.GetStats", v1.GetStatsRequest(table=joined.run), _REACH_SECONDS)
            for shard in self._direct
        ]
        if probes and all(probe.exception() is None for probe in probes):
            super().__init__(joined.table, self._direct)
        else:
            super().__init__(joined.table, [self._learner] * joined.table.shards, "Learner.Write")
        self._wait_for_allowance()

    @property
    def running(self) -> bool:
        """False once the run has all of its steps."""
        return self._is_running

    @property
    def env_steps(self) -> int:
        """How many steps of the run come before the next one, for a warm-up or an exploration schedule."""
        return self._env_steps

    @property
    def settings(self) -> str:
        """The run's, in TOML."""
        return str(self._joined.settings)

    def parameters(self) -> dict[str, NDArray[np.float32]]:
        """The newest weights, by the names in docs/formats.md. They are pushed, so this waits only the first time."""
        if self._follower is None:
            self._follower = threading.Thread(target=self._follow, name="covey-parameters", daemon=True)
            self._follower.start()
        if not self._arrived.wait(self._learner.patience) or (newest := self._newest) is None:
            raise CoveyError(f"{self._learner.address}: no parameters came in {self._learner.patience} s")
        if newest[0] != self._version:
            self._version, self._decoded = newest[0], _tensors(newest[1])
        return self._decoded

    def reset(self, observation: Any, *, mask: Any = None) -> None:
        super().reset(observation, mask=mask)
        self._earned = 0.0

    def close(self) -> None:
        with self._sending:
            try:
                with contextlib.suppress(RunOver):
                    super().close()
                self._report(v1.INTENT_LEAVE)
            finally:
                self._is_running = False
                for connection in (self._learner, *self._direct):
                    connection.close()

    def _after_step(self, reward: float, ended: bool) -> None:
        self._earned += reward
        if ended:
            with self._recording:
                self._returns.append(self._earned)
        self._env_steps += 1
        self._allowance -= 1
        if self._unsent_bytes >= (_REAL_TIME_BYTES if self._real_time else MESSAGE_BYTES):
            self.flush()
        self._raise_failure()
        if not self._real_time:
            self._wait_for_allowance()

    def _wait_for_allowance(self) -> None:
        while self._is_running and self._allowance <= 0:
            self._report(v1.INTENT_UNSPECIFIED)

    def _in_background(self) -> None:
        # An allowance that sits unused holds up other actors.
        if self._real_time or time.monotonic() - self._reported >= _REPORT_EVERY_SECONDS:
            self._report(v1.INTENT_PAUSE)

    def _report(self, intent: int) -> None:
        with self._sending:
            if not self._is_running:
                return
            self.flush()
            with self._recording:
                returns, self._returns = self._returns, []
            request = v1.PaceRequest(
                run=self._joined.run,
                actor=self._joined.actor,
                envs=1,
                steps=self._acknowledged,
                version=v1.Version(start=self._version[0], number=self._version[1]),
                returns=returns,
                real_time=self._real_time,
                intent=intent,
            )
            answer = self._learner.ask("Learner.Pace", request)
            self._reported, self._allowance = time.monotonic(), answer.steps
            self._env_steps = answer.first_step if answer.steps else self._env_steps
            self._is_running = answer.state not in (v1.RUN_STATE_DONE, v1.RUN_STATE_FAILED)
            if answer.state == v1.RUN_STATE_FAILED:
                raise CoveyError(f"the run failed: {answer.reason}")

    def _send(self, request: Any) -> None:
        if not self._is_running:
            raise RunOver("the run is over, and takes no more steps")
        super()._send(request)

    def _follow(self) -> None:
        while self._is_running and not self._stop.is_set():
            try:
                parts: list[bytes] = []
                for chunk in self._learner.stream(
                    "Learner.WatchParameters", v1.WatchParametersRequest(run=self._joined.run)
                ):
                    parts = [*parts, chunk.data] if chunk.offset else [chunk.data]
                    if chunk.offset + len(parts[-1]) == chunk.total_bytes:
                        self._newest = (chunk.version.start, chunk.version.number), b"".join(parts)
                        self._arrived.set()
            # The next report says so if the learner stays away. A closed channel raises ValueError.
            except (grpc.RpcError, ValueError):
                time.sleep(0.25)


def _tensors(file: bytes) -> dict[str, NDArray[np.float32]]:
    """Reads safetensors: a length, a JSON header and the elements."""
    start = 8 + int.from_bytes(file[:8], "little")
    entries = {name: entry for name, entry in json.loads(file[8:start]).items() if name != "__metadata__"}
    data = memoryview(file)[start:]
    return {
        name: np.frombuffer(data[slice(*entry["data_offsets"])], "<f4").reshape(entry["shape"]).copy()
        for name, entry in entries.items()
    }
