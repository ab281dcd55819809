"""The engine's raw sockets. They send and receive in batches, straight from and into arrays."""

import contextlib
import ctypes
import socket
import struct
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from forz.linux.netlink import attach_filter, set_buffer
from forz.linux.packet import SOL_PACKET

FRAME = 256
_ALL_PROTOCOLS, _BYPASS_QDISC, _IGNORE_OUTGOING = 3, 20, 23
_BATCH, _MAX_SEND = 512, 1024
_TIMESTAMPING = 37
_SOFTWARE_STAMPS = 1 << 1 | 1 << 3 | 1 << 4  # on sending, on receiving, and reported
_NAME, _NAME_LENGTH, _VECTOR, _VECTORS, _LENGTH = 0, 1, 2, 3, 7  # the words of a struct mmsghdr
_libc = ctypes.CDLL(None, use_errno=True)
_LOAD_WORD, _LOAD_HALF, _LOAD_BYTE, _EQUALS, _HAS_BITS, _RETURN = 0x20, 0x28, 0x30, 0x15, 0x45, 0x06
_MARK, _VLAN, _VLAN_PRESENT = 0xFFFFF000 + 20, 0xFFFFF000 + 44, 0xFFFFF000 + 48
_WHOLE = 2**16


def selecting(
    udp_ports: Sequence[int], ethertypes: Sequence[int] = (), channels: Sequence[int] = ()
) -> list[tuple[int, int, int, int]]:
    """A classic BPF program. A frame with a mark has come by before, on its way into a simulated device."""
    lines: list[tuple[int, str, str, int] | str] = [
        (_LOAD_WORD, "", "", _MARK), (_EQUALS, "", "no", 0),
        (_LOAD_WORD, "", "", _VLAN_PRESENT), (_EQUALS, "untagged", "", 0),
        (_LOAD_WORD, "", "", _VLAN), (_HAS_BITS, "no", "", 0xFFF),  # a tag may give only a priority
        "untagged", (_LOAD_HALF, "", "", 12), *((_EQUALS, "yes", "", each) for each in ethertypes),
        (_EQUALS, "mpls", "", 0x8847), (_EQUALS, "six", "", 0x86DD), (_EQUALS, "", "no", 0x0800),
        (_LOAD_BYTE, "", "", 23), (_EQUALS, "", "no", 17),
        (_LOAD_HALF, "", "", 20), (_HAS_BITS, "no", "", 0x3FFF),
        (0xB1, "", "", 14), (0x48, "", "", 16), (_HAS_BITS, "port", "port", 0),
        "six", (_LOAD_BYTE, "", "", 20), (_EQUALS, "", "no", 17), (_LOAD_HALF, "", "", 56),
        "port", *((_EQUALS, "yes", "", each) for each in udp_ports), (_RETURN, "", "", 0),
        "mpls",
    ]  # fmt: skip
    for at in (18, 22) if channels else ():  # the GAL, beneath one label or two
        lines += [(_LOAD_WORD, "", "", at), (0x74, "", "", 12), (_EQUALS, "", f"not at {at}", 13)]
        lines += [(_LOAD_HALF, "", "", at + 6), *((_EQUALS, "yes", "", each) for each in channels)]
        lines += [(_RETURN, "", "", 0), f"not at {at}"]
    lines += ["no", (_RETURN, "", "", 0), "yes", (_RETURN, "", "", _WHOLE)]
    places, code = {}, list[tuple[int, str, str, int]]()
    for line in lines:
        if isinstance(line, str):
            places[line] = len(code)
        else:
            code.append(line)
    return [
        (operation, places.get(yes, at + 1) - at - 1, places.get(no, at + 1) - at - 1, value)
        for at, (operation, yes, no, value) in enumerate(code)
    ]


def _open(program: list[tuple[int, int, int, int]]) -> socket.socket:
    """For every link of the namespace. What it sends goes ahead of any queue."""
    sock = socket.socket(
        socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(_ALL_PROTOCOLS)
    )
    attach_filter(sock, program)
    for option in (_BYPASS_QDISC, _IGNORE_OUTGOING):
        sock.setsockopt(SOL_PACKET, option, 1)
    set_buffer(sock, 16 * 2**20)
    set_buffer(sock, 16 * 2**20, send=True)
    return sock


