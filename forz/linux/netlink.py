"""Netlink sockets: one kind for requests and dumps, one for notifications. Errors carry the kernel's text."""

import ctypes
import errno
import os
import socket
import struct
import time
from collections.abc import Iterable, Iterator
from typing import Any

from forz.linux.namespace import Namespace
from forz.netlink import codec
from forz.netlink.codec import BODY, HEADER
from forz.replication.table import Refusal

XFRM, NETFILTER, GENERIC = 6, 12, 16
NFTABLES = (7,)

_SOL_NETLINK, _ADD_MEMBERSHIP, _EXTENDED_ACK, _STRICT_CHECKS = 270, 1, 11, 12
_ATTACH_FILTER, _SNDBUFFORCE, _RCVBUFFORCE = 26, 32, 33
_CAPPED, _HAS_DETAILS = 0x100, 0x200
_BATCH = 100
"""A kernel that does not preempt runs a whole batch in one go, and even the OAM engine waits for it."""
_READ = 2**16
_NOTHING, _ACKNOWLEDGE = 1, 4
_DUMP_ATTEMPTS, _DUMP_PAUSE, _DUMP_SECONDS, _FEWEST_RETRIES = 10, 0.001, 0.5, 3


class TornDump(OSError):
    """The table changed during every attempt. `messages` may lack some of its objects, or repeat them."""

    def __init__(self, messages: list[bytes]) -> None:
        super().__init__(errno.EAGAIN, "the kernel's tables kept changing while they were read")
        self.messages = messages


