"""Finds the port, and so the FE, on which a BFD session runs."""

import contextlib
import ipaddress
from collections.abc import Callable, Container
from dataclasses import replace

from forz import naming
from forz.linux.devices import Devices
from forz.netlink import describe, routes, stacking
from forz.netlink.links import Link
from forz.protocol.declared import MICRO, MULTIHOP, BfdSession

_MAX_WARNINGS = 5


class PortFinder:
    """A session stays where it is while there is no route to its peer, which its own failure may cause."""

    def __init__(self, devices: Devices, by_the_ce: Callable[[], Container[int]]) -> None:
        self._devices, self._by_the_ce = devices, by_the_ce
        self._known: dict[int, Link] = {}
        self._by_name: dict[str, Link] = {}
        self._last: dict[str, tuple[int, str, str]] = {}

    def read_ports(self) -> None:
        self._known = {link.index: link for link in self._devices.all()}
        self._by_name = {link.altname or link.name: link for link in self._known.values()}

    def owner_of(self, index: int) -> int:
        """The FE that can run a session on a link, or 0. That is a port, or a VLAN or a macvlan on one."""
        is_hidden = not naming.is_port(index) and index in self._by_the_ce()
        return 0 if is_hidden else stacking.owner_of(index, self._known)

    def place_each(self, session: BfdSession) -> list[BfdSession]:
        """Micro-BFD on a bond is a session for each member."""
        bond = self._by_name.get(session.interface) if session.kind == MICRO else None
        if bond and bond.kind == stacking.BOND:
            members = (e for e in self._known.values() if e.master == bond.index and naming.is_port(e.index))
            return [replace(session, port=each.index, interface=each.altname) for each in members]
        return list(filter(None, [self.place(session)]))

    def place(self, session: BfdSession) -> BfdSession | None:
        """The session with its link, if it has one."""
        if session.interface:
            link = self._by_name.get(session.interface)
            return replace(session, port=link.index) if link and self.owner_of(link.index) else None
        if session.port and session.kind != MULTIHOP:
            return session if self.owner_of(session.port) else None
        with contextlib.suppress(OSError):  # there is no route
            route = self._devices.route_to(ipaddress.ip_address(session.peer).packed)
            hop = route.hops()[0]
            if self.owner_of(hop.device) and (session.kind == MULTIHOP or not hop.gateway):
                local = session.local or describe.address(route.attributes.get(routes.PREFSRC, b""))
                self._last[session.name] = hop.device, local, describe.address(hop.gateway)
        if session.name not in self._last or not self.owner_of(self._last[session.name][0]):
            return None
        port, local, gateway = self._last[session.name]
        return (
            replace(session, port=port, local=local, gateway=gateway)
            if session.kind == MULTIHOP
            else replace(session, port=port)
        )


def warnings(unplaced: list[BfdSession]) -> list[str]:
    return [
        f"no port leads to {each.peer}, so its BFD session does not run" for each in unplaced[:_MAX_WARNINGS]
    ]
