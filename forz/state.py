"""Small JSON files that outlive a run. Each is replaced whole or not at all, and only its owner can read it.

Each has a version of its own, since a daemon refuses a file from a later one. A new key with a default needs
no new version: a release skips keys that it does not know.
"""

import contextlib
import dataclasses
import json
import os
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from forz.errors import ForzError, Rejected
from forz.protocol import payload
from forz.text import read_text, write_private

_MAX_BYTES = 16 * 2**20
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class File(Generic[T]):
    """One format: the file's name in its directory, and the dataclass that it holds."""

    name: str
    kind: type[T]
    version: int

    def exists(self, directory: Path) -> bool:
        return (directory / self.name).exists()

    def load(self, directory: Path) -> T:
        """The defaults, if there is no such file."""
        path = directory / self.name
        if not path.exists():
            return self.kind()
        with contextlib.suppress(OSError):  # the first release let others read it
            if path.stat().st_mode & 0o077:
                path.chmod(0o600)
        try:
            stored = json.loads(read_text(path, "state file", _MAX_BYTES))
            if stored["version"] > self.version:
                raise ForzError(
                    f"the state file {path} is from a later Forz (format {stored['version']}). Upgrade."
                )
            return payload.convert(self.kind, stored)
        except (ValueError, TypeError, KeyError, RecursionError, Rejected) as error:
            raise ForzError(
                f"the state file {path} is damaged ({error}). Restore it, or move it away."
            ) from None

    def save(self, directory: Path, state: T) -> None:
        path = directory / self.name
        temporary = path.with_suffix(".new")
        text = json.dumps({"version": self.version, **msgspec.to_builtins(state)}, indent=1)
        with contextlib.suppress(OSError, ValueError):
            if path.read_text() == text:
                return
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_private(temporary, text)
            temporary.replace(path)
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)  # or a power cut could bring the old file back
            finally:
                os.close(folder)
        except OSError as error:
            with contextlib.suppress(OSError):
                temporary.unlink()
            raise ForzError(f"cannot write the state file {path}: {error.strerror}.") from None

    def remove(self, directory: Path) -> None:
        (directory / self.name).unlink(missing_ok=True)