def set_buffer(sock: socket.socket, size: int, *, send: bool = False) -> None:
    """Past the system's limit, where that is allowed."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SNDBUFFORCE if send else _RCVBUFFORCE, size)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF if send else socket.SO_RCVBUF, size)


def peer_uid(sock: Any) -> int:
    uid: int = struct.unpack("3I", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1]
    return uid


def pid_behind(path: os.PathLike[str]) -> int:
    """Of the process that listens on a Unix socket, or 0."""
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(os.fspath(path)):
            return 0
        return int(struct.unpack("3I", probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0])


def attach_filter(sock: socket.socket, program: list[tuple[int, int, int, int]]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
    sock.setsockopt(
        socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
    )


def _open(namespace: Namespace, protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
    sock = namespace.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    sock.bind((0, 0))
    return sock


def _refusal(reply: bytes) -> Refusal:
    code = -int.from_bytes(reply[BODY : BODY + 4], "little", signed=True)
    start = BODY + 4
    end = start + (
        BODY if codec.flags_of(reply) & _CAPPED else (codec.number(reply[start : start + 4]) + 3) & ~3
    )
    details = codec.attributes(reply, end) if codec.flags_of(reply) & _HAS_DETAILS else {}
    return Refusal(reply[start:end], code, codec.string(details.get(1, b"")) or os.strerror(code))


class Netlink:
    """The kernel does a request while it is being sent, so its answer is there when `send` returns."""

    def __init__(self, namespace: Namespace, protocol: int = socket.NETLINK_ROUTE) -> None:
        self.namespace, self._protocol = namespace, protocol
        self._socket = self._connect()
        set_buffer(self._socket, 8 * 2**20)
        set_buffer(self._socket, 8 * 2**20, send=True)
        self.port: int = self._socket.getsockname()[0]

    def _connect(self) -> socket.socket:
        sock = _open(self.namespace, self._protocol)
        sock.setsockopt(_SOL_NETLINK, _EXTENDED_ACK, 1)
        sock.setsockopt(_SOL_NETLINK, _STRICT_CHECKS, 1)
        sock.setblocking(False)
        return sock

    def _replies(self) -> Iterator[bytes]:
        try:
            while True:
                yield self._socket.recv(_READ)
        except BlockingIOError:
            return

    def write(self, requests: list[bytes]) -> list[Refusal]:
        refusals: list[Refusal] = []
        for start in range(0, len(requests), _BATCH):
            self._socket.send(b"".join(requests[start : start + _BATCH]))
            refusals += map(_refusal, self._replies())
        return refusals

    def write_whole(self, batch: bytes) -> list[Refusal]:
        """In one system call, however large it is."""
        if len(batch) > 2**20:
            set_buffer(self._socket, 2 * len(batch), send=True)
        self._socket.send(batch)
        refusals: list[Refusal] = []
        while True:
            try:
                refusals += map(_refusal, self._replies())
            except OSError as error:  # there were more refusals than the socket holds
                if error.errno != errno.ENOBUFS:
                    raise
            else:
                return refusals

    def ask(self, request: bytes) -> bytes:
        """One request. Returns the reply, if it has one, or raises OSError."""
        self._socket.send(request)
        reply = b"".join(self._replies())
        if reply and codec.kind_of(reply) == codec.ERROR:
            refusal = _refusal(reply)
            raise OSError(refusal.errno, refusal.reason)
        return reply

    def chunks(self, kind: int, body: bytes, sequence: int = 0, *, with_end: bool = False) -> Iterator[bytes]:
        """A dump as the kernel hands it over, on a socket of its own, so that requests can go on."""
        with self._connect() as sock:
            sock.setblocking(True)
            # The kernel sizes a dump's buffers by the largest read so far. With one page it ends the dump,
            # with no error, at the first message that is longer.
            sock.send(HEADER.pack(BODY, _NOTHING, codec.REQUEST | _ACKNOWLEDGE, 0, 0))
            sock.recv(_READ)
            sock.send(HEADER.pack(BODY + len(body), kind, codec.REQUEST | codec.DUMP, sequence, 0) + body)
            done = HEADER.pack(0, 0, 0, sequence, sock.getsockname()[0])[8:]
            while True:
                chunk = sock.recv(_READ)
                if codec.kind_of(chunk) == codec.ERROR:
                    refusal = _refusal(chunk)
                    raise OSError(refusal.errno, refusal.reason)
                last = chunk[0 if codec.kind_of(chunk) == codec.DONE else -BODY - 4 :]
                if codec.kind_of(last) != codec.DONE or last[8:BODY] != done:
                    yield chunk
                    continue
                if code := -int.from_bytes(last[BODY : BODY + 4], "little", signed=True):
                    raise OSError(code, os.strerror(code))
                if rest := chunk if with_end else chunk[: -len(last)]:
                    yield rest
                return

    def dump(self, kind: int, body: bytes) -> list[bytes]:
        """A small dump, again if a change interrupted it. After half a second of that it raises TornDump."""
        deadline = time.monotonic() + _DUMP_SECONDS
        for attempt in range(_DUMP_ATTEMPTS):
            if attempt:
                time.sleep(_DUMP_PAUSE * 2 ** (attempt - 1))
            messages = [
                each for chunk in self.chunks(kind, body, with_end=True) for each in codec.split(chunk)
            ]
            if not any(codec.flags_of(each) & codec.DUMP_INTERRUPTED for each in messages):
                return messages[:-1]
            if attempt >= _FEWEST_RETRIES and time.monotonic() > deadline:
                break
        raise TornDump(messages[:-1])

    def close(self) -> None:
        self._socket.close()


class Monitor:
    def __init__(
        self,
        namespace: Namespace,
        groups: Iterable[int],
        buffer: int = 2**20,
        protocol: int = socket.NETLINK_ROUTE,
        longest: int = _READ,
    ) -> None:
        self._socket, self._longest = _open(namespace, protocol), longest
        set_buffer(self._socket, buffer)
        self._socket.setblocking(False)
        for group in groups:
            self._socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)

    def fileno(self) -> int:
        return self._socket.fileno()

    def subscribe(self, request: bytes) -> None:
        """For what no group carries. The request must ask for an ACK. Raises OSError if it is refused."""
        self._socket.send(request)
        while codec.kind_of(reply := self._socket.recv(self._longest)) != codec.ERROR:
            pass  # a notification came first
        if (refusal := _refusal(reply)).errno:
            raise OSError(refusal.errno, refusal.reason)

    def ignore(self, port: int) -> None:
        """Have the kernel drop the notifications that one socket's requests cause."""
        wanted = int.from_bytes(port.to_bytes(4, "little"), "big")  # a filter loads words big-endian
        program = [(0x20, 0, 0, 12), (0x15, 0, 1, wanted), (0x06, 0, 0, 0), (0x06, 0, 0, 0xFFFFFFFF)]
        attach_filter(self._socket, program)

    def read(self, limit: int) -> tuple[list[bytes], bool]:
        """Up to `limit` notifications, and whether any were lost. Fewer means that the queue is empty."""
        notes: list[bytes] = []
        receive, longest, lost = self._socket.recv, self._longest, False
        while True:
            try:
                for _ in range(limit - len(notes)):
                    notes.append(receive(longest))
            except BlockingIOError:
                pass
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                lost = True
                continue
            return notes, lost

    def close(self) -> None:
        self._socket.close()
