"""The key file, which is read again whenever it changes."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from forz.errors import ForzError
from forz.protocol.keys import Keyring, parse_keys
from forz.runtime.journal import Journal
from forz.text import read_text

_MAX_BYTES = 2**14


def read_keys(path: Path) -> Keyring:
    with contextlib.suppress(OSError):  # reading it says what is wrong
        if not path.exists():
            raise ForzError(
                f"there is no key file {path}. Make one with 'forz keygen {path}' and copy it to every "
                "element, or check --key-file."
            )
    return parse_keys(read_text(path, "key file", _MAX_BYTES), f"the key file {path}")


class KeyFile:
    def __init__(self, path: Path, journal: Journal) -> None:
        self._path, self._journal = path, journal
        self.on_change: Callable[[], None] = lambda: None
        self._stamp = self._stat()
        self.keyring = self._read()

    def refresh(self) -> None:
        """A broken file, perhaps only half written, changes nothing."""
        stamp = self._stat()
        if stamp == self._stamp or not (stamp is None or self._path.is_file()):
            return
        self._stamp = stamp
        try:
            keyring = self._read()
        except ForzError as error:
            self._journal.warn("keys", f"keeping the current keys: {error}")
            return
        if keyring.fingerprints() == self.keyring.fingerprints():
            return
        self.keyring = keyring
        signing, *others = keyring.fingerprints()
        self._journal.note(
            "keys", f"signing with key {signing}; also accepting: {', '.join(others) or 'none'}"
        )
        self.on_change()

    def _stat(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns, status.st_mode

    def _read(self) -> Keyring:
        keyring = read_keys(self._path)
        if self._stamp and self._stamp[2] & 0o077:
            self._journal.warn(
                "keys", f"others can read the key file {self._path}. Run: chmod 600 {self._path}"
            )
        return keyring