class Frames:
    """Frames, each with a link, laid out for sendmmsg and recvmmsg."""

    def __init__(self, count: int) -> None:
        self.data = np.zeros((count, FRAME), np.uint8)
        self.names = np.zeros((count, 5), np.uint32)
        """Each a struct sockaddr_ll, whose second word is the link's index."""
        self.vectors, self.headers = np.zeros((count, 2), np.uint64), np.zeros((count, 8), np.uint64)
        rows = np.arange(count, dtype=np.uint64)
        self.vectors[:, 0], self.vectors[:, 1] = self.data.ctypes.data + rows * FRAME, FRAME
        self.headers[:, _NAME], self.headers[:, _NAME_LENGTH] = self.names.ctypes.data + rows * 20, 20
        self.headers[:, _VECTOR], self.headers[:, _VECTORS] = self.vectors.ctypes.data + rows * 16, 1
        self.lengths = self.headers.view(np.uint32)[:, 2 * _LENGTH]
        self.address = ctypes.c_void_p(self.headers.ctypes.data)

    def put(self, row: int, port: int, frame: bytes) -> None:
        self.data[row, : len(frame)], self.vectors[row, 1] = np.frombuffer(frame, np.uint8), len(frame)
        self.names[row, :2] = int.from_bytes(frame[12:14], "little") << 16 | socket.AF_PACKET, port

    def get(self, row: int) -> tuple[int, bytes]:
        return int(self.names[row, 1]), self.data[row, : self.lengths[row]].tobytes()


class FrameSocket:
    def __init__(self, program: list[tuple[int, int, int, int]]) -> None:
        self.socket = _open(program)
        self.inbox, self._single = Frames(_BATCH), Frames(1)
        self._descriptor = self.socket.fileno()

    def select(self, program: list[tuple[int, int, int, int]]) -> None:
        attach_filter(self.socket, program)

    def receive(self) -> int:
        """Into `inbox`. Returns how many."""
        return max(
            0, int(_libc.recvmmsg(self._descriptor, self.inbox.address, _BATCH, socket.MSG_DONTWAIT, None))
        )

    def send_rows(self, frames: Frames, rows: NDArray[np.intp]) -> None:
        headers, done = frames.headers[rows], 0
        start = headers.ctypes.data
        while done < len(rows):
            count = min(len(rows) - done, _MAX_SEND)
            sent = _libc.sendmmsg(
                self._descriptor, ctypes.c_void_p(start + 64 * done), count, socket.MSG_DONTWAIT
            )
            done += max(sent, 0) + (sent < count)  # one fails if its link is down

    def send(self, port: int, frame: bytes) -> None:
        if len(frame) > FRAME:
            with contextlib.suppress(OSError):
                self.socket.sendto(frame, (socket.if_indextoname(port), int.from_bytes(frame[12:14])))
            return
        self._single.put(0, port, frame)
        _libc.sendmmsg(self._descriptor, self._single.address, 1, socket.MSG_DONTWAIT)


class StampedSocket(FrameSocket):
    """Says when each frame left or arrived, by the kernel's clock in the driver."""

    def __init__(self, program: list[tuple[int, int, int, int]]) -> None:
        super().__init__(program)
        self.socket.setsockopt(socket.SOL_SOCKET, _TIMESTAMPING, _SOFTWARE_STAMPS)

    def stamped(self, *, sent: bool) -> Iterator[tuple[int, bytes, int]]:
        """Each frame's link (0 if it was sent), the frame, and its time in nanoseconds."""
        with contextlib.suppress(OSError):
            for _ in range(_BATCH):
                frame, notes, _, origin = self.socket.recvmsg(_WHOLE, 512, socket.MSG_ERRQUEUE if sent else 0)
                port = 0 if sent else socket.if_nametoindex(origin[0])
                for level, kind, value in notes:
                    if (level, kind) == (socket.SOL_SOCKET, _TIMESTAMPING):
                        seconds, nanoseconds = struct.unpack_from("qq", value)
                        yield port, frame, seconds * 10**9 + nanoseconds
