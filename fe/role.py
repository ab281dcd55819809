"""The generic FE: ties its ports, its backend and the replication follower to the members of the NE."""

import contextlib
import functools
import time
from dataclasses import dataclass, replace
from typing import Any

import transports
from fe import backends
from fe.backends.contract import Host
from fe.bfd.detours import Detours
from fe.commands import Commands
from fe.placement import Duties
from fe.router import leftovers, ports
from forz import naming
from forz.errors import ForzError
from forz.linux import neighbors
from forz.linux.netlink import Monitor
from forz.mirror.address import Addresses
from forz.mirror.link import Links
from forz.protocol.association import Joined, Left, Lost, Member
from forz.protocol.envelope import Message, Type
from forz.protocol.frames import FABRIC_OVERHEAD
from forz.protocol.messages import FE, Filter
from forz.protocol.transport import Tuning
from forz.replication.follower import Follower
from forz.runtime import api
from forz.runtime.api import Command, Items
from forz.runtime.element import Element
from forz.runtime.options import Options
from forz.runtime.queries import Queries
from forz.runtime.worker import Worker

_LONE_CHANGE = 256
_FOR_THE_CE = (
    "neighbors", "trace", "traffic", "duties", "bgp", "bgp-routes", "bfd", "bfd-sessions", "links", "lsps",
    "lsp-switch",
)  # fmt: skip


@dataclass(frozen=True)
class Settings:
    ports: list[str]
    backend: str
    device: str
    device_capacity: int
    keep_forwarding: bool
    upgrade_grace: float


