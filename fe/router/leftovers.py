"""Clears away what another backend has left in the router namespace, so that it cannot go on forwarding."""

from fe.router import nftables
from fe.router.ports import Ports
from forz import naming
from forz.linux.devices import Devices
from forz.netlink.links import HELPER_GROUP, Link
from forz.protocol.messages import FE


def clear(inner: Devices, ports: Ports, backend: str) -> None:
    """The backend's name lives and dies with the namespace, as an altname of the loopback."""
    loopback, name = Link.parse(inner.raw(naming.LOOPBACK)), f"forz-backend:{backend}"
    if loopback.altname not in ("", name):
        ports.give_back()  # which takes their addresses, routes and programs
        inner.delete_group(HELPER_GROUP)
        nftables.Ruleset(inner.netlink.namespace).close()
        inner.set_label(FE, "")
    inner.set_altname(loopback, name)
