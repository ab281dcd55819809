"""A process's log on stderr, which never makes the process wait.

A pipe, a socket or a terminal can stop taking lines, so a thread writes to those. When too many lines are
waiting, new ones are dropped and counted.
"""

import atexit
import contextlib
import logging
import os
import select
import stat
import threading
import time
from collections import deque

MAX_WAITING = 2**20
_STDERR, _STUCK_AFTER, _LAST_WORDS = 2, 3.0, 1.0


class Stderr(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.dropped = 0
        self._waiting: deque[bytes] = deque()
        self._bytes, self._told, self._progress = 0, 0, 0.0
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None

    @property
    def is_stuck(self) -> bool:
        return bool(self._waiting) and time.monotonic() - self._progress > _STUCK_AFTER

    def emit(self, record: logging.LogRecord) -> None:
        self.write(self.format(record))

    def write(self, text: str) -> None:
        line = text.encode(errors="backslashreplace") + b"\n"
        if self._thread is None and _is_a_file():
            self._put(line)
            return
        with self._changed:
            if self._bytes + len(line) > MAX_WAITING:
                self.dropped += 1
                return
            self._progress = self._progress if self._waiting else time.monotonic()
            self._waiting.append(line)
            self._bytes += len(line)
            self._changed.notify_all()
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="log", daemon=True)
                self._thread.start()
                atexit.register(self.flush)

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting or self.is_stuck, _LAST_WORDS)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
            self._put(self._waiting[0])
            with self._changed:
                self._bytes -= len(self._waiting.popleft())
                self._progress = time.monotonic()
                self._changed.notify_all()
            if not self._waiting and (count := self.dropped - self._told):
                self._told += count
                logging.getLogger("forz").warning("%d lines were dropped while the log was stuck", count)

    def _put(self, line: bytes) -> None:
        while line:
            try:
                line = line[os.write(_STDERR, line) :]
            except BlockingIOError:
                select.select([], [_STDERR], [])
            except OSError:  # its disk is full, or its reader has gone
                self.dropped, self._told = self.dropped + 1, self._told + 1
                return


def _is_a_file() -> bool:
    with contextlib.suppress(OSError):
        return stat.S_ISREG(os.fstat(_STDERR).st_mode)
    return False


stderr = Stderr()


def set_up(name: str, level: int | str) -> None:
    logging.basicConfig(
        format=f"%(asctime)s {name} %(levelname)s %(message)s", level=logging.WARNING, handlers=[stderr]
    )
    logging.captureWarnings(True)
    logging.getLogger("forz").setLevel(level)
