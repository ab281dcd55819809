"""The key file, which is read again whenever it changes."""

from collections.abc import Callable
from pathlib import Path

from forz.errors import ForzError
from forz.protocol.keys import Keyring, read_keys
from forz.runtime.journal import Journal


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
