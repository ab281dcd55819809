"""The CE's role: builds its parts, and hands each event of the element to the part that it concerns."""

import functools
import secrets
import time
from dataclasses import dataclass
from typing import Any

from ce.commands.checks import Checks
from ce.commands.edits import Edits
from ce.commands.inspection import Inspection
from ce.commands.ruleset import RulesetCommand
from ce.feed import Feed
from ce.fes import Fes
from ce.frr.configuration import Configurations
from ce.frr.daemons import Daemons
from ce.kernel import indexes
from ce.kernel.learnt import Learnt
from ce.kernel.source import KernelSource
from ce.paths import Paths
from ce.peers import Peers
from ce.roster import Roster
from ce.services import detection
from ce.services.base import Context
from ce.services.bfd.service import BfdService
from ce.services.bgp.process import Process
from ce.services.bgp.service import BgpService, Routes
from ce.services.drain.service import DrainService
from ce.services.groups import GroupsService
from ce.services.latency import LatencyService
from ce.services.mpls import MplsService
from ce.services.placement import Placement
from ce.team import stored
from ce.trace.command import TraceCommand
from ce.transit.watch import Watch
from ce.vifs.injector import Injector
from ce.vifs.lanes import Lanes
from ce.vifs.taps import Vifs
from forz import naming
from forz.linux import sysctl
from forz.netlink.links import Link
from forz.plugins import TRANSPORTS
from forz.protocol import declared, messages, payload
from forz.protocol.association import Joined, Left, Lost
from forz.protocol.envelope import Message, Type
from forz.protocol.management import LOG, Loss
from forz.protocol.messages import CE, FE, PROCESS, News
from forz.protocol.transport import Tuning
from forz.replication.leader import Policy
from forz.runtime.api import Command
from forz.runtime.element import Element
from forz.runtime.options import Options


@dataclass(frozen=True)
class Settings:
    transport: str
    netlink_buffer: int
    policy: Policy
    tuning: Tuning
    services: list[str]
    bfd_dplane: str


