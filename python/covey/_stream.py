"""The simple way in: tell the server what happened, and get the next action."""

from __future__ import annotations

import contextlib
import queue
from typing import Any

import grpc
import numpy as np

from covey._connection import Access, Connection, RunOver
from covey._fields import ending
from covey._layout import Layout
from covey._messages import v1


class ActionStream:
    """Plays one environment for a learner, or for `covey serve`.

    An action is an int if it is one choice, and otherwise an array, or dicts and tuples of those. `mask` is an action
    mask that comes beside the observation. If the connection breaks, the stream is opened again and the episode goes
    on as a new one; steps that had not reached replay are lost.
    """

    def __init__(self, address: str, *, real_time: bool = False, access: Access | None = None) -> None:
        self._connection = Connection(address, access)
        self._layout = Layout(self._connection.ask("Policy.GetSchema", v1.GetSchemaRequest()))
        self._real_time = real_time
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._responses: Any = None
        self._is_in_episode = False
        self._is_running = True

    @property
    def running(self) -> bool:
        """False once the run has all of its steps."""
        return self._is_running

    def reset(self, observation: Any, *, mask: Any = None) -> Any:
        """Begins an episode, and gives its first action; None if the run is over."""
        return self._exchange(self._request(observation, mask, reset=True), ends=False)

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
    ) -> Any:
        """Tells what the last action led to, and gives the next; None after the episode's or the run's end.

        `played` is the action that was really taken, if it was another. `correction` says that a person chose it.
        """
        if self._is_running and not self._is_in_episode:
            raise ValueError("no episode is in progress; call reset() first")
        if correction and played is None:
            raise ValueError("a correction needs the person's action in played")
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
        return self._exchange(request, ends=bool(terminated or truncated))

    def close(self) -> None:
        """Returns when the steps so far are in replay."""
        self._is_running = False
        self._requests.put(None)
        with contextlib.suppress(grpc.RpcError):
            list(self._responses or ())
        self._connection.close()

    def __enter__(self) -> ActionStream:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, observation: Any, mask: Any, **more: Any) -> Any:
        rows = zip(self._layout.observation, self._layout.observed(observation, mask), strict=True)
        return v1.ActRequest(columns=[field.column(row) for field, row in rows], real_time=self._real_time, **more)

    def _exchange(self, request: Any, *, ends: bool) -> Any:
        if not self._is_running:
            raise RunOver("the run is over, or this stream was closed")
        response = self._connection.retry(lambda: self._attempt(request, ends))
        self._is_running = not response.done
        self._is_in_episode = bool(response.action)
        return self._layout.to_play(np.array(response.action)) if response.action else None

    def _attempt(self, request: Any, ends: bool) -> Any:
        if self._responses is None:
            if ends:
                return v1.ActResponse()
            request = v1.ActRequest(columns=request.columns, real_time=self._real_time)
            self._requests = queue.SimpleQueue()
            self._responses = self._connection.stream("Policy.Act", iter(self._requests.get, None))
        self._requests.put(request)
        try:
            return next(self._responses, v1.ActResponse(done=True))
        except BaseException:
            # After Ctrl-C too, since the next answer on this stream would be a stale one.
            self._requests.put(None)
            self._responses = None
            raise
