"""The CE's role: ties its kernel, its VIFs and the replication leader to the members of the NE."""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import transports
from ce.commands import Commands
from ce.kernel.configurator import Configurator
from ce.kernel.source import KernelSource
from ce.roster import Entry, Roster
from ce.services import detection
from ce.services.bfd import Offload
from ce.services.placement import Duties
from ce.team import FILE as _TEAM_FILE
from ce.vifs.taps import Vifs
from forz import naming
from forz.errors import ForzError
from forz.linux import neighbors, sysctl
from forz.linux.devices import Devices
from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.mirror.effect import Effect
from forz.netlink import codec
from forz.protocol import payload
from forz.protocol.association import Joined, Left, Lost
from forz.protocol.envelope import Message, Type
from forz.protocol.messages import CE, FE, PROCESS, News, Port, Report, Roll, Service
from forz.protocol.transport import Tuning
from forz.replication.delivery import Delivery
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from forz.replication.table import Changes
from forz.runtime.api import Command, Items
from forz.runtime.element import Element
from forz.runtime.options import Options
from forz.runtime.queries import Queries
from forz.runtime.worker import Worker

if TYPE_CHECKING:
    from ce.team.team import Team

_MIN_PAUSE, _MAX_PAUSE, _PAUSE_A_BYTE = 0.001, 0.05, 2e-6
_MAX_DESCRIBED = 20
_EVENTS = {
    "snapshot": "{} has fallen too far behind the log, and gets a snapshot",
    "hold": "{} holds the routes from before this CE's reboot, until the new table has settled",
    "release": "the hold has ended: {} removes its stale routes",
}


@dataclass(frozen=True)
class Settings:
    transport: str
    netlink_buffer: int
    policy: Policy
    tuning: Tuning
    services: list[str]
    bfd_dplane: str


