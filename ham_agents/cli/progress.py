"""The library's log records, on standard error. A command that ends quickly shows no progress."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator

from ham_agents.cli.terminal import say

LOGGERS = ("ham_env", "ham_agents")
QUIET_SECONDS = 2.0


class _DelayedHandler(logging.Handler):
    """Until `start`, it shows only warnings, and keeps the latest record of progress."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._started = False
        self._latest: logging.LogRecord | None = None
        self._shown: dict[object, float] = {}  # by kind of message: solvers log every step
        self._guard = threading.Lock()

    def emit(self, record: logging.LogRecord) -> None:
        with self._guard:
            if record.levelno > logging.INFO:
                say(self.format(record))
            elif not self._started:
                self._latest = record
            elif record.created > self._shown.get(record.msg, 0.0) + QUIET_SECONDS:
                self._shown[record.msg] = record.created
                say(self.format(record))

    def start(self) -> None:
        """The latest record says what is running now, and the next one may be a long time coming."""
        with self._guard:
            self._started = True
            if self._latest:
                say(self.format(self._latest))


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    handler = _DelayedHandler()
    timer = threading.Timer(QUIET_SECONDS, handler.start)
    with contextlib.ExitStack() as cleanup:
        for logger in map(logging.getLogger, LOGGERS):
            cleanup.callback(logger.setLevel, logger.level)
            cleanup.callback(logger.removeHandler, handler)
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
        timer.start()
        cleanup.callback(timer.join)
        cleanup.callback(timer.cancel)
        yield
