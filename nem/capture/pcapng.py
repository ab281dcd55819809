"""The few blocks of the pcapng format that a capture needs."""

import struct

from forz import __version__
from forz.protocol.capture import Frame

_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_BYTE_ORDER, _ETHERNET = 0x1A2B3C4D, 1
_APPLICATION, _NAME, _RESOLUTION, _FLAGS = 4, 2, 9, 2


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _block(kind: int, body: bytes, options: dict[int, bytes]) -> bytes:
    listed = b"".join(struct.pack("<HH", code, len(each)) + _padded(each) for code, each in options.items())
    body = _padded(body) + listed + bytes(4)
    return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)


def start(ports: list[str]) -> bytes:
    """Each port is an interface, numbered by its place."""
    head = struct.pack("<IHHq", _BYTE_ORDER, 1, 0, -1)
    return _block(_SECTION, head, {_APPLICATION: f"forz {__version__}".encode()}) + b"".join(
        _block(_INTERFACE, struct.pack("<H2xI", _ETHERNET, 0), {_NAME: name.encode(), _RESOLUTION: b"\x09"})
        for name in ports
    )


def packet(interface: int, frame: Frame) -> bytes:
    head = struct.pack("<5I", interface, *divmod(frame.time, 2**32), len(frame.data), frame.length)
    return _block(_PACKET, head + frame.data, {_FLAGS: struct.pack("<I", 1 + frame.is_outgoing)})