class ControlElement:
    def __init__(self, element: Element, settings: Settings) -> None:
        self.element, self.settings = element, settings
        self.team: Team | None = None
        self.is_lead = True
        transports.check(settings.transport)
        self.roster = Roster(element.options.state_dir)
        self.devices = element.open_router()
        sysctl.require(self.devices.netlink.namespace, sysctl.ROUTER)
        self.devices.set_up(naming.LOOPBACK)
        self.source = KernelSource(self.devices, settings.netlink_buffer)
        self.vifs = Vifs(self.devices, self.source, element.datapath)
        if not self.vifs.adopt() or not self.devices.label(CE):  # the routing daemon has to start afresh
            self.devices.set_label(CE, secrets.token_hex(8))
        for fe, name in self.vifs.owners().items():  # in case the state directory was lost
            self.roster.put(self.roster.entries.get(fe) or Entry(fe, name))
        element.transport = transports.create(settings.transport, element.site(settings.tuning), element)
        element.announce(transport=settings.transport, transport_options=element.transport.options())
        delivery = Delivery(
            Log(element.envelope.run), element.send, element.publish, element.transport.traits
        )
        self.leader = Leader(self.source, self.devices.label(CE), delivery, self, settings.policy)
        self.configurator = Configurator(
            Devices(Netlink(self.devices.netlink.namespace)), element.registry.index_of
        )
        self.worker = Worker(self.leader.step)
        self.progress = asyncio.Event()
        """Set whenever an FE's state may have changed."""
        self.problems: dict[int, list[str]] = {}
        self.overflows = 0
        self.names: dict[int, str] = {}
        """Of the other CEs, by id."""
        self._ports: dict[int, list[Port]] = {}
        self._neighbors = neighbors.NeighborTable(self.devices.netlink)
        self.duties = Duties(self)
        self._commands = Commands(self)
        self.queries = Queries(self._send, self._commands.asked)
        self._burst_until, self._last_batch = 0.0, 0
        self._overflowing = False

        element.announce(fresh=True)
        if (element.options.state_dir / _TEAM_FILE).exists():
            self.form_team()
        self.duties.declare(element.options.declared)
        self.offload = Offload(self, settings.bfd_dplane) if settings.bfd_dplane else None
        self._announce_services()
        self._listen()
        element.every(1.0, self._poll)
        element.loop.call_later(element.options.dead_interval, self._give_up_absent)

    @property
    def grace(self) -> float:
        """A CE that only restarts keeps its place among the others."""
        return self.element.options.dead_interval if self.team and self.element.keep_forwarding else 0.0

    def commands(self) -> dict[str, Command]:
        return self._commands.table()

    def status(self) -> dict[str, Any]:
        return self._commands.status()

    def close(self) -> None:
        """The VIFs stay, with their carrier, so that the routing daemon notices nothing of a restart."""
        if self.offload:
            self.offload.close()
        if self.team:
            self.team.close()
        if self.element.released:
            self.worker.stop()
            self.element.loop.remove_reader(self.source.monitor)
            for fe in list(self.roster.entries):
                self.forget(fe)
            self.devices.set_label(CE, "")

    def port_names(self) -> list[str]:
        return [link.altname for link in self.devices.all() if naming.is_port(link.index)]

    def reconfigure(self, options: Options, settings: Settings) -> None:
        self.duties.declare(options.declared)

    def forget_named(self, names: list[str]) -> None:
        for entry in filter(None, map(self.roster.find, names)):
            if entry.id in self.element.members:
                raise ForzError(f"{entry.name} is still a member. Stop it first.")
            self.forget(entry.id)
            self.element.journal.note("forgotten", f"{entry.name} and its VIFs have been removed", entry.name)

    def membership(self, event: Joined | Left | Lost) -> None:
        fe, profile = event.member.id, event.member.profile
        if profile.role != FE:
            self.names[fe] = profile.name
            self.form_team()
            return
        assert self.element.transport
        self.names.pop(fe, None)
        self.element.transport.disconnect(fe)
        self.leader.remove(fe)
        self.progress.set()
        if isinstance(event, Joined):
            self.leader.add(fe)
            if (renumbered := self.roster.find(profile.name)) and renumbered.id != fe:
                self.forget(renumbered.id)
            self.roster.put(Entry(fe, profile.name))
        elif isinstance(event, Lost) or not event.grace:
            self._ports.pop(fe, None)
            self.vifs.drop_carrier(fe)
            self.roster.put(Entry(fe, profile.name, left=isinstance(event, Left)))

    def steering_changed(self) -> None:
        lead = self.element.datapath.rules.lead
        if self.is_lead != (lead == self.element.options.id):
            self.is_lead = not self.is_lead
            for fe in list(self.leader.cursors):
                self.leader.add(fe)
            self.duties.pass_on()
            name = self.element.profiles()[lead].name
            self.element.journal.note("lead", f"{name} now leads: the FEs follow it", name)
        self.leader.inherits = bool(self.team and self.names) and not self.element.association.profile.fresh
        if self.team:
            self.team.share_soon()

    def warnings(self) -> list[str]:
        return [each for part in (self.team, self.offload, self.duties) if part for each in part.warnings()]

    def on_the_lead(self, command: str, **arguments: object) -> Items:
        return self._commands.on_the_lead(command)(**arguments)

    def _hear(self, news: News) -> None:
        if news.topic == "bfd" and self.offload:
            self.offload.hear(news.rows)
        self.duties.hear(news)

    def rolls(self) -> list[Roll]:
        cursors = self.leader.cursors
        return [
            Roll(fe, entry.name, cursors[fe].report.ports if fe in cursors else [], self._commands.fe_row(fe))
            for fe, entry in sorted(self.roster.entries.items())
        ]

    def needs_vifs(self, fe: int, ports: list[Port]) -> bool:
        return fe not in self._ports or not all(self.vifs.has(port.index) for port in ports)

    def receive(self, message: Message) -> None:
        if message.type == Type.NEIGHBOR:
            kind, neighbor = neighbors.parse_message(message.payload)
            if kind != codec.GETNEIGH and naming.owner_of(neighbor.index) == message.source:
                self._neighbors.learn(kind, neighbor)
        elif message.type == Type.NEWS:
            self._hear(payload.decode(News, message.payload))
        elif message.type in (Type.QUERY, Type.ANSWER):
            self.queries.receive(message)
        elif self.team and message.source in self.names:
            self.team.receive(message)
        elif self.is_lead:
            self.worker.wake()
            self.progress.set()
            self.leader.receive(message.source, message.type, message.payload, time.monotonic())

    def forget(self, fe: int) -> None:
        self._ports.pop(fe, None)
        self.vifs.forget(fe)
        self.roster.remove(fe)

    def changed(self, changes: Changes) -> None:
        self._last_batch = len(changes.requests)
        lost = bool(changes.effects & Effect.LOST)
        if lost and not self._overflowing:
            self.overflows += 1
            if self.element.journal.is_due("overflow"):
                text = (
                    f"the Netlink socket overflowed ({self.overflows} so far): comparing tables to repair it"
                )
                self.element.journal.warn("overflow", text)
        self._overflowing = lost and changes.more
        if self.element.journal.followed and changes.requests:
            self._tell_followers(codec.split(changes.requests))

    def reported(self, fe: int, report: Report, previous: Report) -> None:
        name, journal = self.roster.name(fe), self.element.journal
        if report.ports != previous.ports or not previous.version:
            self.follow_ports(fe, report.ports)
            self.duties.pass_on()
            if self.team:
                self.team.share_soon()
        if report.outcome.number and not report.outcome.holding:
            self.element.announce(fresh=False)
        before = {port.index: (port.present, port.carrier) for port in previous.ports}
        for port in report.ports:
            if before.get(port.index) != (port.present, port.carrier):
                state = (
                    "is missing" if not port.present else "has carrier" if port.carrier else "has no carrier"
                )
                journal.note("port", f"{naming.port_name(name, port.name)} {state}", name)
        for warning in report.warnings:
            if warning not in previous.warnings:
                journal.warn("warning", f"{name}: {warning}", name)
        journal.outcome(name, report.outcome, previous.outcome)

    def event(self, kind: str, fe: int) -> None:
        name = self.roster.name(fe)
        self.element.journal.note(kind, _EVENTS[kind].format(name), name)

    def follow_ports(self, fe: int, ports: list[Port]) -> None:
        name, self._ports[fe] = self.roster.name(fe), ports
        problems = self.vifs.follow(fe, name, ports)
        for problem in set(problems) - set(self.problems.get(fe, [])):
            self.element.journal.warn("warning", problem, name)
        self.problems[fe] = problems
        self.element.loop.call_soon(self._read)

    def _listen(self) -> None:
        self.element.loop.add_reader(self.source.monitor, self._read)

    def _read(self) -> None:
        """A lone change goes out at once. In a burst, a pause that grows with it makes batches larger."""
        now = time.monotonic()
        self._last_batch = 0
        more = self.leader.record(now)
        self.worker.wake(now + 2 * _MIN_PAUSE)  # not now: an FE on this machine may be waiting for the core
        in_burst = more or now < self._burst_until
        pause = 0.0 if more else min(_MIN_PAUSE + self._last_batch * _PAUSE_A_BYTE, _MAX_PAUSE)
        self._burst_until = now + pause + 4 * _MIN_PAUSE
        if in_burst and self.element.loop.remove_reader(self.source.monitor):
            self.element.loop.call_later(pause, self._resume, more)

    def _resume(self, more: bool) -> None:
        self._listen()
        if more:
            self._read()

    def _poll(self) -> None:
        if self.source.changed_quietly():
            self.leader.compare(time.monotonic())
            self.worker.wake()
            if self.team:
                self.team.look_again()
        deleted = self.vifs.any_deleted()
        for fe, ports in list(self._ports.items()):
            if deleted or self.problems.get(fe):
                self.follow_ports(fe, ports)
        self._announce_services()
        self.duties.pass_on()

    def _announce_services(self) -> None:
        running = self.settings.services or detection.running(self.devices.netlink.namespace)
        self.element.registry.declare("running", [Service(name, PROCESS) for name in running])

    def form_team(self) -> None:
        if self.team is None:
            from ce.team.team import Team  # most routers have one CE, and need not wait for this

            self.team = Team(self)
        self.team.members_changed()

    def _send(self, peers: Sequence[int], kind: Type, data: bytes) -> None:
        self.element.send([peer for peer in peers if peer not in self.names], kind, data)
        if self.team:
            self.team.send([peer for peer in peers if peer in self.names], kind, data)

    def _give_up_absent(self) -> None:
        for fe in self.vifs.owners().keys() - self.element.members.keys():
            self.vifs.drop_carrier(fe)

    def _tell_followers(self, requests: list[bytes]) -> None:
        names, journal = self.devices.names(), self.element.journal
        for request in requests[:_MAX_DESCRIBED]:
            verb = "set" if codec.kind_of(request) == codec.class_of(request) else "removed"
            journal.note("change", f"{verb} {kinds.line(request, names)}", level=logging.DEBUG)
        if len(requests) > _MAX_DESCRIBED:
            journal.note("change", f"and {len(requests) - _MAX_DESCRIBED} more changes", level=logging.DEBUG)
