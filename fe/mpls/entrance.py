"""An IP packet's way into an LSP. The LSP is a pipe: the packet ages one hop here, and none inside it."""

import time
from collections.abc import Callable

from fe.mpls import labels
from fe.mpls.labels import INSIDE, MPLS
from fe.mpls.tables import Tables
from fe.router.policers import Bucket
from forz.formats import packets

_EXPIRED, _TOO_BIG = ((11, 0), (3, 0)), ((3, 4), (2, 0))
_LEAST_ROOM = 68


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
        header = INSIDE + frame[:6] + MPLS + labels.entry(label, tables.classes[dscp], path.ttl, bottom=True)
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

    def _refuse(self, tables: Tables, port: int, frame: bytes, error: tuple[int, int], mtu: int) -> None:
        """Straight back to the neighbour that it came from."""
        packet = packets.in_frame(frame)
        sender = packet[8:24] if packet[0] >> 4 == 6 else packet[12:16]
        usable = [
            each
            for each in tables.addresses
            if len(each.local) == len(sender) and not (each.subnet.is_link_local or each.subnet.is_loopback)
        ]
        if usable and packets.may_draw_error(packet) and self._errors.take(time.monotonic()):
            source = max(usable, key=lambda each: each.index == port).local
            quoted = mtu.to_bytes(4) + packet[: 1232 if len(sender) == 16 else 548]
            reply = packets.icmp(source, sender, *error, quoted, 64)
            self._send(port, frame[6:12] + frame[:6] + frame[12:14] + reply)