class ControlElement:
    """Owns the parts of a CE. No part refers back to it: each gets the few others that it needs."""

    def __init__(self, element: Element, settings: Settings) -> None:
        self._element, self._settings = element, settings
        create_transport = TRANSPORTS.load(settings.transport)
        roster = Roster(element.disk)
        self._devices = devices = element.open_router()
        if not devices.label(CE):  # later it is the operator's to switch off
            sysctl.require(devices.netlink.namespace, sysctl.ROUTER)
            indexes.skip_the_lowest(devices)
        devices.set_up(naming.LOOPBACK)
        source = KernelSource(devices, settings.netlink_buffer)
        vifs = Vifs(devices, source, element.datapath, element.failures)
        if not vifs.adopt() or not devices.label(CE):  # the routing daemon has to start afresh
            devices.set_label(CE, secrets.token_hex(8))
        element.transport = create_transport(element.site(settings.tuning), element)
        element.announce(
            transport=settings.transport, transport_options=element.transport.options(), fresh=True
        )
        self._feed = feed = Feed(
            element, devices, source, Watch(devices, source), element.transport.traits, settings.policy
        )
        self._fes = fes = Fes(element, roster, vifs, feed)
        self._peers = peers = Peers(element, feed, fes)
        lanes = Lanes(devices, element.outer, element.data.address, element.datapath)
        injector = Injector(devices, lambda: feed.watch.links)
        self._paths = Paths(element, feed, feed.watch, lanes, injector, lambda: peers.is_lead)
        feed.watch.on_change = self._paths.update
        self._neighbors = Learnt(devices)
        self._daemons = Daemons(devices.netlink.namespace)
        self._configurations = Configurations(self._daemons)
        self._led = True
        fes.on_ports = self._ports_changed

        self._placement = Placement(peers, element.failures, self._ready_fes)
        context = Context(
            element.options.id,
            devices,
            element.journal,
            element.failures,
            peers,
            self._placement.placed,
            lambda: feed.leader.log.head,
            lambda: feed.watch.by_the_ce,
        )
        self._drain = DrainService(
            context,
            element.disk,
            source,
            (self._daemons, self._configurations),
            lambda: {each.name: each.id for each in roster.entries.values()},
        )
        self._services = self._placement.services = (
            self._drain,
            BfdService(context, settings.bfd_dplane),
            LatencyService(context, self._daemons, self._configurations, self._drain.names),
            MplsService(context),
            BgpService(
                context,
                Process(devices, self._daemons, self._configurations),
                self._form_team,
                functools.partial(element.registry.declare, "bgp"),
            ),
            GroupsService(context),
        )
        self._inspection = Inspection(element, devices, feed, fes, peers)
        self._edits = Edits(devices.netlink.namespace, element.registry.index_of, peers)
        peers.lead_commands = (
            self._inspection.of_the_lead() | Checks(element, devices, feed, fes, peers).commands()
        )
        peers.lead_commands |= RulesetCommand(devices.netlink.namespace, feed.watch, peers).commands()
        peers.lead_commands |= TraceCommand(devices, source, peers).commands()
        for service in self._services:
            peers.lead_commands |= service.commands()

        if element.disk.exists(stored.FILE):
            self._form_team()
        self.reconfigure(element.options, settings)
        self._announce_services()
        feed.listen()
        feed.read_soon()
        element.every(1.0, self._poll)

    @property
    def grace(self) -> float:
        """A CE that only restarts keeps its place among the others."""
        return (
            self._element.options.dead_interval if self._peers.team and self._element.keep_forwarding else 0.0
        )

    def commands(self) -> dict[str, Command]:
        passed_on = {name: self._peers.on_the_lead(name) for name in self._peers.lead_commands}
        return self._inspection.commands() | self._edits.commands() | passed_on

    def status(self) -> dict[str, Any]:
        parts = (
            self._peers.team,
            *self._services,
            self._placement,
            self._paths,
            self._fes.absences,
            self._element.failures,
        )
        warnings = [each for part in parts if part for each in part.warnings()]
        found = self._inspection.status(warnings, is_broken=self._paths.is_broken)
        for row in (each for each in found["elements"] if each["role"] == FE):
            row["drained"] = row["id"] in self._drain.drain.fes
        return found

    def close(self) -> None:
        """The VIFs stay, with their carrier, so that the routing daemon notices nothing of a restart."""
        for service in self._services:
            service.close()
        if self._peers.team:
            self._peers.team.close()
        self._feed.stop()
        if self._element.released:
            self._paths.close()
            self._drain.forget()
            self._fes.roster.set_company(messages.Company())
            for fe in list(self._fes.roster.entries):
                self._fes.forget(fe)
            self._devices.set_label(CE, "")

    def ports(self) -> list[Link]:
        return [link for link in self._devices.all() if naming.is_port(link.index)]

    def losses(self) -> list[Loss]:
        own, team = self._element.options.name, self._peers.team
        silent = [Loss(self._peers.names[n], own, LOG) for n in (team.silent() if team else ())]
        return silent + (self._fes.losses() if self._peers.is_lead else [])

    def reconfigure(self, options: Options, settings: Settings) -> None:
        wanted = declared.load(options.declared)
        for service in self._services:
            service.configure(wanted)
        self._placement.pass_on()

    def forget_named(self, names: list[str]) -> None:
        self._fes.forget_named(names)

    def membership(self, event: Joined | Left | Lost) -> None:
        member = event.member
        if member.profile.role != FE:
            self._peers.names[member.id] = member.profile.name
            self._fes.absences.membership(event)
            self._form_team()
            return
        assert self._element.transport
        self._peers.names.pop(member.id, None)
        self._element.transport.disconnect(member.id)
        self._fes.membership(event)
        self._feed.poll()  # it may lack a kind of device, or have been the one that did

    def steering_changed(self) -> None:
        element, peers, leader = self._element, self._peers, self._feed.leader
        if self._led != peers.is_lead:
            self._led = peers.is_lead
            for fe in list(leader.cursors):
                self._fes.expect(fe)
            self._placement.pass_on()
            self._paths.update()
            name = element.profiles()[element.lead].name
            element.journal.note("lead", f"{name} now leads: the FEs follow it", name)
        leader.inherits = bool(peers.team and peers.names) and not element.association.profile.is_new
        if peers.team:
            peers.team.share_soon()

    def receive(self, message: Message) -> None:
        if message.type == Type.NEIGHBOR:
            self._neighbors.receive(message.source, message.payload)
        elif message.type == Type.NEWS:
            news = payload.decode(News, message.payload)
            for service in self._services:
                service.hear(news)
        elif message.type in (Type.QUERY, Type.ANSWER):
            self._peers.queries.receive(message)
        elif self._peers.team and message.source in self._peers.names:
            self._peers.team.receive(message)
        elif self._peers.is_lead:
            self._feed.wake()
            self._fes.heard_from(message.source)
            self._feed.leader.receive(message.source, message.type, message.payload, time.monotonic())
            self._paths.heard_from(message.source)

    def _ready_fes(self) -> list[int] | None:
        cursors = self._feed.leader.cursors
        return [fe for fe, each in cursors.items() if each.report.version] if self._peers.is_lead else None

    def _ports_changed(self) -> None:
        self._paths.update()
        self._placement.pass_on()
        if self._peers.team:
            self._peers.team.share_soon()

    def _poll(self) -> None:
        self._feed.poll()
        self._paths.update(check=True)
        self._fes.mend_vifs()
        self._neighbors.expire()
        self._announce_services()
        self._fes.absences.update()
        self._placement.pass_on()

    def _announce_services(self) -> None:
        running = self._settings.services or detection.running(self._devices.netlink.namespace)
        running = self._peers.team.to_announce(running) if self._peers.team else running
        self._element.registry.declare("running", [messages.Service(name, PROCESS) for name in running])

    def _form_team(self) -> Routes:
        if self._peers.team is None:
            from ce.team.team import Team  # most routers have one CE, and need not wait for this

            settings = self._settings
            self._peers.team = Team(
                self._element,
                self._devices,
                self._feed,
                self._fes,
                self._peers.queries,
                self._daemons,
                self._configurations,
                settings.policy,
                settings.tuning,
            )
        self._peers.team.members_changed()
        return self._peers.team
