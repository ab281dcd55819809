"""The generic FE: ties its ports, its backend and the replication follower to the members of the NE."""

import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
from msgspec import UNSET

from fe.backends.contract import Backend, Bridges, Host, SwitchesLabels, Watchable
from fe.bfd.detours import Avoided, Detours
from fe.bfd.service import BfdService
from fe.bgp.service import BgpService
from fe.capture import Captures
from fe.commands import Commands
from fe.drain import DrainService
from fe.groups import GroupsService
from fe.mpls.service import MplsService
from fe.oam.client import EngineClient
from fe.placement import Placement
from fe.router import lanes, leftovers, ports
from fe.router.carriers import Carriers
from fe.router.speeds import Speeds
from fe.service import Context, Service
from fe.transit.shelf import Shelf
from fe.transit.substitutes import Substitutes
from fe.transit.treater import Treater
from forz import naming
from forz.errors import ForzError
from forz.linux import neighbors, stations
from forz.linux.netlink import Monitor
from forz.mirror.address import Addresses
from forz.mirror.link import Links
from forz.netlink import codec, stacking
from forz.netlink.links import Link
from forz.plugins import BACKENDS, TRANSPORTS
from forz.protocol import mpls, payload, services, spots
from forz.protocol.association import Joined, Left, Lost, Member
from forz.protocol.envelope import ALL_CES, Message, Type
from forz.protocol.management import Loss
from forz.protocol.messages import CE, FE, Detour, Filter, News
from forz.protocol.transport import Tuning
from forz.replication.follower import Follower
from forz.runtime import fabric
from forz.runtime.api import Command
from forz.runtime.element import Element
from forz.runtime.options import Options
from forz.runtime.queries import Queries
from forz.runtime.worker import Worker

_LONE_CHANGE, _REST = 256, 4
_NEWS_A_DATAGRAM = 4
_TOO_MANY_DETOURS = (
    "more BFD sessions are down than HELLO can list. Other FEs use the rest until routing drops them"
)


@dataclass(frozen=True)
class Settings:
    ports: list[str]
    backend: str
    device: str
    device_capacity: int
    keep_forwarding: bool
    upgrade_grace: float


