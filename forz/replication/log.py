"""The replication log: entries numbered by (epoch, sequence), kept until installed or too old."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from forz.errors import malformed
from forz.protocol import payload

ENTRY = struct.Struct("!QQBBI")
MAX_BYTES = 16 * 2**20
ENTRY_COST = 256
"""Added to an entry's size in every limit, for what surrounds it in memory and on the wire."""


class EntryType(IntEnum):
    CHANGES = 1
    BEGIN = 2
    END = 3
    EXTENSIONS = 4
    """Changes to kinds that not every release knows."""
    TREATMENT = 5
    SPOT_CHECK = 6


class Entry(NamedTuple):
    epoch: int
    sequence: int
    kind: int
    effects: int
    routes: int
    compressed: bytes

    @staticmethod
    def parse(data: bytes) -> "Entry":
        if len(data) <= ENTRY.size:
            raise malformed("a log entry is cut short")
        epoch, sequence, kind, effects, routes = ENTRY.unpack_from(data)
        return Entry(epoch, sequence, kind, effects, routes, data[ENTRY.size :])


@dataclass(slots=True)
class Stored:
    data: bytes
    written: float
    bytes_before: int
    changes_before: int
    repairs: int = 0
    probe: int = 0
    """The number of the last probe before it was last published."""


class Log:
    """Owns the entries that some FE may still need.

    Sequence numbers have no gaps, and the size is bounded.
    """

    def __init__(self, epoch: int, max_bytes: int = MAX_BYTES, *, compress: bool = True) -> None:
        self.epoch = epoch
        self.head = 0
        self._max_bytes = max_bytes
        self._pack = payload.compress if compress else payload.uncompressed
        self._entries: dict[int, Stored] = {}
        self._bytes = self._changes = 0

    @property
    def oldest(self) -> int:
        return self.head - len(self._entries) + 1

    def __getitem__(self, sequence: int) -> Stored:
        return self._entries[sequence]

    def append(self, kind: EntryType, effects: int, routes: int, body: bytes, now: float) -> None:
        self.head += 1
        data = ENTRY.pack(self.epoch, self.head, kind, effects, max(routes, 0)) + self._pack(body)
        self._entries[self.head] = Stored(data, now, self._bytes, self._changes)
        self._bytes += len(data) + ENTRY_COST
        self._changes += kind not in (EntryType.BEGIN, EntryType.END, EntryType.SPOT_CHECK)
        while self.bytes_after(0) > self._max_bytes and len(self._entries) > 1:
            self.trim(self.oldest)

    def bytes_after(self, sequence: int) -> int:
        following = self._following(sequence)
        return self._bytes - following.bytes_before if following else 0

    def changes_after(self, sequence: int) -> int:
        """How many of the later entries are changes, and not the marks of a comparison."""
        following = self._following(sequence)
        return self._changes - following.changes_before if following else 0

    def age_after(self, sequence: int, now: float) -> float:
        following = self._following(sequence)
        return now - following.written if following else 0.0

    def trim(self, sequence: int) -> None:
        """Drop the entries up to and including this one."""
        for old in range(self.oldest, min(sequence, self.head) + 1):
            del self._entries[old]

    def _following(self, sequence: int) -> Stored | None:
        return self._entries.get(sequence + 1) or (
            self._entries.get(self.oldest) if sequence < self.head else None
        )
