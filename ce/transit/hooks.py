"""What else hooks into forwarding: IPsec policies, legacy iptables and IPVS. Each diverts all the ports."""

import contextlib
import ctypes
import socket
import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from forz.linux import netlink
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor, Netlink
from forz.netlink import codec, describe
from forz.netlink.codec import BODY
from forz.protocol.treatment import Gap

_GET_POLICIES, _GET_DEFAULTS, _POLICY_GROUP = 0x15, 0x28, 4
_POLICY = struct.Struct("<16s16s8xHBB116xB7x")
_OUT, _FORWARD, _BLOCK, _INTERFACE_ID = 1, 2, 1, 31
_ACCEPT = -2
_libc = ctypes.CDLL(None, use_errno=True)


class _Legacy(NamedTuple):
    tool: str
    listing: str
    family: int
    level: int
    option: int
    hooks: int
    transit: tuple[int, ...]
    target_at: int
    """Where in an entry the offset of its target is."""


_LEGACY = (
    _Legacy("iptables-legacy", "ip_tables_names", socket.AF_INET, 0, 64, 5, (0, 2, 4), 88),
    _Legacy("ip6tables-legacy", "ip6_tables_names", socket.AF_INET6, 41, 64, 5, (0, 2, 4), 140),
    _Legacy("arptables-legacy", "arp_tables_names", socket.AF_INET, 0, 96, 3, (0, 1), 164),
)


class Ipsec:
    def __init__(self, namespace: Namespace) -> None:
        self.monitor: Monitor | None = None
        self.has_policies = False
        self._netlink: Netlink | None = None
        with contextlib.suppress(OSError):  # this kernel has no IPsec
            self._netlink = Netlink(namespace, netlink.XFRM)
            self.monitor = Monitor(namespace, (_POLICY_GROUP,), protocol=netlink.XFRM)

    def gaps(self, own: Collection[bytes]) -> list[Gap]:
        """A policy from one of the router's `own` addresses, or for an xfrm interface, touches no transit."""
        if self._netlink is None:
            return []
        policies = self._netlink.dump(_GET_POLICIES, b"")
        self.has_policies = bool(policies)
        for message in policies:
            to, origin, family, to_length, length, direction = _POLICY.unpack_from(message, BODY)
            size = codec.ADDRESS_BYTES.get(family, 16)
            is_ours = direction == _OUT and length == 8 * size and origin[:size] in own
            on_interface = _INTERFACE_ID in codec.attributes(message, BODY + _POLICY.size)
            if direction in (_OUT, _FORWARD) and not is_ours and not on_interface:
                ends = f"from {describe.address(origin[:size])}/{length}"
                ends += f" to {describe.address(to[:size])}/{to_length}"
                return [Gap(f"an IPsec policy covers packets {ends}", [], "IPsec")]
        with contextlib.suppress(OSError):  # older kernels have no default but to accept
            if _BLOCK in self._netlink.ask(codec.message(_GET_DEFAULTS, 0, bytes(4)))[BODY + 1 : BODY + 3]:
                return [Gap("IPsec's default policy blocks transit", [], "IPsec")]
        return []


def unannounced(namespace: Namespace) -> list[Gap]:
    """Those that have to be polled."""
    with namespace.entered():
        found = [
            Gap(f"the {table} table of {kind.tool} has rules for transit", [], f"{kind.tool} {table}")
            for kind in _LEGACY
            for table in _listed(kind.listing).split()
            if any(_uses(kind, table))
        ]
        if _listed("ip_vs").count("\n") > 3:
            found.append(Gap("IPVS has virtual services", [], "IPVS"))
    return found


def _listed(name: str) -> str:
    with contextlib.suppress(FileNotFoundError):
        return Path("/proc/thread-self/net", name).read_text()
    return ""


def _uses(kind: _Legacy, table: str) -> Iterator[bool]:
    """For each chain that transit passes, whether it has a rule, or a policy other than to accept."""
    info = struct.Struct(f"<32sI{2 * kind.hooks}I4xI")
    try:
        with socket.socket(kind.family, socket.SOCK_RAW, socket.IPPROTO_RAW) as sock:
            _, valid, *places, size = info.unpack(
                _get(sock, kind.level, kind.option, table.encode().ljust(info.size, b"\0"))
            )
            entries = _get(
                sock, kind.level, kind.option + 1, struct.pack("<32sI4x", table.encode(), size) + bytes(size)
            )[40:]
    except OSError:  # it is being replaced, so it is in use
        yield True
        return
    for hook in (each for each in kind.transit if valid >> each & 1):
        start, policy = places[hook], places[kind.hooks + hook]
        target = policy + struct.unpack_from("<H", entries, policy + kind.target_at)[0]
        yield start != policy or struct.unpack_from("<i", entries, target + 32)[0] != _ACCEPT


def _get(sock: socket.socket, level: int, option: int, question: bytes) -> bytes:
    """Python's getsockopt cannot pass anything in."""
    room = ctypes.create_string_buffer(question, len(question))
    if _libc.getsockopt(sock.fileno(), level, option, room, ctypes.byref(ctypes.c_uint(len(question)))):
        raise OSError(ctypes.get_errno(), "getsockopt")
    return room.raw
