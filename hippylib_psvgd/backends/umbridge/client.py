"""Requests to a UM-Bridge server, and what each kind of reply means.

The `umbridge` package's client hides the HTTP status, without which a busy gateway cannot be told
from a model that fails at one parameter.
"""

from __future__ import annotations

import json
import re
import threading
import time
from collections.abc import Callable
from typing import Any

from ...common import InputError

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 5.0
"""Seconds between attempts. They double: a hiccup costs little, and a restart is not flooded."""
PATIENCE_AT_FIRST = 2.0
"""A server that has never answered most likely has another address, which is best said soon."""
_SECONDS_TO_CONNECT = 20.0
_BUSY = (408, 429, 502, 503, 504)
"""A gateway's statuses, whatever text comes with them."""
_NOT_FINITE = re.compile(rb"(?<=[\[,\s])[-+]?(?:nan|inf|infinity)(?=\s*[,\]])", re.IGNORECASE)
"""JSON has no such numbers, so each server writes them as its language does."""
_WHOLE_OUTPUT = re.compile(rb'\s*\{\s*"output".*\}\s*', re.DOTALL)


class FailedSolve(ArithmeticError):
    """The server is there, and has no finite answer at this point."""


class _NoAnswer(Exception):
    """The request or its reply was lost on the way."""


class _InternalError(_NoAnswer):
    """Status 500, as from a model that raises, but also from some gateways."""


class Client:
    def __init__(self, url: str, patience: float) -> None:
        try:
            import requests
        except ImportError as error:
            raise ImportError("umbridge_model needs the package's `umbridge` extra.") from error
        self.url, self._patience, self._request = url.rstrip("/"), patience, requests.request
        self._has_answered = False
        self._solved: dict[str, Any] | None = None
        """The last Evaluate request that was answered."""
        self.abandoned = threading.Event()
        """Set to end the attempts of the requests that are now in flight."""

    def ask(self, path: str, key: str, body: dict[str, Any] | None = None) -> Any:
        """Return an entry of the reply to a request that solves nothing."""
        return self._persist(lambda: self._send(path, key, body))

    def solve(self, path: str, body: dict[str, Any], before: dict[str, Any] | None = None) -> Any:
        """Return a solve's output. If it is repeated, the Evaluate request `before` goes first."""
        is_repeat = False

        def send() -> Any:
            nonlocal is_repeat
            if is_repeat and before is not None:
                self._send("Evaluate", "output", before)
            is_repeat = True
            return self._send(path, "output", body)

        def attempt() -> Any:
            # The parameter is to blame only if it keeps failing while another one is solved.
            for _ in range(2):
                try:
                    return send()
                except _InternalError:
                    time.sleep(FIRST_PAUSE)
            if self._solved is not None:
                self._send("Evaluate", "output", self._solved)
            try:
                return send()
            except _InternalError as error:
                raise FailedSolve(f"{error}.") from None

        output = self._persist(attempt)
        if path == "Evaluate":
            self._solved = body
        return output

    def _persist(self, attempt: Callable[[], Any]) -> Any:
        pause, lost_at, abandoned = FIRST_PAUSE, None, self.abandoned
        while True:
            try:
                return attempt()
            except _NoAnswer as error:
                patience = self._patience
                if not self._has_answered:
                    patience = min(patience, PATIENCE_AT_FIRST)
                lost_at = lost_at or time.monotonic()
                left = lost_at + patience - time.monotonic()
                if left <= 0 or abandoned.wait(min(pause, left)):
                    raise ConnectionError(
                        f"no UM-Bridge server has answered at {self.url} for {patience:g} s "
                        f"({error})."
                    ) from error
            pause = min(2 * pause, LONGEST_PAUSE)

    def _send(self, path: str, key: str, body: dict[str, Any] | None) -> Any:
        method, url = "GET" if body is None else "POST", f"{self.url}/{path}"
        try:
            response = self._request(method, url, json=body, timeout=(_SECONDS_TO_CONNECT, None))
        except OSError as error:  # As all errors of `requests` are.
            raise _NoAnswer(type(error).__name__) from error
        status, reply = response.status_code, _dictionary(response.content)
        if status == 200 and key in reply:
            self._has_answered = True
            return reply[key]
        if status == 200 and _WHOLE_OUTPUT.fullmatch(response.content):
            raise InputError(f"{url} gave an output that is not JSON: {response.text[:200]!r}.")
        refusal = reply.get("error")
        if status in _BUSY:
            self._has_answered = True
        elif isinstance(refusal, dict) and {"type", "message"} <= refusal.keys():
            raise InputError(f"{url} refused a request: {refusal['type']}: {refusal['message']}")
        kind = _InternalError if status == 500 else _NoAnswer
        raise kind(f"the reply had status {status}, and was {response.text[:200]!r}")


def _dictionary(content: bytes) -> dict[str, Any]:
    def respelt(number: re.Match[bytes]) -> bytes:
        return b"-Infinity" if number[0].lower().startswith(b"-inf") else b"NaN"

    try:
        reply = json.loads(_NOT_FINITE.sub(respelt, content))
    except ValueError:
        return {}
    return reply if isinstance(reply, dict) else {}
