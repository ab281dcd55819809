"""The Ethernet bandwidth notification of ITU-T Y.1731 (ETH-BN), by which a radio tells its rate."""

import struct
from typing import NamedTuple

from forz.formats.packets import Malformed

ETHERTYPE = 0x8902
GROUPS = [bytes.fromhex(f"0180c200003{level}") for level in range(8)]
_GENERIC_NOTIFICATION, _TLV_OFFSET, _BANDWIDTH = 32, 13, 1
_PERIODS = {4: 1, 5: 10, 6: 60}
_MESSAGE = struct.Struct("!5B3I")


class Notification(NamedTuple):
    """Rates are in Mbit/s."""

    nominal: int
    current: int
    period: int = 1
    """In seconds: 1, 10 or 60."""

    def frame(self, source: bytes) -> bytes:
        code = next(code for code, seconds in _PERIODS.items() if seconds == self.period)
        body = _MESSAGE.pack(0, _GENERIC_NOTIFICATION, code, _TLV_OFFSET, _BANDWIDTH, *self[:2], 0)
        return (GROUPS[0] + source + ETHERTYPE.to_bytes(2) + body).ljust(60, b"\0")

    @staticmethod
    def parse(frame: bytes) -> "Notification":
        if len(frame) < 14 + _MESSAGE.size:
            raise Malformed
        _, opcode, flags, offset, kind, nominal, current, _ = _MESSAGE.unpack_from(frame, 14)
        if (opcode, kind) != (_GENERIC_NOTIFICATION, _BANDWIDTH) or offset < _TLV_OFFSET:
            raise Malformed
        return Notification(nominal, current, _PERIODS.get(flags & 7, 60))
