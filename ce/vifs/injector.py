"""Hands the CE's kernel a frame as if it had arrived on a stacked device.

An FE has taken the frame up through its own copies of the devices, and found it to be for the router. Given
to the VIF instead, it would meet a bridge again, which would flood it a second time.
"""

import contextlib
import errno
import os
import socket
from collections.abc import Callable, Mapping

from forz import naming
from forz.linux import packet, sysctl, tap
from forz.linux.devices import Devices
from forz.linux.redirects import Hook
from forz.netlink import links
from forz.netlink.codec import U32
from forz.protocol.frames import OFFLOAD_BYTES

_INDEX, _NAME = naming.HELPER_BASE + 2**24, "forz-in"
"""No port has the number 0, so no lane's relay has this index."""


class Injector:
    """A frame goes into a device of its own, with the index as its mark, where BPF redirects it."""

    def __init__(self, devices: Devices, known: Callable[[], Mapping[int, links.Link]]) -> None:
        self._devices, self._known = devices, known
        self._socket: socket.socket | None = None
        self._tap: int | None = None

    def follow(self, *, is_needed: bool) -> None:
        """Raises OSError or ForzError."""
        link = self._devices.get(_INDEX) if self._tap is not None else None
        if is_needed and self._socket and link and link.up:
            return
        self._close()
        if not is_needed:
            return
        namespace = self._devices.netlink.namespace
        self._tap = tap.attach(namespace, _NAME, _INDEX, lasting=False)
        sysctl.write(namespace, {f"ipv6/conf/{_NAME}/disable_ipv6": "1"})
        Hook(self._devices.netlink, _INDEX, egress=True).redirect_by_mark()
        settings = {links.GROUP: U32.pack(links.HELPER_GROUP), links.MTU: U32.pack(tap.MAX_MTU)}
        self._devices.change(_INDEX, settings, links.UP | links.NOARP, links.UP | links.NOARP)
        self._socket = packet.sender(self._devices, _INDEX, offloads=True)

    def write(self, index: int, frame: bytes) -> None:
        """On the socket thread. Raises OSError.

        A device also takes frames for the address of the port below it. Here there is none below, so a
        unicast frame is given the device's own address.
        """
        if not (sock := self._socket):
            raise OSError(errno.ENODEV, "there is no stacked device")
        link = self._known().get(index)
        if link and len(link.mac) == 6 and not frame[OFFLOAD_BYTES] & 1:
            frame = frame[:OFFLOAD_BYTES] + link.mac + frame[OFFLOAD_BYTES + 6 :]
        sock.sendmsg([frame], [(socket.SOL_SOCKET, socket.SO_MARK, U32.pack(index))])

    def _close(self) -> None:
        sock, self._socket = self._socket, None
        if sock:
            sock.close()
        if self._tap is not None:
            with contextlib.suppress(OSError):
                os.close(self._tap)
        self._tap = None
