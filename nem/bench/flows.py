"""Steady flows of numbered UDP packets, each with a DSCP, from a process of their own.

usage: python -m nem.bench.flows ADDRESS SECONDS DSCP,BITS,SIZE...
"""

import contextlib
import os
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from forz.linux.netlink import set_buffer
from nem.bench import capture, processes
from nem.lab.node import Node

HEADERS = 46
"""Ethernet, one label, IPv4 and UDP."""
_PORT = 7790
_STAMP = struct.Struct("!BI")
_PACE, _LONGEST_BURST = 0.0002, 0.002


class Flow(NamedTuple):
    dscp: int
    bits: float
    """A second, of frames of `size` bytes as they are on an LSP."""
    size: int


class Sink:
    def __init__(self, sock: socket.socket) -> None:
        self.arrivals: dict[int, list[tuple[float, int]]] = {}
        """By DSCP, each packet's time and number."""
        self._socket = sock

    def read(self) -> None:
        for when, data in capture.arrivals(self._socket, _STAMP.size):
            dscp, number = _STAMP.unpack(data)
            self.arrivals.setdefault(dscp, []).append((when, number))

    def between(self, dscp: int, start: float = 0, end: float = float("inf")) -> list[tuple[float, int]]:
        self.read()
        return [each for each in self.arrivals.get(dscp, []) if start <= each[0] <= end]

    def lost(self, dscp: int, start: float = 0, end: float = float("inf")) -> int:
        """Of those from the first to the last that arrived in that time."""
        numbers = [number for _, number in self.between(dscp, start, end)] or [0]
        came = {number for _, number in self.arrivals.get(dscp, [])}
        return sum(number not in came for number in range(min(numbers), max(numbers)))


@contextlib.contextmanager
def running(source: Node, sink: Node, address: str, flows: Sequence[Flow], seconds: float) -> Iterator[Sink]:
    """They stop by themselves after `seconds`."""
    with sink.entered():
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    with sock:
        capture.stamp(sock)
        sock.bind((address, _PORT))
        words = [address, str(seconds), *(",".join(map(str, flow)) for flow in flows)]
        sender = subprocess.Popen(source.command([sys.executable, "-P", "-m", "nem.bench.flows", *words]))
        try:
            yield Sink(sock)
        finally:
            processes.end(sender)


def send(address: str, seconds: float, flows: Sequence[Flow]) -> None:
    """After a stall it goes on at its rate, and does not make up for it."""
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(20))
    sockets = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in flows]
    for sock, flow in zip(sockets, flows, strict=True):
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, flow.dscp << 2)
        set_buffer(sock, 64 * 2**20, send=True)  # what waits in a router's queue counts against it
    sent, elapsed = [0] * len(flows), 0.0
    last = start = time.monotonic()
    while (now := time.monotonic()) < start + seconds:
        elapsed, last = elapsed + min(now - last, _LONGEST_BURST), now
        for n, (sock, flow) in enumerate(zip(sockets, flows, strict=True)):
            while sent[n] < elapsed * flow.bits / 8 / flow.size:
                sock.sendto(_STAMP.pack(flow.dscp, sent[n]).ljust(flow.size - HEADERS), (address, _PORT))
                sent[n] += 1
        time.sleep(_PACE)


if __name__ == "__main__":
    given = (each.split(",") for each in sys.argv[3:])
    send(sys.argv[1], float(sys.argv[2]), [Flow(int(a), float(b), int(c)) for a, b, c in given])
