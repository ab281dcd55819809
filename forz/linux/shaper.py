"""Holds a link to a rate with HTB. Frames whose priority is `URGENT` leave strictly ahead of the rest.

The rest may have a queue for each traffic class, of which the highest goes first.
"""

import contextlib
import errno
import struct
from typing import NamedTuple

from forz.linux.netlink import Netlink
from forz.netlink import codec
from forz.netlink.codec import BODY, U32

HANDLE, _QUEUE = 0x466F0000, 0x46700000
_ALL, _DATA, URGENT = HANDLE | 1, HANDLE | 2, HANDLE | 3
CLASSES = (_DATA, *range(HANDLE | 0x19, HANDLE | 0x20))
"""The priority for each. On a link with no shaper, Linux takes them all for best effort."""
_UNLIMITED = 2**40
_NEWQDISC, _DELQDISC, _GETQDISC, _NEWCLASS = 36, 37, 38, 40
_ROOT, _ECHO = 0xFFFFFFFF, 0x8
_KIND, _OPTIONS, _STATISTICS = 1, 2, 3
_PARAMETERS, _INIT, _RATE64, _CEILING64 = 1, 2, 6, 7
_TCMSG = struct.Struct("<4xIIII")
_RATE = struct.Struct("<xB6xI")
_COUNTS = struct.Struct("<Q4xI16xI")
_ETHERNET, _TICK, _QUANTUM, _TRICKLE = 1, 64e-9, 16384, 100


class Queue(NamedTuple):
    sent: int
    """In bytes, as is `waiting`."""
    drops: int
    waiting: int


class Shaper:
    def __init__(
        self, netlink: Netlink, index: int, room: int, burst: float = 0.001, *, by_class: bool = False
    ) -> None:
        """Each queue has `room` for so many bytes, and `burst` seconds' worth may leave at once."""
        self._netlink, self._index, self._room, self._burst = netlink, index, room, burst
        self._classes, self._has_queues = CLASSES if by_class else CLASSES[:1], False

    def set_rate(self, bits: float) -> None:
        """What waits stays in the queue."""
        if self.read() is None:
            self._has_queues = False
            glob = struct.pack("<5I", 3, 10, _DATA & 0xFFFF, 0, 0)
            self._ask(_NEWQDISC, HANDLE, _ROOT, "htb", codec.pack({_INIT: glob}))
        rate = max(round(bits / 8), _TRICKLE)
        self._class(_ALL, HANDLE, rate, rate, 0)
        self._class(URGENT, _ALL, rate, rate, 0)
        for number, handle in enumerate(() if self._has_queues else self._classes):
            self._class(handle, _ALL, _TRICKLE, _UNLIMITED, 7 - number)  # it lives on what the others leave
            self._ask(_NEWQDISC, _QUEUE + (number << 16), handle, "bfifo", U32.pack(min(self._room, 2**31)))
        self._has_queues = True

    def read(self) -> Queue | None:
        """None if the link is not shaped."""
        try:
            reply = self._netlink.ask(codec.message(_GETQDISC, _ECHO, _TCMSG.pack(self._index, 0, _ROOT, 0)))
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise
            return None
        if not reply or _TCMSG.unpack_from(reply, BODY)[1] != HANDLE:
            return None
        return Queue(*_COUNTS.unpack_from(codec.attributes(reply, BODY + _TCMSG.size)[_STATISTICS]))

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self._netlink.ask(codec.message(_DELQDISC, 0, _TCMSG.pack(self._index, HANDLE, _ROOT, 0)))

    def _class(self, handle: int, parent: int, rate: int, ceiling: int, priority: int) -> None:
        rates = b"".join(_RATE.pack(_ETHERNET, min(each, 2**32 - 1)) for each in (rate, ceiling))
        ticks = round(self._burst / _TICK)
        options = {
            _PARAMETERS: rates + struct.pack("<5I", ticks, ticks, _QUANTUM, 0, priority),
            _RATE64: rate.to_bytes(8, "little"),
            _CEILING64: ceiling.to_bytes(8, "little"),
        }
        self._ask(_NEWCLASS, handle, parent, "htb", codec.pack(options))

    def _ask(self, kind: int, handle: int, parent: int, name: str, options: bytes) -> None:
        about = codec.pack({_KIND: codec.c_string(name), _OPTIONS: options})
        body = _TCMSG.pack(self._index, handle, parent, 0) + about
        self._netlink.ask(codec.message(kind, codec.CREATE | codec.REPLACE, body))
