"""A lab's devices and addresses. Everything is made inside the lab's own namespaces."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterable, Iterator
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from forz.errors import ForzError
from forz.linux import namespace, sysctl
from forz.linux.namespace import Namespace
from nem.lab.node import Node
from nem.lab.spec import INTERNAL_MTU

_NODAD = 0x2
_PLAIN_SWITCH = {f"bridge/bridge-nf-call-{each}tables": "0" for each in ("arp", "ip", "ip6")}
"""Where br_netfilter is loaded, every bridged frame would take a detour through it."""


@contextlib.contextmanager
def _netlink(node: Node) -> Iterator[Any]:
    try:
        with node.entered(), IPRoute() as route:
            yield route
    except NetlinkError as error:
        raise ForzError(f"cannot set up {node.name}: {error.args[-1]}.") from None


def _index(node: Node, name: str) -> int:
    """For a thread that is in the node. It costs far less than asking pyroute2."""
    try:
        return socket.if_nametoindex(name)
    except OSError:
        raise ForzError(f"cannot set up {node.name}: it has no interface {name}.") from None


def create(node: Node) -> None:
    namespace.run(["ip", "netns", "add", node.netns], "iproute2")
    set_up(node, "lo")


def set_sysctls(node: Node, values: dict[str, str]) -> None:
    with contextlib.closing(Namespace(node.path)) as opened:
        sysctl.write(opened, values)


def bridge(node: Node, name: str) -> None:
    with _netlink(node) as route:
        route.link("add", ifname=name, kind="bridge", mtu=INTERNAL_MTU, br_mcast_snooping=0, state="up")
    set_sysctls(node, _PLAIN_SWITCH)


def join(node: Node, name: str, members: Iterable[str]) -> None:
    """A bridge of these interfaces."""
    bridge(node, name)
    for member in members:
        set_up(node, member, master=name)


def cable(near: Node, near_name: str, far: Node, far_name: str, mtu: int, far_mtu: int = 0) -> None:
    with contextlib.closing(Namespace(far.path)) as other, _netlink(near) as route:
        peer = {"ifname": far_name, "net_ns_fd": other.descriptor, "mtu": far_mtu or mtu}
        route.link("add", ifname=near_name, kind="veth", mtu=mtu, peer=peer)


def set_up(node: Node, name: str, master: str = "") -> None:
    with _netlink(node) as route:
        enslave = {"master": _index(node, master)} if master else {}
        route.link("set", index=_index(node, name), state="up", **enslave)


def add_addresses(node: Node, name: str, addresses: list[str]) -> None:
    with _netlink(node) as route:
        for address in map(ipaddress.ip_interface, addresses):
            route.addr(
                "replace", index=_index(node, name), address=str(address.ip),
                prefixlen=address.network.prefixlen, flags=_NODAD if address.version == 6 else 0,
            )  # fmt: skip
