"""Captures frames on this FE's ports for `forz capture`.

The client asks again and again, and nothing is read in between. So the kernel filters, and drops what the
client is too slow for, and a capture that nobody asks for any more ends by itself.
"""

import asyncio
import base64
import contextlib
import itertools
import socket
import struct
import time
from collections.abc import Callable, Iterable, Mapping

from forz import naming
from forz.errors import ForzError
from forz.linux.namespace import Namespace
from forz.linux.netlink import attach_filter, set_buffer
from forz.linux.packet import SOL_PACKET
from forz.netlink.links import HELPER_GROUP, Link
from forz.protocol import services
from forz.protocol.capture import INSTRUCTION, MAX_INSTRUCTIONS, MAX_LENGTH, MAX_RATE, Frame, Reading
from forz.runtime.api import Command, Items

MAX_CAPTURES = 4
_LEASE, _LONGEST_TURN, _BYTES_A_TURN, _BUFFER = 10.0, 0.1, 2**18, 2**21
_ALL_PROTOCOLS, _STATISTICS, _DETAILS, _NANOSECONDS = 3, 6, 8, 35
_LOAD, _JUMP, _IF_EQUAL, _IF_ABOVE, _IF_AT_LEAST, _RETURN = 0x20, 0x05, 0x15, 0x25, 0x35, 0x06
_DIRECTION, _INDEX, _MARK = 0xFFFF_F004, 0xFFFF_F008, 0xFFFF_F014
_SEEN = HELPER_GROUP
"""The mark of a frame that a simulated device has handed back to its port."""
_AUXILIARY, _HAS_TAG, _HAS_TAG_TYPE = struct.Struct("<II8xHH"), 0x10, 0x40
_Program = list[tuple[int, int, int, int]]


def _only_on(ports: Iterable[int], program: _Program) -> _Program:
    runs = [
        [index for _, index in run]
        for _, run in itertools.groupby(enumerate(sorted(ports)), lambda each: each[1] - each[0])
    ]
    start = [(_LOAD, 0, 0, _DIRECTION), (_IF_EQUAL, 3, 0, socket.PACKET_OUTGOING)]
    start += [(_LOAD, 0, 0, _MARK), (_IF_EQUAL, 0, 1, _SEEN), (_RETURN, 0, 0, 0), (_LOAD, 0, 0, _INDEX)]
    for left, run in zip(reversed(range(len(runs))), runs, strict=True):
        start += [(_IF_AT_LEAST, 0, 2, run[0]), (_IF_ABOVE, 1, 0, run[-1]), (_JUMP, 0, 0, 3 * left + 1)]
    return [*start, (_RETURN, 0, 0, 0), *program]


class _Capture:
    """It has one socket for all its ports, since Linux takes milliseconds to close each."""

    def __init__(self, namespace: Namespace, program: _Program) -> None:
        self.last: tuple[int, Reading] | None = None
        self.lease: asyncio.TimerHandle | None = None
        self.socket = sock = namespace.socket(
            socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(_ALL_PROTOCOLS)
        )
        self._dropped = self._unread = 0
        self._turn = time.monotonic()
        try:
            attach_filter(sock, [(_RETURN, 0, 0, 0)])
            with contextlib.suppress(BlockingIOError):
                while True:
                    sock.recv(1)
            sock.getsockopt(SOL_PACKET, _STATISTICS, 8)
            sock.setsockopt(SOL_PACKET, _DETAILS, 1)
            sock.setsockopt(socket.SOL_SOCKET, _NANOSECONDS, 1)
            set_buffer(sock, _BUFFER)
            attach_filter(sock, program)
        except OSError as error:
            sock.close()
            raise ForzError(f"its kernel refuses the filter: {error.strerror}.") from None

    def read(self, fe: str, indexes: Mapping[str, int], rate: int) -> Reading:
        before, self._turn = self._turn, time.monotonic()
        allowed = rate * min(self._turn - before, max(_LONGEST_TURN, 1 / rate))
        self._turn -= allowed % 1 / rate
        taken, until, now = bytearray(), 0, time.time_ns()
        try:
            for _ in range(int(allowed)):
                frame = self._next(indexes)
                taken += frame.pack()
                until = frame.time
                if len(taken) > _BYTES_A_TURN:
                    break
        except BlockingIOError:
            until = now
        matched, dropped = struct.unpack("II", self.socket.getsockopt(SOL_PACKET, _STATISTICS, 8))
        self._dropped, self._unread = self._dropped + dropped, self._unread + matched - dropped
        frames, until = base64.b64encode(taken).decode(), until if self._unread else now
        return Reading(fe, "", not self.last, now, until, self._dropped, self._unread, frames)

    def _next(self, indexes: Mapping[str, int]) -> Frame:
        data, notes, _, (name, _, kind, *_) = self.socket.recvmsg(MAX_LENGTH - 4, 128)
        self._unread -= 1
        told = {level: value for level, _, value in notes}
        seconds, nanoseconds = struct.unpack("@ll", told[socket.SOL_SOCKET])
        status, length, tag, tag_type = _AUXILIARY.unpack(told[SOL_PACKET])
        if status & _HAS_TAG:  # the kernel keeps it beside the frame
            whole = struct.pack("!HH", tag_type if status & _HAS_TAG_TYPE else 0x8100, tag)
            data, length = data[:12] + whole + data[12:], length + 4
        when = seconds * 10**9 + nanoseconds
        return Frame(when, indexes.get(name, 0), length, kind == socket.PACKET_OUTGOING, data)


class Captures:
    def __init__(
        self,
        fe: tuple[int, str],
        namespace: Namespace,
        ports: Callable[[], Mapping[int, Link]],
        watch: Callable[[bool], None],
    ) -> None:
        """`watch` is told whether any capture runs."""
        (self._id, self._name), self._namespace, self._ports, self._watch = fe, namespace, ports, watch
        self._running: dict[str, _Capture] = {}

    def commands(self) -> dict[str, Command]:
        return {"capture": self._read}

    async def _read(self, name: str, turn: int, ports: str, program: str, rate: int, last: bool) -> Items:
        """The same `turn` gets the same answer, since one may be lost."""
        if not 0 < rate <= MAX_RATE:
            raise ForzError(f"the rate must be from 1 to {MAX_RATE:,} frames a second.")
        capture = self._running.get(name) or self._start(name, ports, program)
        if capture.lease:
            capture.lease.cancel()
        capture.lease = asyncio.get_running_loop().call_later(0 if last else _LEASE, self._end, name)
        if not capture.last or capture.last[0] != turn:
            indexes = {link.name: index for index, link in self._ports().items()}
            capture.last = turn, capture.read(self._name, indexes, rate)
        yield [services.as_row(capture.last[1])]

    def _start(self, name: str, ports: str, program: str) -> _Capture:
        if len(self._running) >= MAX_CAPTURES:
            raise ForzError(f"it already runs {MAX_CAPTURES} captures, which is its limit.")
        try:
            own = {index for index in map(int, ports.split()) if naming.owner_of(index) == self._id}
            code = list(INSTRUCTION.iter_unpack(base64.b64decode(program)))[: MAX_INSTRUCTIONS + 1]
        except (ValueError, struct.error):
            raise ForzError("the ports or the filter cannot be read.") from None
        self._running[name] = _Capture(self._namespace, _only_on(own, code))
        self._watch(True)
        return self._running[name]

    def _end(self, name: str) -> None:
        asyncio.get_running_loop().run_in_executor(None, self._running.pop(name).socket.close)
        self._watch(bool(self._running))
