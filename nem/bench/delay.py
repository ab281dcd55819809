"""A delay line between two interfaces, for a kernel with no netem. It ends when its input does.

usage: python -m nem.bench.delay MILLISECONDS INTERFACE INTERFACE
"""

import contextlib
import os
import select
import socket
import sys
import time
from collections import deque

from nem.bench import capture

_SPIN, _MAX_WAITING = 0.0003, 10_000


def main(delay: float, names: list[str]) -> None:
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(60))
    ends = [capture.listen(None, name) for name in names]
    waiting: deque[tuple[float, bytes, socket.socket]] = deque(maxlen=_MAX_WAITING)
    while True:
        pause = max(0.0, waiting[0][0] - time.time() - _SPIN) if waiting else None
        if 0 in select.select([0, *(each.fileno() for each in ends)], [], [], pause)[0]:
            return
        for source, sink in (ends, ends[::-1]):
            waiting.extend((when + delay, frame, sink) for when, frame in capture.arrivals(source, 2048))
        while waiting and waiting[0][0] <= time.time():
            _, frame, sink = waiting.popleft()
            with contextlib.suppress(OSError):
                sink.send(frame)


if __name__ == "__main__":
    main(float(sys.argv[1]) / 1000, sys.argv[2:])
