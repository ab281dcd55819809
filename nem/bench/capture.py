"""Watches frames as they arrive, with the kernel's times, and cuts a link with no loss of carrier."""

import contextlib
import socket
import struct
import time
from collections.abc import Iterator

from forz.linux import packet
from forz.linux.netlink import attach_filter, set_buffer
from forz.netlink import codec
from forz.netlink.links import IFINFO
from nem.bench import traffic
from nem.lab import wiring
from nem.lab.node import Node

_BRIDGE_FAMILY, _SETLINK, _PROTINFO, _PORT_STATE = 7, 19, 12, 1
_DISABLED, _FORWARDING = b"\0", b"\3"
_ALL_PROTOCOLS, _IGNORE_OUTGOING, _TIMESTAMPNS = 3, 23, 35
Program = list[tuple[int, int, int, int]]


def listen(node: Node | None, interface: str, program: Program | None = None) -> socket.socket:
    """For the frames that arrive on an interface, if they pass a classic BPF `program`."""
    with node.entered() if node else contextlib.nullcontext():
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        if program:
            attach_filter(sock, program)
        sock.setsockopt(packet.SOL_PACKET, _IGNORE_OUTGOING, 1)
        stamp(sock)
        sock.bind((interface, _ALL_PROTOCOLS))
    return sock


def stamp(sock: socket.socket) -> None:
    """Make it fit for `arrivals`."""
    sock.setsockopt(socket.SOL_SOCKET, _TIMESTAMPNS, 1)
    set_buffer(sock, 128 * 2**20)


def arrivals(sock: socket.socket, size: int = 128) -> Iterator[tuple[float, bytes]]:
    """The start of each frame that waits, after the kernel's time for it."""
    with contextlib.suppress(BlockingIOError):
        while True:
            frame, notes, _, _ = sock.recvmsg(size, 64)
            seconds, nanoseconds = struct.unpack("qq", notes[0][2])
            yield seconds + nanoseconds / 1e9, frame


class BridgedLink:
    def __init__(self, stack: contextlib.ExitStack, node: Node, *ends: str) -> None:
        self._devices = stack.enter_context(traffic.devices_of(node))
        wiring.join(node, f"br-{ends[0]}", ends)
        self._index = traffic.link_of(self._devices, ends[0]).index

    def cut(self) -> float:
        """Both ways. Returns the time."""
        self._set(_DISABLED)
        return time.time()

    def mend(self) -> None:
        self._set(_FORWARDING)

    def _set(self, state: bytes) -> None:
        about = codec.pack({_PROTINFO: codec.pack({_PORT_STATE: state})}, (_PROTINFO,))
        body = IFINFO.pack(_BRIDGE_FAMILY, 0, self._index, 0, 0) + about
        self._devices.netlink.ask(codec.message(_SETLINK, 0, body))
