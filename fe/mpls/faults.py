"""Fault management messages (RFC 6427), and the defects that an LSP's end is in. Does no I/O."""

import math
import struct

from fe.oam import bfd
from forz.formats.packets import Malformed

ALARM, LOCK = 1, 2
REFRESH = 1
"""In seconds, of what this router sends."""
_HEADER = struct.Struct("!5B")
_VERSION, _LINK_DOWN, _CLEARED, _INTERFACE, _MAX_REFRESH = 1, 0x02, 0x01, 1, 20
_NO_GLOBAL_ID = bytes([2, 4, 0, 0, 0, 0])
"""It is optional, but Wireshark takes a message without it for malformed."""
_PERIODS, _MAX_SOURCES = 3.5, 64
_DIAGNOSTICS = {
    "misconnected": bfd.MISCONNECTED,
    "link_down": bfd.PATH_DOWN,
    "locked": bfd.PATH_DOWN,
    "alarm": 0,
}
"""The worst first. An alarm with no link-down indication says that a lower layer is mending it."""


def message(kind: int, node: bytes, interface: int, *, cleared: bool) -> bytes:
    source = bytes([_INTERFACE, 8]) + node + interface.to_bytes(4) + _NO_GLOBAL_ID
    flags = _LINK_DOWN * (kind == ALARM) | _CLEARED * cleared
    return _HEADER.pack(_VERSION << 4, kind, flags, REFRESH, len(source)) + source


def _interface(objects: bytes) -> bytes:
    found = b""
    while objects:
        end = 2 + int.from_bytes(objects[1:2])
        if end > len(objects):
            raise Malformed
        found, objects = objects[2:end] if objects[0] == _INTERFACE else found, objects[end:]
    return found


class Defects:
    def __init__(self) -> None:
        self._standing: dict[tuple[int, bytes], tuple[str, float]] = {}
        """By the kind of message and the interface that it names: the defect, and when it ends."""

    @property
    def worst(self) -> str:
        names = {name for name, _ in self._standing.values()}
        return next((name for name in _DIAGNOSTICS if name in names), "")

    @property
    def diagnostic(self) -> int:
        """That holds the end down; 0 for none."""
        return _DIAGNOSTICS.get(self.worst, 0)

    @property
    def next_end(self) -> float:
        return min((end for _, end in self._standing.values()), default=math.inf)

    def misconnect(self, now: float) -> None:
        self._standing[0, b""] = "misconnected", now + _PERIODS

    def hear(self, body: bytes, now: float) -> None:
        """May raise `Malformed`."""
        if len(body) < _HEADER.size or len(body) < _HEADER.size + body[4]:
            raise Malformed
        first, kind, flags, refresh, length = _HEADER.unpack_from(body)
        if first >> 4 != _VERSION or kind not in (ALARM, LOCK) or not 0 < refresh <= _MAX_REFRESH:
            raise Malformed
        key = kind, _interface(body[_HEADER.size :][:length])
        if flags & _CLEARED:
            self._standing.pop(key, None)
        elif key in self._standing or len(self._standing) < _MAX_SOURCES:
            name = "locked" if kind == LOCK else "link_down" if flags & _LINK_DOWN else "alarm"
            self._standing[key] = name, now + _PERIODS * refresh

    def expire(self, now: float) -> None:
        self._standing = {key: each for key, each in self._standing.items() if each[1] > now}
