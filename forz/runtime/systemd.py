"""Tells systemd how the daemon is doing, if systemd started it."""

import contextlib
import os
import socket


def notify(*lines: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as sock:
            sock.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_period() -> float:
    """Seconds between two calls of `feed_watchdog`."""
    limit = os.environ.get("WATCHDOG_USEC", "")
    return min(1.0, int(limit) / 4e6) if limit.isdecimal() and int(limit) else 1.0


def feed_watchdog() -> None:
    if "WATCHDOG_USEC" in os.environ:
        notify("WATCHDOG=1")
