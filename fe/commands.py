"""What the `forz` command, and the CE on its behalf, can ask of an FE."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fe.backends.contract import Backend, Decision, HasDevice, Packet
from fe.router.links import is_built
from fe.router.ports import Ports
from fe.service import Service
from fe.transit.treater import Treater
from forz import naming
from forz.errors import ForzError
from forz.formats import packets
from forz.linux.link_cache import LinkCache
from forz.netlink import describe, links, stacking
from forz.netlink.codec import INET, INET6
from forz.netlink.links import Link
from forz.netlink.neighbors import Neighbor
from forz.protocol import steering
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import FE
from forz.protocol.treatment import NFTABLES
from forz.replication.follower import Follower
from forz.runtime import views
from forz.runtime.api import Command, Items
from forz.runtime.element import Element
from forz.runtime.registry import decode
from forz.runtime.tracing import Question
from forz.runtime.views import Row

_AN_EXIT = "it would leave by a device that goes by the CE"


class Commands:
    def __init__(
        self,
        element: Element,
        devices: LinkCache,
        ports: Ports,
        backend: Backend,
        follower: Follower,
        services: Sequence[Service],
        treater: Treater,
    ) -> None:
        self._element, self._devices, self._own = element, devices, ports
        self._backend, self._follower, self._services = backend, follower, services
        self._treater = treater
        self._ways: dict[bytes, tuple[int, bytes]] = {}
        self._ways_expire = 0.0

    def for_the_ce(self) -> dict[str, Command]:
        """Those that the CE may ask for too."""
        return {
            "neighbors": self._neighbors,
            "trace": self._trace,
            "traffic": self._traffic,
            "counted": self._counted,
            "queues": self._queues,
        }

    def local(self) -> dict[str, Command]:
        return {
            "ports": self._ports,
            "routes": self._routes,
            "lookups": self._lookups,
            **(self._backend.commands() if isinstance(self._backend, HasDevice) else {}),
            "send-packet": self._send_packet,
            **dict.fromkeys(("verify", "wait", "end-hold", "forget", "ruleset"), self._only_on_a_ce),
            **dict.fromkeys(("drain", "export"), self._only_on_a_ce),
            **dict.fromkeys(("set-port", "set-address", "set-route"), self._only_on_a_ce),
            **dict.fromkeys(("set-mpls", "remove-mpls", "lsp-command"), self._only_on_a_ce),
        }

    def status(self) -> dict[str, Any]:
        options, follower = self._element.options, self._follower
        outcome = follower.report.outcome
        state = views.fe_state(outcome, follower.in_sync) if follower.ce else "no_ce"
        own = views.element_row(options.id, options.name, FE, state, self._element.association.profile) | {
            "routes": follower.routes if outcome.number else None,
            "lag": follower.inbox.known - follower.inbox.installed,
            "warnings": list(dict.fromkeys(follower.report.warnings + self._element.failures.warnings())),
            **views.outcome_fields(outcome),
        }
        others = [
            views.element_row(
                member.id, member.profile.name, member.profile.role,
                "upgrading" if member.paused else "active", member.profile,
            )
            for _, member in sorted(self._element.members.items())
        ]  # fmt: skip
        lead = self._element.members.get(follower.ce)
        counters = {name: each for service in self._services for name, each in service.counters().items()}
        return {
            "transport": lead and lead.profile.transport,
            "in_sync": state == "in_sync",
            "elements": [own, *others],
            "lead": lead and lead.profile.name,
            "device": self._backend.describe() if isinstance(self._backend, HasDevice) else None,
            "detours": views.detours(self._element.datapath.rules.detours, self._devices),
            "counters": self._backend.counters() | counters,
        }

    async def _ports(self) -> Items:
        addresses, known = self._backend.addresses(), self._devices.known()
        above = views.stacked_on(known.values())
        bonds = {index: each.name for each in self._treater.paths.bundles for index in each.members}
        yield [
            views.port_row(link, addresses.get(index, []), True, self._treater.reasons(index))
            | above(known.get(index, link))
            | ({"master": bonds[index]} if index in bonds else {})
            for index, link in self._own.links.items()
        ]

    def _routes(self, address: str = "") -> Items:
        return views.route_rows(self._backend, address)

    async def _neighbors(self) -> Items:
        yield self._neighbor_rows()

    async def _traffic(self) -> Items:
        own, speeds = self._own.links, {each.index: each.speed for each in self._follower.report.ports}
        yield [
            {"name": own[index].name, **counts, "speed_mbps": speeds.get(index) or None}
            for index, counts in self._devices.counters(own).items()
        ]

    async def _queues(self) -> Items:
        yield views.queue_rows(self._devices, self._own.links.__contains__, self._element.options.name)

    async def _counted(self) -> Items:
        yield list(map(vars, self._treater.firewall.counted()))

    async def _lookups(self, addresses: str) -> Items:
        """Many decisions at once, for tests of whole tables."""
        found = (self._backend.trace(Packet(views.parse_address(each).packed)) for each in addresses.split())
        yield [_row(each) | {"index": each.index or None} for each in found]

    async def _trace(self, **arguments: Any) -> Items:
        yield [self._decision(Question.read(arguments))]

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
            owner = naming.owner_of(way[0]) if naming.is_port(way[0]) else self._element.options.id
            self._element.datapath.send(way[0], owner, [frame])
        yield []

    def _way(self, destination: bytes) -> tuple[int, bytes] | None:
        decision = self._backend.trace(Packet(destination))
        if decision.action not in ("forward", "fabric") or not (link := self._devices.get(decision.index)):
            return None
        address = decision.via or destination
        self._backend.resolve(Neighbor(INET if len(address) == 4 else INET6, link.index, address))
        if decision.mac:
            self._ways[destination] = link.index, decision.mac + link.mac
        return self._ways.get(destination)

    def _only_on_a_ce(self, **arguments: object) -> Items:
        raise ForzError(
            f"{self._element.options.name} is an FE, and only the CE can do this. Check --socket."
        )

    def _neighbor_rows(self) -> list[Row]:
        names = self._devices.names()
        known = sorted(self._backend.neighbors(), key=lambda each: (each.index, each.family, each.address))
        return [describe.neighbor_row(each, names) | {"fe": self._element.options.name} for each in known]

    def _by_path(self, packet: Packet) -> Decision:
        """The backend's decision, unless the packet goes by the CE."""
        decision, paths = self._backend.trace(packet), self._treater.paths
        ingress = packet.port or (self._backend.trace(Packet(packet.source)).index if packet.source else 0)
        known = self._devices.known()
        reasons = self._treater.reasons(stacking.base_of(ingress, known))
        if not reasons and decision.index in paths.exits - paths.diverted and decision.action != "punt":
            reasons = self._treater.reasons(stacking.base_of(decision.index, known)) or [_AN_EXIT]
        if not reasons and decision.index in paths.diverted:
            reasons = self._treater.reasons(decision.index)
        if reasons:
            return replace(
                decision, action="drop" if paths.closed else "punt", path="ce", mac=b"", reason=reasons[0]
            )
        if NFTABLES in paths.needs and decision.action in ("forward", "fabric"):
            return replace(
                decision, reason=f"{decision.route}, unless the nftables ruleset drops or marks it"
            )
        return decision

    def _decision(self, question: Question) -> Row:
        known = {link.index: link for link in self._devices.all()}
        destination, source, _, *details = question.flow()
        packet = Packet(
            destination, source, _index_of(question.port, known) if question.port else 0, *details
        )
        taken = (service.trace(destination, question.dscp) for service in self._services)
        decision = next(filter(None, taken), None) or self._by_path(packet)
        egress, base = known.get(decision.index), known.get(stacking.base_of(decision.index, known))
        return {
            "fe": self._element.options.name,
            **_row(decision),
            "port": egress and egress.name,
            "egress_fe": (base and base.altname.partition(":")[0]) or None,
        }


def _index_of(name: str, known: Mapping[int, Link]) -> int:
    """Of a port, or of a stacked device."""
    stacked = (link.index for link in known.values() if link.name == name and is_built(link))
    return next(stacked, 0) or links.find_port(name, known.values()).index


def _row(decision: Decision) -> Row:
    return {
        "action": decision.action,
        "route": decision.route or None,
        "via": describe.address(decision.via) or None,
        "mac": decision.mac.hex(":") or None,
        "path": decision.path or None,
        "reason": decision.reason or None,
    }
