"""Finds the routing protocols that run in the router namespace, by the sockets that they hold."""

import contextlib
from pathlib import Path

from forz.formats.packets import TCP, UDP
from forz.linux.namespace import Namespace
from forz.protocol.steering import SERVICES

_LISTENING = "0A"


def _ports(table: str, state: str = "") -> set[int]:
    """A raw socket's protocol stands where another's port does."""
    found: set[int] = set()
    with contextlib.suppress(FileNotFoundError):
        rows = (line.split() for line in Path("/proc/thread-self/net", table).read_text().split("\n")[1:-1])
        found = {int(row[1].rpartition(":")[2], 16) for row in rows if state in ("", row[3])}
    return found


def running(namespace: Namespace) -> list[str]:
    with namespace.entered():
        held = {(TCP, port) for table in ("tcp", "tcp6") for port in _ports(table, _LISTENING)}
        held |= {(UDP, port) for table in ("udp", "udp6") for port in _ports(table)}
        held |= {(protocol, 0) for protocol in _ports("raw")}
        ospf6 = 89 in _ports("raw6")
    return [name for name, keys in SERVICES.items() if held & set(keys[:1]) or (name == "ospf6" and ospf6)]
