"""Gives a container's interfaces the names and addresses that its environment asks for.

LINKS       NAME=SUBNET ...      name the interface that Docker has given an address in SUBNET
CABLES      NAME=SUBNET ...      likewise, and take that address away
ADDRESSES   NAME=ADDRESS ...     give these
LOOSE       NAME ...             make interfaces that have no cable
LOOPS       NAME:NAME:MTU ...    make cables between two of its own interfaces
CLAB_INTFS  COUNT                first wait for this many links, which containerlab plugs in later
"""

import ipaddress
import json
import os
import re
from typing import Any

from forz.errors import ForzError
from forz.linux import namespace
from nem.lab.node import wait_for
from nem.lab.spec import INTERNAL, INTERNAL_MTU

_PATIENCE = 600
_RELEASED_PORT = re.compile(r"p[0-9].*")
"""LINKS takes the address away from an interface with such a name."""


def ip(*words: str) -> str:
    return namespace.run(["ip", *words], "iproute2")


def _links() -> list[dict[str, Any]]:
    return [each for each in json.loads(ip("-json", "-details", "address")) if each["ifname"] != "lo"]


def _kind(link: dict[str, Any]) -> str:
    return str(link.get("linkinfo", {}).get("info_kind", ""))


def is_hosts_network() -> bool:
    """A new container has no bridge, and no hardware. Its host has at least one of them."""
    return any(_kind(each) in ("", "bridge") for each in _links())


def _pairs(variable: str) -> list[tuple[str, str]]:
    words = os.environ.get(variable, "").split()
    if wrong := [word for word in words if "=" not in word]:
        raise ForzError(f"{variable} has '{wrong[0]}', where it takes NAME=VALUE pairs.")
    return [(name, value) for name, _, value in (word.rpartition("=") for word in words)]


def await_links() -> None:
    wanted = int(os.environ.get("CLAB_INTFS") or 0)

    def count() -> int:
        """containerlab moves a link in under a passing name, and sets it up last."""
        managed = {route.get("dev") for route in json.loads(ip("-json", "route", "show", "default"))}
        return sum("UP" in each["flags"] and each["ifname"] not in managed for each in _links())

    if wanted:
        wait_for(lambda: count() >= wanted, _PATIENCE, lambda: f"only {count()} of {wanted} links have come.")


def name_links() -> None:
    """Docker's own names follow no useful order. Its default route goes as its interface is set down."""
    wanted = [(name, subnet, bool(_RELEASED_PORT.fullmatch(name))) for name, subnet in _pairs("LINKS")]
    wanted += [(name, subnet, True) for name, subnet in _pairs("CABLES")]
    found = [_holder(subnet) for _, subnet, _ in wanted]
    for position, old in enumerate(found):  # in two steps, since eth0 and eth1 may have to swap
        ip("link", "set", "dev", old, "down")
        ip("link", "set", "dev", old, "name", f"forz~{position}")
    for position, (name, _, is_bare) in enumerate(wanted):
        ip("link", "set", "dev", f"forz~{position}", "name", name)
        if is_bare:
            ip("-4", "address", "flush", "dev", name)
        ip("link", "set", "dev", name, "up")


def _holder(subnet: str) -> str:
    network = ipaddress.ip_network(subnet, strict=False)
    for link in _links():
        if any(ipaddress.ip_address(each["local"]) in network for each in link["addr_info"]):
            return str(link["ifname"])
    raise ForzError(f"no interface has an address in {subnet}. After a new export, run: docker compose down")


def make_own() -> None:
    for position, name in enumerate(os.environ.get("LOOSE", "").split()):
        ip("link", "add", "name", name, "type", "veth", "peer", "name", f"loose~{position}")
    for loop in os.environ.get("LOOPS", "").split():
        one, other, mtu = loop.split(":")
        ip("link", "add", "name", one, "mtu", mtu, "type", "veth", "peer", "name", other, "mtu", mtu)


def make_switch() -> None:
    """Of the interfaces ctl0-N, and of data0-N."""
    for network in INTERNAL:
        ip("link", "add", network, "up", "mtu", str(INTERNAL_MTU), "type", "bridge", "mcast_snooping", "0")
        for name in names():
            if name.startswith(f"{network}-"):
                ip("link", "set", "dev", name, "master", network)


def give_addresses() -> None:
    for name, address in _pairs("ADDRESSES"):
        ip("address", "replace", address, "dev", name)


def names() -> list[str]:
    """Those that can have a cable."""
    return [each["ifname"] for each in _links() if each["link_type"] == "ether" and _kind(each) == "veth"]


def drop_dockers_default_route() -> None:
    for route in json.loads(ip("-json", "route", "show", "default")):
        if route.get("dev") in names():
            ip("route", "delete", "default", "dev", route["dev"])
