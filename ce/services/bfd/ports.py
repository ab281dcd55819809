"""Finds the port, and so the FE, on which a BFD session runs."""

import contextlib
import ipaddress
from dataclasses import replace

from forz import naming
from forz.linux.devices import Devices
from forz.netlink import codec, describe, routes
from forz.netlink.codec import INET, INET6
from forz.netlink.routes import Route
from forz.protocol.declared import MULTIHOP, BfdSession

_MAX_WARNINGS = 5


class PortFinder:
    """A session stays where it is while there is no route to its peer, which its own failure may cause."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._by_altname: dict[str, int] = {}
        self._last: dict[str, tuple[int, str]] = {}

    def read_ports(self) -> None:
        self._by_altname = {
            link.altname: link.index for link in self._devices.all() if naming.is_port(link.index)
        }

    def place(self, session: BfdSession) -> BfdSession | None:
        """The session with its port, if it has one."""
        if session.interface:
            index = self._by_altname.get(session.interface)
            return replace(session, port=index) if index else None
        if session.port and session.kind != MULTIHOP:
            return session if naming.is_port(session.port) else None
        with contextlib.suppress(OSError):  # there is no route
            route = self._route_to(ipaddress.ip_address(session.peer).packed)
            hop = route.hops()[0]
            if naming.is_port(hop.device) and (session.kind == MULTIHOP or not hop.gateway):
                local = session.local or describe.address(route.attributes.get(routes.PREFSRC, b""))
                self._last[session.name] = hop.device, local
        if session.name not in self._last:
            return None
        port, local = self._last[session.name]
        return replace(session, port=port, local=local if session.kind == MULTIHOP else session.local)

    def _route_to(self, peer: bytes) -> Route:
        header = routes.RTMSG.pack(INET if len(peer) == 4 else INET6, 8 * len(peer), 0, 0, 0, 0, 0, 0, 0)
        request = codec.message(codec.GETROUTE, 0, header + codec.pack({routes.DST: peer}))
        return Route.parse(self._devices.netlink.ask(request))


def warnings(unplaced: list[BfdSession]) -> list[str]:
    return [
        f"no port leads to {each.peer}, so its BFD session does not run" for each in unplaced[:_MAX_WARNINGS]
    ]
