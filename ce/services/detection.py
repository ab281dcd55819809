"""Finds the routing protocols that run in the router namespace, by the sockets that they hold."""

import contextlib
import socket
import struct
from pathlib import Path

from ce.frr import daemons
from forz.formats.packets import TCP, UDP
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink.codec import BODY
from forz.protocol.steering import SERVICES

_LISTENING = 10
_EVERY_ETHERTYPE, _OF_ISIS = "0003", ("/isisd.vty", "/fabricd.vty")
_SOCK_DIAG, _BY_FAMILY = 4, 20
_QUESTION = struct.Struct("<BB2xI48x")
_PORT = struct.Struct("!4xH")


def _ports(table: str, state: str = "") -> set[int]:
    """A raw socket's protocol stands where another's port does."""
    found: set[int] = set()
    with contextlib.suppress(FileNotFoundError):
        rows = (line.split() for line in Path("/proc/thread-self/net", table).read_text().split("\n")[1:-1])
        found = {int(row[1].rpartition(":")[2], 16) for row in rows if state in ("", row[3])}
    return found


def _listeners(namespace: Namespace) -> set[int]:
    """/proc/net/tcp is for kernels with no `tcp_diag`: it walks the whole machine's table of connections."""
    try:
        with contextlib.closing(Netlink(namespace, _SOCK_DIAG)) as netlink:
            return {
                _PORT.unpack_from(each, BODY)[0]
                for family in (socket.AF_INET, socket.AF_INET6)
                for each in netlink.dump(_BY_FAMILY, _QUESTION.pack(family, TCP, 1 << _LISTENING))
            }
    except OSError:
        with namespace.entered():
            return {port for table in ("tcp", "tcp6") for port in _ports(table, f"{_LISTENING:02X}")}


def _has_frames_socket() -> bool:
    """isisd has one on each of its interfaces."""
    rows = (line.split() for line in Path("/proc/thread-self/net/packet").read_text().split("\n")[1:-1])
    return any(row[3] == _EVERY_ETHERTYPE and row[4] != "0" for row in rows)


def running(namespace: Namespace) -> list[str]:
    held = {(TCP, port) for port in _listeners(namespace)}
    with namespace.entered():
        held |= {(UDP, port) for table in ("udp", "udp6") for port in _ports(table)}
        held |= {(protocol, 0) for protocol in _ports("raw")}
        others = {"ospf6": 89 in _ports("raw6"), "isis": _has_frames_socket()}
    others["isis"] = others["isis"] and any(
        each.endswith(_OF_ISIS) for each in daemons.listeners(namespace).values()
    )
    return [name for name, keys in SERVICES.items() if held & set(keys[:1]) or others.get(name)]
