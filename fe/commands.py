"""What the `forz` command, and the CE on its behalf, can ask of an FE."""

import time
from typing import TYPE_CHECKING, Any

from fe.backends.contract import Packet
from forz import naming
from forz.errors import ForzError
from forz.formats import packets
from forz.netlink import describe
from forz.netlink.codec import INET, INET6
from forz.netlink.links import Link
from forz.netlink.neighbors import Neighbor
from forz.protocol import steering
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import FE
from forz.runtime import views
from forz.runtime.api import Command, Items
from forz.runtime.registry import decode
from forz.runtime.views import Row
from forz.text import suggest

if TYPE_CHECKING:
    from fe.role import ForwardingElement


class Commands:
    def __init__(self, fe: "ForwardingElement") -> None:
        self._fe, self._element = fe, fe.element
        self._ways: dict[bytes, tuple[int, bytes]] = {}
        self._ways_expire = 0.0

    def table(self) -> dict[str, Command]:
        return {
            "ports": self._ports,
            "routes": self._routes,
            "neighbors": self._neighbors,
            "trace": self._trace,
            "traffic": self._traffic,
            "lookups": self._lookups,
            **self._fe.backend.commands(),
            "send-packet": self._send_packet,
            **dict.fromkeys(("verify", "wait", "end-hold", "forget"), self._for_the_ce),
            **dict.fromkeys(("set-port", "set-address", "set-route"), self._for_the_ce),
            **dict.fromkeys(("set-mpls", "remove-mpls", "lsp-command"), self._for_the_ce),
        }

    def status(self) -> dict[str, Any]:
        options, follower = self._element.options, self._fe.follower
        outcome = follower.report.outcome
        state = views.fe_state(outcome, follower.in_sync) if follower.ce else "no_ce"
        own = views.element_row(options.id, options.name, FE, state, self._element.association.profile) | {
            "routes": follower.routes if outcome.number else None,
            "lag": follower.inbox.known - follower.inbox.installed,
            "warnings": follower.report.warnings,
            **views.outcome_fields(outcome),
        }
        others = [
            views.element_row(
                member.id, member.profile.name, member.profile.role,
                "upgrading" if member.paused else "active", member.profile,
            )
            for _, member in sorted(self._element.members.items())
        ]  # fmt: skip
        return {
            "transport": self._fe.transport_name or None,
            "in_sync": state == "in_sync",
            "elements": [own, *others],
            "lead": self._element.members[follower.ce].profile.name
            if follower.ce in self._element.members
            else None,
            "device": self._fe.backend.describe(),
            "detours": views.detours(self._element.datapath.rules.detours, self._fe.devices),
            "counters": self._fe.backend.counters() | self._fe.duties.mpls.drops(),
        }

    async def _ports(self) -> Items:
        addresses = self._fe.backend.addresses()
        yield [
            views.port_row(link, addresses.get(index, []), True)
            for index, link in self._fe.ports.links.items()
        ]

    def _routes(self, address: str = "") -> Items:
        return views.route_rows(self._fe.backend, address)

    async def _neighbors(self) -> Items:
        yield self._neighbor_rows()

    async def _traffic(self) -> Items:
        counted = self._fe.devices.counters()
        yield [
            {"name": link.name, **counted[index]}
            for index, link in self._fe.ports.links.items()
            if index in counted
        ]

    async def _lookups(self, addresses: str) -> Items:
        """Many decisions at once, for tests of whole tables."""
        yield [self._fe.backend.trace(Packet(views.parse_address(each).packed)) for each in addresses.split()]

    async def _trace(self, address: str, source: str = "", port: str = "") -> Items:
        yield [self._decision(address, source, port)]

    async def _send_packet(self, packet: str) -> Items:
        """Route an IP packet of the router's own. It is dropped while its neighbour is being resolved."""
        data, now = decode(packet), time.monotonic()
        found = steering.tuple_in(bytes(12) + packets.ethertype(data) + data) if data else None
        if found is None:
            raise ForzError("that is not an IP packet.")
        if now > self._ways_expire:
            self._ways, self._ways_expire = {}, now + 1.0
        if way := self._ways.get(found.destination) or self._way(found.destination):
            frame = bytes(OFFLOAD_BYTES) + way[1] + packets.ethertype(data) + data
            self._element.datapath.send(way[0], naming.owner_of(way[0]), [frame])
        yield []

    def _way(self, destination: bytes) -> tuple[int, bytes] | None:
        decision = self._fe.backend.trace(Packet(destination))
        if decision["action"] not in ("forward", "fabric") or not (
            link := self._fe.devices.get(decision["index"])
        ):
            return None
        address = views.parse_address(decision["via"]).packed if decision["via"] else destination
        self._fe.backend.resolve(Neighbor(INET if len(address) == 4 else INET6, link.index, address))
        if decision["mac"]:
            self._ways[destination] = link.index, bytes.fromhex(decision["mac"].replace(":", "")) + link.mac
        return self._ways.get(destination)

    def _for_the_ce(self, **arguments: object) -> Items:
        raise ForzError(
            f"{self._element.options.name} is an FE, and only the CE can do this. Check --socket."
        )

    def _neighbor_rows(self) -> list[Row]:
        names = self._fe.devices.names()
        known = sorted(self._fe.backend.neighbors(), key=lambda each: (each.index, each.family, each.address))
        return [describe.neighbor_row(each, names) | {"fe": self._element.options.name} for each in known]

    def _decision(self, address: str, source: str, port: str) -> Row:
        known = {link.index: link for link in self._fe.devices.all()}
        destination = views.parse_address(address).packed
        origin = views.parse_address(source).packed if source else b""
        if origin and len(origin) != len(destination):
            raise ForzError("the source and the destination must both be IPv4, or both IPv6.")
        if port and not origin:
            raise ForzError("a packet that arrives on a port has a source. Add --from.")
        packet = Packet(destination, origin, _port_index(port, known) if port else 0)
        decision = self._fe.duties.mpls.trace(destination) or self._fe.backend.trace(packet)
        egress = known.get(decision.pop("index", 0))
        return {
            "fe": self._element.options.name,
            **dict.fromkeys(("action", "route", "via", "mac", "path", "reason")),
            "port": egress and egress.name,
            "egress_fe": (egress and egress.altname.partition(":")[0]) or None,
            **decision,
        }


def _port_index(name: str, known: dict[int, Link]) -> int:
    ports = [link for link in known.values() if naming.is_port(link.index)]
    for link in ports:
        if name in (link.name, link.altname):
            return link.index
    raise ForzError(f"the router has no port {name}. {suggest(name, (link.name for link in ports))}")
