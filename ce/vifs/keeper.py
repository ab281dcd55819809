"""The process that holds the VIFs' descriptors, since a TAP loses carrier when its last one closes.

It runs as a script, with the standard library only. It ends when the router's namespace is deleted, or
when it has neither a daemon nor a VIF. A daemon that connects is sent every descriptor, one a message,
then a message with none; after that it sends each new one.

A second one holds the connections to bfdd in the same way, for two minutes after its daemon.
"""

import contextlib
import fcntl
import os
import select
import socket
import stat
import struct
import sys
import time

_GET_INTERFACE, _CONNECTION_SECONDS = 0x800454D2, 120


def _exists(tap: int, alone: float) -> bool:
    """`alone` is for how long there has been no daemon."""
    try:
        if not stat.S_ISSOCK(os.fstat(tap).st_mode):
            return bool(fcntl.ioctl(tap, _GET_INTERFACE, bytes(40)))
        poller = select.poll()
        poller.register(tap, select.POLLHUP)
        if alone < _CONNECTION_SECONDS and not poller.poll(0):
            return True
    except OSError:
        pass
    os.close(tap)
    return False


def _namespace_exists(path: str) -> bool:
    try:
        return os.path.samefile(path, "/proc/self/ns/net")
    except OSError:
        return False


def _greet(listener: socket.socket, taps: list[int]) -> socket.socket | None:
    client = listener.accept()[0]
    client.settimeout(5)
    if struct.unpack("3I", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1] == os.geteuid():
        with contextlib.suppress(OSError):
            for tap in taps:
                socket.send_fds(client, [b"+"], [tap])
            client.send(b".")
            return client
    client.close()
    return None


def keep(listener: socket.socket, namespace: str) -> None:
    taps: list[int] = []
    daemon, seen = _greet(listener, taps), 0.0
    while (daemon or taps) and _namespace_exists(namespace):
        poller = select.poll()
        for each in filter(None, (listener, daemon)):
            poller.register(each, select.POLLIN)
        ready = dict(poller.poll(1000))
        seen = time.monotonic() if daemon else seen
        if daemon and daemon.fileno() in ready:
            message = b""
            with contextlib.suppress(OSError):
                message, received, _, _ = socket.recv_fds(daemon, 1, 1)
                taps += received
            if not message:
                daemon.close()
                daemon = None
            continue
        taps = [each for each in taps if _exists(each, time.monotonic() - seen)]
        if ready:
            daemon = _greet(listener, taps) or daemon


if __name__ == "__main__":
    keep(socket.socket(fileno=int(sys.argv[1])), sys.argv[2])
