"""Ctrl-C and SIGTERM: stop the work at once, but let the run save before the program hears of it."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

_INSIST_SECONDS = 2.0
"""A second Ctrl-C this long after the first breaks into the saving too. Launchers repeat a signal sooner."""


class Interrupts:
    """Holds both signals back, except where `allowed`, and on the way out hands them to the caller's handler.

    The exception that this raises in the caller carries `result`. Off the main thread no handler is touched.
    """

    def __init__(self) -> None:
        self.received: int | BaseException | None = None
        self.result: Any = None
        self._allowed = False
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
            self._previous = {
                number: handler
                for number, handler in handlers.items()
                if handler not in (None, signal.SIG_IGN)
            }
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        try:
            self._hand_on()
        except (KeyboardInterrupt, SystemExit) as stop:
            stop.result = self.result  # type: ignore[union-attr]
            raise

    def install(self) -> None:
        """Take the signals, also back from a library that has set handlers of its own, as Ray does."""
        for number in self._previous:
            signal.signal(number, self._receive)

    @contextmanager
    def allowed(self, allow: bool = True) -> Iterator[None]:
        """Let a signal raise KeyboardInterrupt within the block or, with `allow` false, only after it."""
        before, self._allowed = self._allowed, allow
        try:
            self.check()
            yield
        finally:
            self._allowed = before
        self.check()

    def check(self) -> None:
        """Raise a signal that was held back, or that the user's code swallowed."""
        if self._allowed and self.received is not None:
            raise KeyboardInterrupt

    def _receive(self, number: int, _: FrameType | None) -> None:
        if self.received is None:
            self.received, self._since = number, time.monotonic()
            self.check()
        elif number == signal.SIGINT and time.monotonic() - self._since > _INSIST_SECONDS:
            raise KeyboardInterrupt

    def _hand_on(self) -> None:
        if isinstance(self.received, BaseException):
            raise self.received
        if self.received is None:
            return
        handler = self._previous.get(self.received)
        if callable(handler):
            handler(self.received, None)
        else:
            # An exit rather than the default death, so that `finally` and `atexit` still clean up.
            raise SystemExit(128 + self.received)
