"""Finds out whether a neighbour answers. A table cannot say, since its entries outlast their hosts."""

import contextlib
import socket
import time

from forz.formats import packets
from forz.linux.namespace import Namespace
from forz.linux.netlink import attach_filter
from forz.netlink.links import Link

_ATTEMPTS, _PATIENCE = 3, 0.4
_ONLY_ADVERTISEMENTS = [(0x30, 0, 0, 54), (0x15, 0, 1, packets.ADVERTISEMENT), (6, 0, 0, 128), (6, 0, 0, 0)]


def ask(namespace: Namespace, link: Link, source: bytes, target: bytes) -> bytes:
    """Its MAC address, or nothing. It blocks, and may run on any thread. Raises OSError."""
    question, is_arp = packets.solicitation(link.mac, source, target), len(target) == 4
    with namespace.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        if not is_arp:
            attach_filter(sock, _ONLY_ADVERTISEMENTS)
        sock.bind((link.name, int.from_bytes(question[12:14])))
        for _ in range(_ATTEMPTS):
            sock.send(question)
            deadline = time.monotonic() + _PATIENCE
            with contextlib.suppress(TimeoutError):
                while (left := deadline - time.monotonic()) > 0:
                    sock.settimeout(left)
                    frame = sock.recv(128)
                    if (frame[28:32] if is_arp else frame[62:78]) == target:
                        return frame[22:28] if is_arp else frame[6:12]
    return b""
