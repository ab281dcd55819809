"""What an FE hands to `forz capture`, by way of the CE."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from forz.errors import malformed

MAX_INSTRUCTIONS, MAX_RATE, MAX_LENGTH = 2000, 50_000, 2**16 - 1
INSTRUCTION = struct.Struct("<HBBI")
"""Of classic BPF."""
_RECORD = struct.Struct("<QIIH?")


class Frame(NamedTuple):
    time: int
    """In nanoseconds, by the FE's clock, as are all times here."""
    port: int
    length: int
    """On the wire. The data may have been cut short."""
    is_outgoing: bool
    data: bytes

    def pack(self) -> bytes:
        return _RECORD.pack(self.time, self.port, self.length, len(self.data), self.is_outgoing) + self.data


class Reading(msgspec.Struct, frozen=True):
    """One FE's answer. With an `error` it has nothing else."""

    fe: str
    error: str = ""
    is_first: bool = False
    """The FE has only now begun to capture."""
    now: int = 0
    until: int = 0
    """No later reading has an earlier frame."""
    dropped: int = 0
    unread: int = 0
    """Both count frames since the FE began."""
    frames: str = ""
    """In base64."""


def frames_in(data: bytes) -> Iterator[Frame]:
    start = 0
    while start < len(data):
        if start + _RECORD.size > len(data):
            raise malformed("a captured frame is cut short")
        time, port, length, kept, is_outgoing = _RECORD.unpack_from(data, start)
        start += _RECORD.size + kept
        if start > len(data):
            raise malformed("a captured frame is cut short")
        yield Frame(time, port, length, is_outgoing, data[start - kept : start])
