"""LLDP (IEEE 802.1AB), with a link's latency in a TLV of Forz's own. Does no I/O."""

import struct
from dataclasses import dataclass

from forz.formats.packets import Malformed

ETHERTYPE = 0x88CC
INTERVAL, _LIFETIME = 2.0, 10
GROUP = bytes.fromhex("0180c200000e")
_END, _CHASSIS, _PORT, _TTL, _SYSTEM, _ORGANISATION = 0, 1, 2, 3, 5, 127
_LOCAL, _INTERFACE_NAME = b"\7", b"\5"
_LATENCY = bytes.fromhex("02467a01")
"""A locally administered identifier, and the subtype. Nanoseconds follow in 4 bytes, all ones if unknown."""
_UNKNOWN = 2**32 - 1


@dataclass(frozen=True)
class Neighbor:
    system: str
    port: str
    is_forz: bool
    latency_ms: float | None
    expires: float


def frame(mac: bytes, system: str, port: str, latency_ms: float | None) -> bytes:
    nanoseconds = _UNKNOWN if latency_ms is None else min(round(latency_ms * 1e6), _UNKNOWN - 1)
    fields = (
        (_CHASSIS, _LOCAL + system.encode()), (_PORT, _INTERFACE_NAME + port.encode()),
        (_TTL, _LIFETIME.to_bytes(2)), (_SYSTEM, system.encode()),
        (_ORGANISATION, _LATENCY + nanoseconds.to_bytes(4)), (_END, b""),
    )  # fmt: skip
    body = b"".join(struct.pack("!H", kind << 9 | len(value)) + value for kind, value in fields)
    return (GROUP + mac + ETHERTYPE.to_bytes(2) + body).ljust(60, b"\0")


def parse(data: bytes, now: float) -> Neighbor:
    """It takes a frame that has been cut short, if the mandatory fields are whole."""
    found: dict[int, bytes] = {}
    rest = data[14:]
    while len(rest) >= 2 and rest[0] >> 1 and len(rest) >= (end := 2 + (int.from_bytes(rest[:2]) & 511)):
        if rest[0] >> 1 != _ORGANISATION or (rest[2:6] == _LATENCY and end == 10):
            found.setdefault(rest[0] >> 1, rest[2:end])
        rest = rest[end:]
    if list(found)[:3] != [_CHASSIS, _PORT, _TTL] or len(found[_TTL]) != 2:
        raise Malformed
    nanoseconds = int.from_bytes(found[_ORGANISATION][4:]) if _ORGANISATION in found else _UNKNOWN
    return Neighbor(
        found.get(_SYSTEM, b"").decode(errors="replace") or _identifier(found[_CHASSIS], 4),
        _identifier(found[_PORT], 3), _ORGANISATION in found,
        None if nanoseconds == _UNKNOWN else nanoseconds / 1e6, now + int.from_bytes(found[_TTL]),
    )  # fmt: skip


def _identifier(value: bytes, mac_subtype: int) -> str:
    return value[1:].hex(":") if value[:1] == bytes([mac_subtype]) else value[1:].decode(errors="replace")
