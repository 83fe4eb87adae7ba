"""One open call of `Policy.Act`, whose answers can be waited for with a deadline."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from typing import Any

import grpc

from covey._connection import Connection
from covey._messages import v1


class ActCall:
    def __init__(self, connection: Connection) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._responses = connection.stream("Policy.Act", iter(self._requests.get, None))
        self._unanswered = 0
        # gRPC has no deadline for one message of a stream, so from the first deadline on a thread reads into this.
        self._arrivals: queue.SimpleQueue[Any] | None = None

    def exchange(self, request: Any, deadline: float | None) -> Any:
        """The answer to this request. Late answers to earlier ones are passed over.

        After a `TimeoutError` the call is still good. `deadline` is a time of `time.monotonic`.
        """
        self._requests.put(request)
        self._unanswered += 1
        while True:
            response = self._next_response(deadline)
            self._unanswered -= 1
            if response.done or not self._unanswered:
                return response

    def hang_up(self) -> None:
        self._requests.put(None)

    def finish(self) -> None:
        """Hangs up, and waits until the server has too."""
        self.hang_up()
        with contextlib.suppress(grpc.RpcError):
            if self._arrivals is None:
                list(self._responses)
            else:
                self._responses.code()

    def _next_response(self, deadline: float | None) -> Any:
        if self._arrivals is None:
            if deadline is None:
                return next(self._responses, v1.ActResponse(done=True))
            self._arrivals = queue.SimpleQueue()
            threading.Thread(target=self._read, args=(self._arrivals,), name="covey-actions", daemon=True).start()
        try:
            arrival = self._arrivals.get(timeout=None if deadline is None else max(deadline - time.monotonic(), 0))
        except queue.Empty:
            raise TimeoutError from None
        if isinstance(arrival, grpc.RpcError):
            raise arrival
        return arrival

    def _read(self, arrivals: queue.SimpleQueue[Any]) -> None:
        try:
            for response in self._responses:
                arrivals.put(response)
            arrivals.put(v1.ActResponse(done=True))
        except grpc.RpcError as error:
            arrivals.put(error)