class ForwardingElement:
    def __init__(self, element: Element, settings: Settings) -> None:
        self.element, self.settings = element, settings
        element.keep_forwarding = settings.keep_forwarding
        self.transport_name = ""
        self._transport_problem: list[str] = []
        create_backend = backends.check(settings.backend)
        if not element.options.managed:  # NEM has checked them, and one that has since gone is waited for
            ports.check(settings.ports, element.options, element.outer, (element.control, element.data))
        self.devices = element.open_router()
        self.ports = ports.Ports(element, self.devices)
        leftovers.clear(self.devices, self.ports, f"{settings.backend}-{settings.device}")
        self.ports.choose(settings.ports)
        self._refresher = Worker(self._refresh)
        host = Host(
            element.options.id, self.devices, element.outer, element.data.address, element.datapath,
            functools.partial(element.socket_thread.send, Type.NEIGHBOR), self._suspect,
            self._refresher.wake, settings.device, settings.device_capacity,
        )  # fmt: skip
        self.backend = create_backend(host)
        self.detours = Detours(self.backend)
        self._detouring = Worker(self.detours.step)
        self.duties = Duties(self)
        on_outcome = functools.partial(element.journal.outcome, element.options.name)
        self.follower = Follower(element.options.id, self.detours, element.send, on_outcome)
        self._worker = Worker(self._step)
        self._commands = Commands(self)
        self.queries = Queries(element.send, self._asked)
        self._lead = 0
        self._filters: list[Filter] = []
        for devices, groups in (
            (self.devices, Links.groups + Addresses.groups),
            (element.outer, Links.groups),
        ):
            monitor = Monitor(devices.netlink.namespace, groups)
            element.loop.add_reader(monitor, self._links_changed, monitor)
        try:
            self._refresh(time.monotonic())
        except (ForzError, OSError):
            element.keep_forwarding = True  # a failed restart must not stop an FE that was forwarding
            with contextlib.suppress(ForzError):
                self._let_go()
            raise
        self.duties.start()
        element.announce(backend=settings.backend, capabilities=list(self.backend.capabilities))

    @property
    def grace(self) -> float:
        """An FE that has never had a table has nothing to keep forwarding."""
        able = "hitless-restart" in self.backend.capabilities and self.backend.lineage()
        return self.settings.upgrade_grace if self.element.keep_forwarding and able else 0.0

    def commands(self) -> dict[str, Command]:
        return self._commands.table() | self.duties.commands()

    def status(self) -> dict[str, Any]:
        return self._commands.status()

    def port_names(self) -> list[str]:
        return [link.altname for link in self.ports.links.values()]

    def reconfigure(self, options: Options, settings: Settings) -> None:
        self.ports.choose(settings.ports)
        self._refresher.run()

    def forget_named(self, names: list[str]) -> None:
        """Only a CE remembers those that are absent."""

    def close(self) -> None:
        self._detouring.stop()
        self.duties.close(forwards_on=bool(self.grace), released=self.element.released)
        self._let_go()

    def _let_go(self) -> None:
        self._worker.stop()
        self._refresher.stop()
        if not self.grace:
            self.ports.give_back()
            self.backend.close()

    def membership(self, event: Joined | Left | Lost) -> None:
        member = event.member
        if member.profile.role == FE:
            forwarding = isinstance(event, Joined) or (isinstance(event, Left) and event.grace)
            self.backend.set_peer(member.id, member.profile.data.host if forwarding else None)
        elif member.id == self.follower.ce and isinstance(event, Joined):  # its daemon has restarted
            self._follow(None)

    def steering_changed(self) -> None:
        rules = self.element.datapath.rules
        if rules.lead != self._lead:
            self._follow(self.element.members.get(rules.lead))
        self.detours.avoid(rules.detours)
        self._detouring.wake()
        if (filters := [replace(each, id=0) for each in rules.inbound()]) != self._filters:
            self._filters = filters
            self.backend.set_filters(filters)

    def receive(self, message: Message) -> None:
        if message.type == Type.NEIGHBOR:
            self.backend.neighbor_message(message.source, *neighbors.parse_message(message.payload))
        elif message.source != self.follower.ce:
            return
        elif message.type in (Type.QUERY, Type.ANSWER):
            self.queries.receive(message)
        else:
            self.follower.receive(message.type, message.payload)
            if len(message.payload) < _LONE_CHANGE:
                self._worker.run()  # now, to save a turn of the loop
            else:
                self._worker.wake()

    def _asked(self, name: str, arguments: dict[str, Any]) -> Items:
        return api.start(
            {key: each for key, each in self.commands().items() if key in _FOR_THE_CE}, name, arguments
        )

    def _follow(self, ce: Member | None) -> None:
        self._lead = ce.id if ce else 0
        if self.element.transport:
            self.element.transport.close()
        self.element.transport, self.transport_name = None, ""
        self.follower.follow(0)
        self._transport_problem = []
        self._refresher.wake()
        if ce is None:
            return
        try:
            transport = transports.create(ce.profile.transport, self.element.site(Tuning()), self.element)
        except ForzError as error:
            self._transport_problem = [f"cannot follow {ce.profile.name}: {error}"]
            return
        self.element.transport, self.transport_name = transport, ce.profile.transport
        transport.connect(ce.id, ce.profile.control.host, ce.profile.transport_options)
        self.follower.follow(ce.id)
        self._worker.wake()

    def refresh_soon(self) -> None:
        self._refresher.wake()

    def set_unusable(self, ports: set[int]) -> None:
        """Their VIFs lose carrier."""
        if ports != self.detours.unusable:
            self.detours.unusable = ports
            self._refresher.run()

    def _step(self, now: float) -> float:
        deadline = self.follower.step(now)
        if self.element.datapath.rules.detours:
            self._detouring.wake()
        return deadline

    def _suspect(self) -> None:
        self.follower.suspect()
        self._worker.wake()

    def _links_changed(self, monitor: Monitor) -> None:
        monitor.read(1000)
        self._refresher.wake()

    def _refresh(self, now: float) -> float:
        problems = self.ports.refresh()
        self.backend.links_changed()
        self.duties.refresh()
        warnings = problems + self._mtu_warnings() + self.backend.warnings() + self._transport_problem
        warnings += self.duties.mpls.warnings()
        for warning in warnings:
            if warning not in self.follower.report.warnings:
                self.element.journal.warn("warning", warning, self.element.options.name)
        described = self.ports.describe(self.backend.addresses())
        usable = [
            replace(each, carrier=each.carrier and each.index not in self.detours.unusable)
            for each in described
        ]
        self.follower.describe(usable, warnings)
        self._worker.wake()
        return now + (2 if problems else 60)

    def _mtu_warnings(self) -> list[str]:
        data = self.element.outer.get(self.element.data.link.index)
        links = [link for link in self.devices.all() if naming.is_port(link.index)]
        largest = max(links, key=lambda link: (link.mtu, link.index in self.ports.links), default=None)
        if not data or not largest or largest.mtu + FABRIC_OVERHEAD <= data.mtu:
            return []
        return [
            f"the data network's MTU is too small: {data.name} has {data.mtu}, and {largest.name} with MTU "
            f"{largest.mtu} needs {largest.mtu + FABRIC_OVERHEAD}. Raise it, or lower the port's."
        ]
