"""Calling a covey process: tokens, TLS and retries."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import grpc

from covey._messages import POOL, v1

T = TypeVar("T")

_CALL_SECONDS = 60.0
_TRANSIENT = {grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED}
# gRPC reports a stream that a proxy has cut with one of these codes, which a server may send too, and these words.
_CUT_CODES = {grpc.StatusCode.INTERNAL, grpc.StatusCode.UNKNOWN}
_CUT_WORDS = ("RST_STREAM", "Stream removed")
_TOO_LARGE_FOR_PROXY = "http2 header with status: 413"
_OPTIONS = [
    ("grpc.max_receive_message_length", 256 << 20),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    # In newer releases of gRPC, this and not the line above limits the wait for a ping's answer.
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.enable_http_proxy", 0),
]


class CoveyError(Exception):
    """A server refused a call, or stayed out of reach."""


class RunOver(CoveyError):
    """The run has all of its steps."""


@dataclass(frozen=True, kw_only=True)
class Access:
    """How to reach covey. With `tls_ca`, the path of a PEM file, calls go over TLS."""

    # The default is the variable COVEY_TOKEN, or else COVEY_WRITER_TOKEN.
    token: str | None = field(default=None, repr=False)
    tls_ca: str | os.PathLike[str] | None = None
    tls_cert: str | os.PathLike[str] | None = None
    tls_key: str | os.PathLike[str] | None = None
    # Seconds for which a server may stay out of reach.
    patience: float = 120.0


def is_transient(error: grpc.RpcError) -> bool:
    details = error.details() or ""
    was_cut = error.code() in _CUT_CODES and any(words in details for words in _CUT_WORDS)
    return error.code() in _TRANSIENT or (was_cut and _TOO_LARGE_FOR_PROXY not in details)


class Connection:
    def __init__(self, address: str, access: Access | None) -> None:
        access = access or Access()
        host, _, port = address.rpartition(":")
        if not host or "/" in host or not port.isdigit():
            raise ValueError(f"{address!r} is not an address; write HOST:PORT, such as 127.0.0.1:7070")
        token = (access.token or os.environ.get("COVEY_TOKEN") or os.environ.get("COVEY_WRITER_TOKEN") or "").strip()
        if not (token.isascii() and token.isprintable()) or " " in token:
            raise ValueError("a token must be one word of printable ASCII")
        if (access.tls_cert is None) != (access.tls_key is None) or (access.tls_cert and not access.tls_ca):
            raise ValueError("a client certificate needs tls_cert, tls_key and tls_ca together")
        if access.tls_ca:
            pem = [
                Path(path).read_bytes() if path else None for path in (access.tls_ca, access.tls_key, access.tls_cert)
            ]
            self._channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(*pem), _OPTIONS)
        else:
            self._channel = grpc.insecure_channel(address, _OPTIONS)
        self.address = address
        self.patience = access.patience
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._methods: dict[str, Any] = {}

    def start(self, method: str, request: Any, seconds: float = _CALL_SECONDS) -> Any:
        """A future of one try at a method, such as "Replay.Write"."""
        return self._method(method).future(request, timeout=seconds, metadata=self._metadata)

    def call(self, method: str, request: Any, seconds: float = _CALL_SECONDS) -> Any:
        """One try."""
        return self._method(method)(request, timeout=seconds, metadata=self._metadata)

    def stream(self, method: str, requests: Any) -> Any:
        return self._method(method)(requests, metadata=self._metadata)

    def ask(self, method: str, request: Any) -> Any:
        return self.retry(lambda: self.call(method, request))

    def retry(self, attempt: Callable[[], T], also: grpc.StatusCode | None = None, deadline: float | None = None) -> T:
        """Repeats `attempt` while the server is out of reach, or answers with `also`."""
        pauses = self.pauses(deadline)
        while True:
            try:
                return attempt()
            except grpc.RpcError as error:
                if not is_transient(error) and error.code() != also:
                    raise self.refusal(error) from None
                if not next(pauses, False):
                    raise CoveyError(f"{self.address}: no answer for {self.patience} s ({error.details()})") from None

    def pauses(self, deadline: float | None = None) -> Iterator[bool]:
        """Sleeps for longer each time, until patience has run out. A sleep past `deadline` is a `TimeoutError`."""
        patience_ends = time.monotonic() + self.patience
        pause = 0.01
        while time.monotonic() < patience_ends:
            seconds = pause * (0.5 + random.SystemRandom().random())
            if deadline is not None and time.monotonic() + seconds >= deadline:
                raise TimeoutError
            time.sleep(seconds)
            pause = min(2 * pause, 0.5)
            yield True

    def refusal(self, error: grpc.RpcError) -> CoveyError:
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return CoveyError(f"{self.address}: another kind of server listens there")
        if _TOO_LARGE_FOR_PROXY in (error.details() or ""):
            return CoveyError(
                f"{self.address}: a proxy refuses a message this large; in nginx, set client_max_body_size 0"
            )
        return CoveyError(f"{self.address}: {error.details()}")

    def close(self) -> None:
        self._channel.close()

    def _method(self, name: str) -> Any:
        if name not in self._methods:
            method = POOL.FindMethodByName(f"covey.v1.{name}")
            kind = "_".join(
                "stream" if many else "unary" for many in (method.client_streaming, method.server_streaming)
            )
            self._methods[name] = getattr(self._channel, kind)(
                f"/covey.v1.{name.replace('.', '/')}",
                request_serializer=getattr(v1, method.input_type.name).SerializeToString,
                response_deserializer=getattr(v1, method.output_type.name).FromString,
            )
        return self._methods[name]
