"""The simple way in: tell the server what happened, and get the next action."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from covey._act_call import ActCall
from covey._connection import Access, Connection, CoveyError, RunOver
from covey._fields import ending
from covey._layout import Layout
from covey._messages import v1

_MAX_TIMEOUT_SECONDS = 86_400


class ActionStream:
    """Plays one environment for a learner, or for `covey serve`.

    An action is an int if it is one choice, and otherwise an array, or dicts and tuples of those. `mask` is an action
    mask that comes beside the observation. If the connection breaks, the stream is opened again and the episode goes
    on as a new one; steps that had not reached replay are lost.

    With a `timeout` in seconds, `reset` and `step` raise `TimeoutError` if the action does not come in time. The
    episode goes on: play an action of your own, and give it to the next `step` as `played`.
    """

    def __init__(self, address: str, *, real_time: bool = False, access: Access | None = None) -> None:
        self._connection = Connection(address, access)
        self._layout = Layout(self._connection.ask("Policy.GetSchema", v1.GetSchemaRequest()))
        self._real_time = real_time
        self._call: ActCall | None = None
        # When the deadlines that have been missed in a row began.
        self._late_since: float | None = None
        self._is_in_episode = False
        self._is_running = True

    @property
    def running(self) -> bool:
        """False once the run has all of its steps."""
        return self._is_running

    def reset(self, observation: Any, *, mask: Any = None, timeout: float | None = None) -> Any:
        """Begins an episode, and gives its first action; None if the run is over."""
        return self._exchange(self._request(observation, mask, reset=True), ends=False, timeout=timeout)

    def step(
        self,
        observation: Any,
        reward: Any,
        terminated: Any = False,
        truncated: Any = False,
        *,
        played: Any = None,
        correction: bool = False,
        mask: Any = None,
        timeout: float | None = None,
    ) -> Any:
        """Tells what the last action led to, and gives the next; None after the episode's or the run's end.

        `played` is the action that was really taken, if it was another. `correction` says that a person chose it.
        """
        if self._is_running and not self._is_in_episode:
            raise ValueError("no episode is in progress; call reset() first")
        if correction and played is None:
            raise ValueError("a correction needs the person's action in played")
        if self._is_running and self._late_since is not None and played is None:
            raise ValueError("the last action did not come in time, so give the one that was taken in played")
        numbers = () if played is None else self._layout.played(played).ravel().tolist()
        mask = self._layout.needing_no_mask(mask) if terminated else mask
        request = self._request(
            observation,
            mask,
            reward=self._layout.earned(reward),
            ending=ending(terminated, truncated),
            played=numbers,
            correction=bool(correction),
        )
        return self._exchange(request, ends=bool(terminated or truncated), timeout=timeout)

    def close(self) -> None:
        """Returns when the steps so far are in replay."""
        self._is_running = False
        if self._call is not None:
            self._call.finish()
        self._connection.close()

    def __enter__(self) -> ActionStream:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, observation: Any, mask: Any, **more: Any) -> Any:
        rows = zip(self._layout.observation, self._layout.observed(observation, mask), strict=True)
        return v1.ActRequest(columns=[field.column(row) for field, row in rows], real_time=self._real_time, **more)

    def _exchange(self, request: Any, *, ends: bool, timeout: float | None) -> Any:
        if not self._is_running:
            raise RunOver("the run is over, or this stream was closed")
        check_timeout(timeout)
        deadline = None if timeout is None else time.monotonic() + timeout
        try:
            response = self._connection.retry(lambda: self._attempt(request, ends, deadline), deadline=deadline)
        except TimeoutError:
            return self._miss_deadline(ends, timeout)
        self._late_since = None
        self._is_running = not response.done
        self._is_in_episode = bool(response.action)
        return self._layout.to_play(np.array(response.action)) if response.action else None

    def _miss_deadline(self, ends: bool, timeout: float | None) -> None:
        """Raises `TimeoutError`, unless the episode has ended and so needs no action."""
        self._is_in_episode = not ends
        self._late_since = self._late_since or time.monotonic()
        address = self._connection.address
        if time.monotonic() - self._late_since > self._connection.patience:
            raise CoveyError(f"{address}: no answer has come in time for {self._connection.patience} s") from None
        if not ends:
            raise TimeoutError(f"{address}: no action came within {timeout} s") from None

    def _attempt(self, request: Any, ends: bool, deadline: float | None) -> Any:
        if self._call is None:
            if ends:
                return v1.ActResponse()
            request = v1.ActRequest(columns=request.columns, real_time=self._real_time)
            self._call = ActCall(self._connection)
        try:
            return self._call.exchange(request, deadline)
        except TimeoutError:
            raise
        except BaseException:
            # After Ctrl-C too, since the caller may not know whether its step was sent.
            self._call.hang_up()
            self._call = None
            raise


def check_timeout(timeout: float | None) -> None:
    if timeout is not None and not 0 < timeout <= _MAX_TIMEOUT_SECONDS:
        raise ValueError(f"timeout is {timeout}; it must be above 0 and at most {_MAX_TIMEOUT_SECONDS} seconds")
