"""Turns a frame with an offload header into the frames that a network card would put on the wire."""

import struct
from collections.abc import Iterator

from forz.formats import packets
from forz.protocol.frames import OFFLOAD_BYTES

_HEADER = struct.Struct("<BBHHHH")
_NEEDS_CHECKSUM = 1
_FIN, _PSH, _CWR = 0x01, 0x08, 0x80


def finish(data: bytes) -> Iterator[bytes]:
    flags, _, _, size, start, offset = _HEADER.unpack_from(data)
    frame = data[OFFLOAD_BYTES:]
    if not flags & _NEEDS_CHECKSUM or start < 34 or start + offset + 2 > len(frame):
        yield frame
    elif not size or offset != 16:  # the field holds the sum of the pseudo-header
        segment = frame[start:]
        blank = segment[:offset] + b"\0\0" + segment[offset + 2 :]
        yield frame[:start] + packets.with_checksum(blank, offset, segment[offset : offset + 2])
    else:
        yield from _segments(frame, start, size)


def _segments(frame: bytes, start: int, size: int) -> Iterator[bytes]:
    body = start + max(20, 4 * (frame[start + 12] >> 4))
    four = frame[12:14] == packets.IPV4
    ends = (frame[26:30], frame[30:34]) if four else (frame[22:38], frame[38:54])
    for number, first in enumerate(range(body, len(frame), size)):
        ip, tcp = bytearray(frame[14:start]), bytearray(frame[start:body]) + frame[first : first + size]
        tcp[4:8] = (int.from_bytes(tcp[4:8]) + first - body & 0xFFFFFFFF).to_bytes(4)
        tcp[13] &= ~((_CWR if number else 0) | (_FIN | _PSH if first + size < len(frame) else 0))
        tcp[16:18] = b"\0\0"
        if four:
            ip[2:6] = struct.pack("!HH", len(ip) + len(tcp), int.from_bytes(ip[4:6]) + number & 0xFFFF)
            ip[10:12] = b"\0\0"
            ip[:] = packets.with_checksum(bytes(ip), 10)
        else:
            ip[4:6] = (len(ip) - 40 + len(tcp)).to_bytes(2)
        pseudo = packets.pseudo_header(*ends, packets.TCP, len(tcp))
        yield frame[:14] + bytes(ip) + packets.with_checksum(bytes(tcp), 16, pseudo)
