"""An IP packet's way into an LSP, and the ICMP errors of a label switch."""

import struct
import time
from collections.abc import Callable

from fe.mpls import labels
from fe.mpls.labels import INSIDE, MPLS
from fe.mpls.tables import TRANSIT, Tables
from fe.router.policers import Bucket
from forz.formats import packets

_EXPIRED, _TOO_BIG = ((11, 0), (3, 0)), ((3, 4), (2, 0))
_LEAST_ROOM, _QUOTED = 68, 128


class Entrance:
    def __init__(self, transmit: Callable[[bytes], None], send: Callable[[int, bytes], None]) -> None:
        """`transmit` takes a frame addressed to `INSIDE`, and `send` one for a port."""
        self._transmit, self._send = transmit, send
        self._errors = Bucket(1000, 50)

    def take(self, tables: Tables, port: int, frame: bytes) -> bool:
        """False if no LSP is for it. May raise `Malformed`."""
        packet = packets.in_frame(frame)
        six = packet[0] >> 4 == 6
        dscp = int.from_bytes(packet[:2]) >> (6 if six else 2) & 63
        if not (label := tables.entry(packet[24:40] if six else packet[16:20])[dscp]):
            return False
        path = tables.paths[label]
        ttl = max(packet[7 if six else 8] - 1, 0) if path.uniform else path.ttl
        header = INSIDE + frame[:6] + MPLS + labels.entry(label, tables.classes[dscp], ttl, bottom=True)
        if packet[7 if six else 8] <= 1:
            self._refuse(tables, port, frame, _EXPIRED[six], 0)
        elif len(packet) <= path.room:
            self._transmit(header + packets.aged(packet))
        elif packet[0] != 0x45 or packet[6] & 0x40 or path.room < _LEAST_ROOM:
            self._refuse(tables, port, frame, _TOO_BIG[six], path.room)
        else:
            for piece in packets.fragments(packets.aged(packet), path.room):
                self._transmit(header + piece)
        return True

    def expire(self, tables: Tables, frame: bytes) -> None:
        """A transit label's TTL has run out. The error has the label stack (RFC 4950). May raise `Malformed`.

        It goes back along the LSP. For labels beneath that no way back is known, so it goes to their end.
        """
        stack = labels.stack(frame)
        start = 14 + 4 * len(stack)
        at = next(
            (n for n, e in enumerate(stack) if e in tables.paths and tables.paths[e].kind == TRANSIT), None
        )
        if at is None or labels.gal_depth(frame) or len(frame) <= start or not frame[start - 2] & 1:
            return
        packet = packets.in_frame(bytes(12) + packets.ethertype(frame[start:]) + frame[start:])
        six, path = packet[0] >> 4 == 6, tables.paths[stack[at]]
        extension = b"\x20\0\0\0" + struct.pack("!HBB", start - 10, 1, 1) + frame[14:start]
        words = bytes([_QUOTED // 8, 0, 0, 0] if six else [0, _QUOTED // 4, 0, 0])
        quoted = words + packet[:_QUOTED].ljust(_QUOTED, b"\0") + packets.with_checksum(extension, 2)
        if reply := self._error(tables, path.port, packet, _EXPIRED[six], quoted):
            *outer, last = [path.onward, *stack[at + 1 :]] if stack[at + 1 :] else [stack[at]]
            entries = b"".join(labels.entry(each, 6, 255) for each in outer) + labels.entry(
                last, 6, 255, bottom=True
            )
            self._transmit(INSIDE + INSIDE + MPLS + entries + reply)

    def _refuse(self, tables: Tables, port: int, frame: bytes, error: tuple[int, int], mtu: int) -> None:
        """Straight back to the neighbour that it came from."""
        packet = packets.in_frame(frame)
        quoted = mtu.to_bytes(4) + packet[: 1232 if packet[0] >> 4 == 6 else 548]
        if reply := self._error(tables, port, packet, error, quoted):
            self._send(port, frame[6:12] + frame[:6] + frame[12:14] + reply)

    def _error(
        self, tables: Tables, port: int, packet: bytes, error: tuple[int, int], quoted: bytes
    ) -> bytes:
        sender = packet[8:24] if packet[0] >> 4 == 6 else packet[12:16]
        usable = [
            each
            for each in tables.addresses
            if len(each.local) == len(sender) and not (each.subnet.is_link_local or each.subnet.is_loopback)
        ]
        if not (usable and packets.may_draw_error(packet) and self._errors.take(time.monotonic())):
            return b""
        return packets.icmp(
            max(usable, key=lambda each: each.index == port).local, sender, *error, quoted, 64
        )
