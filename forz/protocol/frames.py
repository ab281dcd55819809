"""The payload of DATA: Ethernet frames, each with the index of its port.

A frame starts with Linux's virtio_net_hdr. With it, up to 64 KB of TCP travel as one frame, and the
kernel at the far end does the segmentation and the checksums, if they are needed at all.
"""

import struct
from collections.abc import Iterable, Iterator

from forz.errors import malformed
from forz.protocol.envelope import OVERHEAD

RECORD = struct.Struct("!IH")
FABRIC_OVERHEAD = 50
"""What VXLAN adds to a packet between FEs."""
OFFLOAD_BYTES = 10
MIN_FRAME = OFFLOAD_BYTES + 14
MAX_FRAME = 65507 - OVERHEAD - RECORD.size
"""What fits into one UDP datagram."""


def pack(index: int, frames: Iterable[bytes], room: int) -> Iterator[bytes]:
    """Payloads of at most `room` bytes. A frame that is larger travels alone."""
    payload = b""
    for frame in frames:
        if not MIN_FRAME <= len(frame) <= MAX_FRAME:
            continue
        if payload and len(payload) + RECORD.size + len(frame) > room:
            yield payload
            payload = b""
        payload += RECORD.pack(index, len(frame)) + frame
    if payload:
        yield payload


def unpack(payload: bytes) -> list[tuple[int, bytes]]:
    frames = []
    offset = 0
    while offset < len(payload):
        start = offset + RECORD.size
        if start > len(payload):
            raise malformed("DATA ends inside a record's header")
        index, length = RECORD.unpack_from(payload, offset)
        offset = start + length
        if length < MIN_FRAME or offset > len(payload):
            raise malformed("a frame in DATA has an impossible length")
        frames.append((index, payload[start:offset]))
    return frames