class ForwardingElement:
    """Owns the parts of an FE. No part refers back to it: each gets the few others that it needs."""

    def __init__(self, element: Element, settings: Settings) -> None:
        self._element, self._settings = element, settings
        element.keep_forwarding = settings.keep_forwarding
        self._transport_problem: list[str] = []
        create_backend: Callable[[Host], Backend] = BACKENDS.load(settings.backend)
        if not element.options.managed:  # NEM has checked them, and one that has since gone is waited for
            ports.check(settings.ports, element.options, element.outer, (element.control, element.data))
        self._devices = element.open_router()
        self._ports = ports.Ports(element, self._devices)
        leftovers.clear(self._devices, self._ports, f"{settings.backend}-{settings.device}")
        self._ports.choose(settings.ports)
        self._refresher = Worker(self._refresh)
        self._speeds = Speeds(self._devices.netlink.namespace, self._refresher.wake)
        self._treater = Treater(element.disk, self._devices, self._describe_soon)
        host = Host(
            element.options.id, self._devices, element.outer, element.data.address, element.datapath,
            functools.partial(element.socket_thread.send, Type.NEIGHBOR), self._suspect,
            self._refresher.wake, self._treater.paths, settings.device, settings.device_capacity,
            element.socket_thread.note_progress,
        )  # fmt: skip
        self._backend = create_backend(host)
        self._stacks = stacking.CAPABILITY in self._backend.capabilities
        self._shelf = Shelf(Substitutes(self._backend), self._refresher.wake, takes_them=self._stacks)
        self._detours = Detours(self._shelf)
        self._detouring = Worker(self._detours.step)
        self._carriers = Carriers(element.options.id, self._devices, self._detours, self._suspect)
        self._engine = EngineClient(
            self._devices.netlink.namespace, element.failures, element.options.dead_interval
        )
        self._drain = DrainService(self._devices, self._treater, self._refresher.run)
        self._services = [*self._make_services(), self._drain]
        self._placement = Placement(element.disk, self._services, self._refresher.wake)
        on_outcome = functools.partial(element.journal.outcome, element.options.name)
        self._follower = Follower(element.options.id, self._detours, element.send, on_outcome, self._treater)
        self._worker = Worker(self._step)
        self._commands = Commands(
            element, self._devices, self._ports, self._backend, self._follower, self._services, self._treater
        )
        self._captures = Captures(
            (element.options.id, element.options.name),
            self._devices.netlink.namespace,
            lambda: self._ports.links,
            self._backend.set_watched if isinstance(self._backend, Watchable) else lambda _: None,
        )
        self._queries = Queries(element.send, self._for_the_ce, element.failures.of_command)
        element.failures.on_change = self._refresher.wake
        self._lead, self._rested = 0, 0.0
        self._without_bfd: set[int] = set()
        self._unannounced = 0
        self._filters: list[Filter] = []
        for devices, groups in (
            (self._devices, Links.groups + Addresses.groups),
            (element.outer, Links.groups),
        ):
            monitor = Monitor(devices.netlink.namespace, groups)
            element.loop.add_reader(monitor, self._links_changed, monitor, devices is element.outer)
        try:
            self._refresh(time.monotonic())
        except (ForzError, OSError):
            element.keep_forwarding = True  # a failed restart must not stop an FE that was forwarding
            with contextlib.suppress(ForzError):
                self._let_go()
            raise
        self._treater.start(self._backend)
        asked = lanes.Asked(self._devices.netlink.namespace)
        element.datapath.on_standby_flow = lambda port, peer: (
            asked.add(peer) if self._treater.paths.diverts(port) else None
        )
        self._placement.start()
        element.announce(backend=settings.backend)

    @property
    def grace(self) -> float:
        """An FE that has never had a table has nothing to keep forwarding."""
        able = "hitless-restart" in self._backend.capabilities and self._backend.lineage()
        return self._settings.upgrade_grace if self._element.keep_forwarding and able else 0.0

    def commands(self) -> dict[str, Command]:
        return self._commands.local() | self._for_the_ce()

    def status(self) -> dict[str, Any]:
        return self._commands.status()

    def ports(self) -> list[Link]:
        return list(self._ports.links.values())

    def losses(self) -> list[Loss]:
        return []

    def reconfigure(self, options: Options, settings: Settings) -> None:
        self._ports.choose(settings.ports)
        self._refresher.run()

    def forget_named(self, names: list[str]) -> None:
        """Only a CE remembers those that are absent."""

    def close(self) -> None:
        self._detouring.stop()
        self._engine.close(stop=not self.grace)
        for service in self._services:
            service.close(forwards_on=bool(self.grace))
        if self._element.released:
            self._placement.forget()
        self._let_go()

    def _let_go(self) -> None:
        self._worker.stop()
        self._refresher.stop()
        if not self.grace:
            self._ports.give_back()
            self._treater.close()
            self._backend.close()

    def membership(self, event: Joined | Left | Lost) -> None:
        member = event.member
        if member.profile.role == FE:
            forwarding = isinstance(event, Joined) or (isinstance(event, Left) and event.grace)
            self._backend.set_peer(member.id, member.profile.data.host if forwarding else None)
        elif member.id == self._follower.ce and isinstance(event, Joined):  # its daemon has restarted
            self._follow(None)

    def steering_changed(self) -> None:
        rules = self._element.datapath.rules
        self._carriers.follow(rules.dark, self._element.members, has_ce=bool(rules.lead))
        if rules.lead != self._lead:
            self._follow(self._element.members.get(rules.lead))
        lead = self._element.members.get(rules.lead)
        self._treater.follow(lead.profile.data.host if lead else "", several=rules.must_steer)
        self._take_detours()
        if self._unusable() != self._detours.unusable:
            self._refresher.wake()
        if (filters := [replace(each, id=0) for each in rules.inbound()]) != self._filters:
            self._filters = filters
            self._backend.set_filters(filters)

    def receive(self, message: Message) -> None:
        if message.type == Type.NEIGHBOR:
            self._hear_of_neighbors(message)
        elif message.source != self._follower.ce:
            return
        elif message.type in (Type.QUERY, Type.ANSWER):
            self._queries.receive(message)
        else:
            self._follower.receive(message.type, message.payload)
            if len(message.payload) < _LONE_CHANGE:
                self._worker.run()  # now, to save a turn of the loop
            else:
                self._worker.wake()

    def _hear_of_neighbors(self, message: Message) -> None:
        if not stations.is_about_stations(message.payload):
            kind, neighbor = neighbors.parse_message(message.payload)
            if neighbor.on_port or self._stacks:
                self._backend.neighbor_message(message.source, kind, neighbor)
        elif self._stacks and isinstance(self._backend, Bridges):
            self._backend.stations_message(message.payload)

    def _capabilities(self) -> list[str]:
        """An FE that sends all its ports by the CE takes no frame up a stack, so no other may."""
        idle = stacking.CAPABILITY * self._treater.has_own_gaps
        return [each for each in self._backend.capabilities if each != idle] + self._shelf.lacks()

    def _make_services(self) -> list[Service]:
        element, backend = self._element, self._backend
        context = Context(
            element.options,
            element.journal,
            element.failures,
            self._devices,
            lambda: self._ports.links,
            backend,
            lambda: self._treater.paths,
            self._tell,
            self._refresher.wake,
        )
        able = mpls.CAPABILITY in backend.capabilities
        return [
            BgpService(context),
            BfdService(context, self._engine, element.datapath, self._avoid),
            MplsService(
                context, self._engine, backend if able and isinstance(backend, SwitchesLabels) else None
            ),
            GroupsService(
                context, lambda: {n for n, each in element.members.items() if each.profile.role == CE}
            ),
        ]

    def _for_the_ce(self) -> dict[str, Command]:
        found = self._commands.for_the_ce() | self._placement.commands()
        found |= self._captures.commands() | self._element.commands()
        return found | {name: each for service in self._services for name, each in service.commands().items()}

    def _tell(self, topic: str, news: Sequence[msgspec.Struct]) -> None:
        for start in range(0, len(news), _NEWS_A_DATAGRAM):
            rows = list(map(services.as_row, news[start : start + _NEWS_A_DATAGRAM]))
            self._element.socket_thread.send(Type.NEWS, ALL_CES, payload.encode(News(topic, rows)))

    def _follow(self, ce: Member | None) -> None:
        self._lead = ce.id if ce else 0
        if self._element.transport:
            self._element.transport.close()
        self._element.transport = None
        self._follower.follow(0)
        self._transport_problem = []
        self._refresher.wake()
        if ce is None:
            return
        try:
            transport = TRANSPORTS.load(ce.profile.transport)(self._element.site(Tuning()), self._element)
        except ForzError as error:
            self._transport_problem = [f"cannot follow {ce.profile.name}: {error}"]
            return
        self._element.transport = transport
        transport.connect(ce.id, ce.profile.control.host, ce.profile.transport_options)
        self._follower.follow(ce.id, knows_spots=not ce.profile.lacks([spots.FEATURE]))
        self._worker.wake()

    def _avoid(self, dead: list[Detour], unusable: set[int]) -> None:
        """The other FEs hear of the dead next hops. The VIFs of unusable ports lose carrier."""
        self._element.announce(detours=dead)
        before = self._without_bfd, self._unannounced
        self._without_bfd, self._unannounced = (
            unusable,
            len(dead) - len(self._element.association.profile.detours),
        )
        if before != (self._without_bfd, self._unannounced):
            self._refresher.run()

    def _unusable(self) -> set[int]:
        if self._element.association.profile.is_cut_off:
            return set(self._ports.links)
        return self._without_bfd | self._drain.withheld()

    def _take_detours(self) -> None:
        self._detours.avoid(Avoided(self._element.datapath.rules.detours, *self._drain.shunned()))
        self._detouring.wake()

    def _step(self, now: float) -> float:
        deadline = self._follower.step(now)
        if self._detours.avoided:
            self._detouring.wake()
        return deadline

    def _describe_soon(self) -> None:
        """Before the next acknowledgement, so that `forz wait` covers it."""
        ports = [
            replace(each, reasons=self._treater.reasons(each.index) or UNSET)
            for each in self._follower.report.ports
        ]
        self._follower.describe(ports, self._follower.report.warnings)
        self._refresher.wake()

    def _suspect(self, spot: int = 0) -> None:
        self._follower.suspect(spot)
        self._worker.wake()

    def _links_changed(self, monitor: Monitor, is_outer: bool) -> None:
        """Stacked devices may come in thousands, so their changes get only a part of the time."""
        notes, lost = monitor.read(1000)
        is_urgent = lost or is_outer or any(naming.is_port(codec.index_of(each)) for each in notes)
        self._refresher.wake(0.0 if is_urgent else self._rested)

    def _refresh(self, now: float) -> float:
        problems = self._ports.refresh()
        self._element.announce(dark=self._ports.dark() or UNSET)
        self._detours.unusable = self._unusable()
        self._backend.links_changed()
        self._take_detours()
        self._treater.refresh()
        self._element.announce(capabilities=self._capabilities())
        links = [link for link in self._devices.all() if naming.is_port(link.index)]
        self._element.fabric.cover({self._element.options.id, *(naming.owner_of(e.index) for e in links)})
        self._tell_the_prober(links)
        for service in self._services:
            service.refresh()
        warnings = problems + self._mtu_warnings(links) + self._backend.warnings() + self._transport_problem
        warnings += self._ports.warnings()
        warnings += [each for service in self._services for each in service.warnings()]
        warnings += [_TOO_MANY_DETOURS] * bool(self._unannounced)
        for warning in warnings:
            if warning not in self._follower.report.warnings:
                self._element.journal.warn("warning", warning, self._element.options.name)
        described = self._ports.describe(self._backend.addresses(), self._speeds.of(self._ports.links))
        usable = [
            replace(
                each,
                carrier=each.carrier and each.index not in self._detours.unusable,
                reasons=self._treater.reasons(each.index) or UNSET,
            )
            for each in described
        ]
        failed = self._element.failures.warnings()  # which are in the log already
        self._follower.describe(usable, warnings + failed)
        self._worker.wake()
        self._rested = time.monotonic() + _REST * (time.monotonic() - now)
        return now + (2 if problems or failed else 60)

    def _tell_the_prober(self, links: list[Link]) -> None:
        """The CE gives carrier only to the ports of FEs that it hears, so this one should hear them too."""
        health, paths, own = self._element.health, self._treater.paths, self._element.options.id
        owners = {
            naming.owner_of(each.index): each.altname.partition(":")[0] for each in links if each.carrier
        }
        health.names |= owners
        health.prober.reach.expected = owners.keys() - {own} if self._lead else ()
        health.prober.port_mtu = max((each.mtu for each in links if each.up), default=1500)
        health.prober.has_lanes = paths.all_diverted or bool(paths.exits or paths.bundles)

    def _mtu_warnings(self, links: list[Link]) -> list[str]:
        data = self._element.outer.get(self._element.data.link.index)
        largest = max(links, key=lambda link: (link.mtu, link.index in self._ports.links), default=None)
        overhead = fabric.overhead(self._element.options.fabric)
        if not data or not largest or largest.mtu + overhead <= data.mtu:
            return []
        return [
            f"the data network's MTU is too small: {data.name} has {data.mtu}, and {largest.name} with MTU "
            f"{largest.mtu} needs {largest.mtu + overhead}. Raise it, or lower the port's."
        ]
