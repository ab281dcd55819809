"""A delay line between two interfaces, for a kernel with no netem. It ends when its input does.

usage: python -m nem.bench.delay MILLISECONDS INTERFACE INTERFACE
"""

import contextlib
import os
import select
import socket
import struct
import sys
import time
from collections import deque
from collections.abc import Iterator

from forz.linux.packet import SOL_PACKET
from nem.bench import capture

_SPIN, _MAX_WAITING = 0.0003, 10_000
_WITH_TAG, _WITH_OFFLOADS, _HAS_TAG = 8, 15, 0x10
_ADDRESSES_END = 22


def _frames(sock: socket.socket) -> Iterator[tuple[float, bytes]]:
    """Each after its offloads. The kernel has taken its VLAN tag out."""
    with contextlib.suppress(OSError):
        while True:
            frame, notes, _, _ = sock.recvmsg(2**16 + 100, 256)
            by_level = {level: value for level, _, value in notes}
            seconds, nanoseconds = struct.unpack("qq", by_level[socket.SOL_SOCKET])
            status, tag, kind = struct.unpack("I12xHH", by_level[SOL_PACKET])
            if status & _HAS_TAG:
                start = int.from_bytes(frame[6:8], sys.byteorder) + 4 * (frame[0] & 1)
                head = frame[:6] + start.to_bytes(2, sys.byteorder) + frame[8:_ADDRESSES_END]
                frame = head + struct.pack("!HH", kind, tag) + frame[_ADDRESSES_END:]
            yield seconds + nanoseconds / 1e9, frame


def main(delay: float, names: list[str]) -> None:
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(60))
    ends = [capture.listen(None, name) for name in names]
    for end in ends:
        for option in (_WITH_TAG, _WITH_OFFLOADS):
            end.setsockopt(SOL_PACKET, option, 1)
    waiting: deque[tuple[float, bytes, socket.socket]] = deque(maxlen=_MAX_WAITING)
    while True:
        pause = max(0.0, waiting[0][0] - time.time() - _SPIN) if waiting else None
        if 0 in select.select([0, *(each.fileno() for each in ends)], [], [], pause)[0]:
            return
        for source, sink in (ends, ends[::-1]):
            waiting.extend((when + delay, frame, sink) for when, frame in _frames(source))
        while waiting and waiting[0][0] <= time.time():
            _, frame, sink = waiting.popleft()
            with contextlib.suppress(OSError):
                sink.send(frame)


if __name__ == "__main__":
    main(float(sys.argv[1]) / 1000, sys.argv[2:])
