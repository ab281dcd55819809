"""A daemon's state files, on a disk that may be full or read-only.

What cannot be written goes into a spare directory beside the daemon's socket, which is as a rule in memory. A
restart finds it there, and it is moved to its place when that is possible again. Only a reboot loses it.
"""

import contextlib
from pathlib import Path
from typing import Any, TypeVar

from forz.errors import ForzError
from forz.runtime.failures import Failures, Part
from forz.runtime.options import Options
from forz.state import File

T = TypeVar("T")


def _spare(options: Options) -> Path:
    return options.socket.with_name(f"{options.socket.name}.state")


def load(options: Options, file: File[T]) -> T:
    return file.load(_spare(options) if file.exists(_spare(options)) else options.state_dir)


class Disk:
    def __init__(self, options: Options, failures: Failures) -> None:
        self._options, self._failures = options, failures
        self._directory, self._spare = options.state_dir, _spare(options)
        self._unsaved: dict[File[Any], object] = {}

    def exists(self, file: File[Any]) -> bool:
        return file.exists(self._directory) or file.exists(self._spare)

    def load(self, file: File[T]) -> T:
        found = load(self._options, file)
        if file.exists(self._spare):
            self.save(file, found)
        return found

    def save(self, file: File[T], state: T) -> bool:
        """False if not even a restart would find it."""
        try:
            file.save(self._directory, state)
        except ForzError as error:
            if file not in self._unsaved:
                self._failures.counts[Part.DISK] += 1
            self._unsaved[file] = state
            self._failures.show(
                Part.DISK, f"{error} The router runs on, but a reboot would lose recent changes"
            )
            with contextlib.suppress(ForzError):
                file.save(self._spare, state)
                return True
            return False
        self._saved(file)
        return True

    def remove(self, file: File[Any]) -> None:
        try:
            file.remove(self._directory)
        except OSError:
            self.save(file, file.kind())
        else:
            self._saved(file)

    def retry(self) -> None:
        for file, state in list(self._unsaved.items()):
            self.save(file, state)

    def _saved(self, file: File[Any]) -> None:
        with contextlib.suppress(OSError):
            file.remove(self._spare)
            self._spare.rmdir()
        if self._unsaved.pop(file, None) is not None and not self._unsaved:
            self._failures.show(Part.DISK, "")
