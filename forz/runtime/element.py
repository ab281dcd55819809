"""A running element: its networks, keys and members, and the main loop on which its role does its work."""

import asyncio
import contextlib
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import msgspec

from forz import __version__
from forz.errors import Cause, ForzError, Rejected
from forz.linux.devices import Devices
from forz.linux.ethtool import Ethtool
from forz.linux.link_cache import LinkCache
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.mirror import kinds, sysctl
from forz.netlink.links import Link
from forz.protocol import neighbors, payload, reach, spots, treatment
from forz.protocol.association import (
    Association,
    Duplicate,
    Event,
    Joined,
    Left,
    Lost,
    Member,
    Refused,
    Unanswered,
    Updated,
)
from forz.protocol.declared import DRAINS, OAM
from forz.protocol.envelope import ALL_FES, CIPHER, Envelope, Message, Type
from forz.protocol.management import Loss, Paths
from forz.protocol.messages import CE, FE, Detour, Profile
from forz.protocol.steering import Rules
from forz.protocol.transport import Site, Transport, Tuning
from forz.runtime import networks, secrecy
from forz.runtime.api import Command, Items
from forz.runtime.datapath import DataPath
from forz.runtime.disk import Disk
from forz.runtime.fabric import Fabric
from forz.runtime.failures import Failures, Part
from forz.runtime.health import HealthWatch
from forz.runtime.journal import Journal
from forz.runtime.keyfile import KeyFile
from forz.runtime.options import Options
from forz.runtime.registry import Registry
from forz.runtime.sockets import Sockets, SocketThread

MAX_REGISTERED = 56_000
_MAX_PROFILE, _DETOUR_BYTES = 65_000, 37
_MAX_QUEUED_MESSAGES = 10_000
_FEATURES = (
    treatment.FEATURE,
    reach.FEATURE,
    spots.FEATURE,
    sysctl.FEATURE,
    neighbors.FEATURE,
    OAM,
    DRAINS,
    CIPHER,
)
S = TypeVar("S", contravariant=True)


class Role(Protocol[S]):
    """What makes an element a CE or an FE. Everything here runs on the main loop."""

    @property
    def grace(self) -> float:
        """How long this element goes on forwarding after its BYE."""

    def commands(self) -> dict[str, Command]: ...

    def status(self) -> dict[str, Any]: ...

    def membership(self, event: Joined | Left | Lost) -> None: ...

    def receive(self, message: Message) -> None:
        """A fresh message of a member. May raise `Rejected`."""

    def steering_changed(self) -> None:
        """The CEs, their services or the filters may have. `datapath.rules` has them."""

    def ports(self) -> list[Link]:
        """Or its VIFs."""

    def losses(self) -> list[Loss]:
        """On the ways that only the role uses: those of the log."""

    def reconfigure(self, options: Options, settings: S) -> None:
        """Adopt those of the settings that can change while it runs."""

    def forget_named(self, names: list[str]) -> None:
        """These elements have left the router for good. May raise ForzError."""

    def close(self) -> None: ...


class Element:
    """Owns the members as the main loop sees them, and what this element says of itself in HELLO.

    It checks all that it can before `open_router` changes anything. The role hears of a member before any of
    that member's messages, and never gets a message from an earlier run of it.
    """

    def __init__(
        self,
        role: str,
        options: Options,
        outer: Devices,
        keys: KeyFile,
        journal: Journal,
        failures: Failures,
        disk: Disk,
    ) -> None:
        self.options, self.outer, self.journal, self._keys = options, outer, journal, keys
        self.failures, self.disk = failures, disk
        self.loop = asyncio.get_running_loop()
        self._is_ce = role == CE
        self.members: dict[int, Member] = {}
        self.transport: Transport | None = None
        self.keep_forwarding = False
        """Whether an FE goes on forwarding once it has stopped."""
        self.released = False
        """Whether it stops in order to leave the router for good."""
        self.control, self.data = networks.prepare(outer, options)
        self._detours: list[Detour] = []
        self._said: dict[int, object] = {}
        self._inbox: deque[Event | Message] = deque()
        self._stopped: asyncio.Future[str] = self.loop.create_future()
        self.secrecy = secrecy.Secrecy(options, disk, journal)
        self.fabric = Fabric(self, role)
        keys.on_change = self._use_keys

        sockets = Sockets(role, self.control, self.data)
        self.envelope = Envelope(
            options.ne, options.id, int.from_bytes(os.urandom(8)) | 1, self._keys.keyring
        )
        profile = Profile(
            role, options.name, options.netns, *sockets.endpoints(), options.dead_interval,
            keys=self._keys.keyring.fingerprints(), version=__version__,
            features=[*kinds.EXTENSIONS, *_FEATURES], encryption=self.secrecy.stance,
        )  # fmt: skip
        self.association = Association(
            self.envelope, profile, options.hello_interval, time.monotonic(), os.urandom
        )
        self.socket_thread = SocketThread(sockets, self.association, self.journal)
        self.datapath = DataPath(self.socket_thread, self.data.link.mtu)
        self.registry = Registry(self)
        self.health = HealthWatch(self, self.data.link.mtu)
        self._role: Role[Any] | None = None

    def open_router(self) -> LinkCache:
        """The router's namespace, locked against a second daemon for as long as this one lives."""
        namespace = Namespace.adopt_or_create(self.options.netns)
        self._lock = namespace.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            self._lock.bind("\0forz-daemon")
        except OSError:
            raise ForzError(
                f"another Forz daemon runs the namespace {self.options.netns}. Check --netns."
            ) from None
        devices = LinkCache(Netlink(namespace))
        self.registry.read_links = devices.all
        other = FE if self._is_ce else CE
        if devices.label(other):
            raise ForzError(f"the namespace {self.options.netns} belongs to a forz-{other}. Check --netns.")
        self.fabric.open(devices)
        return devices

    def reconfigure(self, options: Options) -> None:
        """They differ only in what can change while it runs."""
        self.options, self.secrecy.is_allowed = options, options.allow_plaintext
        self._judge_secrecy()
        self.fabric.update()

    @property
    def lead(self) -> int:
        """The id of the CE that the FEs follow, or 0 while there is none."""
        return self.datapath.rules.lead

    def announce(self, **fields: Any) -> None:
        """Change what our HELLO says. Raises ForzError if that would not fit into a datagram."""
        before = self.association.profile
        wanted = replace(before, **fields)
        if "filters" in fields and len(payload.encode([wanted.services, wanted.filters])) > MAX_REGISTERED:
            raise ForzError(
                f"the services and filters here, BGP's too, would take over {MAX_REGISTERED:,} bytes."
            )
        is_news = fields.get("detours", self._detours) != self._detours
        self._detours = fields.get("detours", self._detours)
        self.association.profile = _fitted(replace(wanted, detours=self._detours))
        if self.association.profile != before:
            self.socket_thread.hello()
        if (self.association.profile != before or is_news) and fields.keys() & {"fresh", "serial", "detours"}:
            self._steer()

    def profiles(self) -> dict[int, Profile]:
        """Of the members, and our own."""
        return {n: each.profile for n, each in self.members.items()} | {
            self.options.id: self.association.profile
        }

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        """On the main loop, from any thread."""
        self.loop.call_soon_threadsafe(function, *arguments)

    def site(self, tuning: Tuning) -> Site:
        link = self.control.link
        return Site(self.options.ne, self.control.address, link.name, link.mtu, self._is_ce, tuning)

    def send(self, peers: Sequence[int], kind: Type, payload: bytes) -> None:
        if self.transport:
            for peer in peers:
                self.transport.send([peer], self.envelope.seal(kind, peer, payload))

    def publish(self, peers: Sequence[int], kind: Type, payload: bytes) -> None:
        if self.transport:
            self.transport.publish(peers, self.envelope.seal(kind, ALL_FES, payload))

    def admit(self, data: bytes, origin: str) -> Message | None:
        try:
            message = self.envelope.open(data)
            if message.type >> 4 != Type.LOG >> 4 or not self.association.concerns_us(message):
                raise Rejected(Cause.REPLAYED, "it was sent to another element, or by another path")
            self.association.admit(message, time.monotonic())
        except Rejected as error:
            self.reject(error, origin)
            return None
        self._dispatch()  # the news that its sender has joined may still be on its way to this thread
        return message

    def deliver(self, message: Message) -> None:
        self._inbox.append(message)
        self._dispatch()

    def reject(self, error: Rejected, origin: str) -> None:
        self.journal.reject(error, origin)

    def every(self, seconds: float, action: Callable[[], object]) -> None:
        def tick() -> None:
            self.loop.call_later(seconds, tick)
            action()

        self.loop.call_later(seconds, tick)

    def stop(self, error: str = "") -> None:
        if not self._stopped.done():
            self._stopped.set_result(error)

    def status(self) -> dict[str, Any]:
        assert self._role
        own = self._role.status()
        shared = {
            "rejected": dict(self.journal.rejected),
            "frames": dict(self.datapath.counts),
            "failures": dict(self.failures.counts),
            "fabric": self.fabric.counts(),
        }
        others = [each.profile for each in self.members.values()]
        unable = {each.name for each in others if each.lacks([CIPHER])}
        rows = [
            row | {"warnings": [*row["warnings"], secrecy.CANNOT]} if row["name"] in unable else row
            for row in own["elements"]
        ]
        faults, own_name = self.health.faults(), self.options.name
        is_faulty = any(self._is_ce or own_name in (each["from"], each["to"]) for each in faults)
        return {
            "id": self.options.id,
            "ne": self.options.ne,
            **own,
            "in_sync": own["in_sync"] and not is_faulty and not self.failures.is_failing(Part.DAEMON),
            "elements": self.health.mark(rows),
            "faults": faults,
            "encryption": self.secrecy.state(others),
            "fabric": self.options.fabric,
            "counters": shared | own["counters"],
        }

    def commands(self) -> dict[str, Command]:
        """What every element tells of itself, also to the lead."""

        async def load() -> Items:
            link = self.data.link
            with contextlib.closing(Ethtool(self.outer.netlink.namespace)) as ethtool:
                facts = {"interface": link.name, "speed_mbps": ethtool.speed(link.index).megabits or None}
            counted = self.outer.counters([link.index]).values()
            yield [{"element": self.options.name, **facts, **each} for each in counted]

        async def place() -> Items:
            options = self.options
            yield [{"name": options.name, "assignment": msgspec.to_builtins(options.assignment)}]

        return {"fabric": load, "assignment": place}

    def paths(self) -> Paths:
        assert self._role
        own = self.association.profile
        faults = [Loss(f["from"], f["to"], f["network"], f["only_large"]) for f in self.health.faults()]
        return Paths(
            [each.profile.name for each in self.members.values()],
            [each for each in faults if own.name in (each.sender, each.receiver)] + self._role.losses(),
            [
                each
                for each in (own.transport_options.get("port"), own.team_port)
                if type(each) is int and each
            ],
            self.options.fabric,
        )

    async def run(self, role: Role[Any]) -> None:
        """Until `stop`."""
        self._role = role
        self._steer()
        self.socket_thread.loop.set_exception_handler(self.failures.of_loop)
        try:
            self.socket_thread.start(self._post)
            self.every(min(self.options.hello_interval, 1.0), self._tick)
            where = f"{self.control.link.name} ({self.control.address})"
            self.journal.note(
                "started", f"started as id {self.options.id} of NE {self.options.ne} on {where}"
            )
            if error := await self._stopped:
                raise ForzError(error)
        finally:
            self.socket_thread.leave(role.grace)
            if self.transport:
                self.transport.close()
            self._role = None  # commands that are cancelled later must not reach it
            grace = role.grace
            role.close()
            self.fabric.close(lasts=not self.released if self._is_ce else bool(grace))
            self._lock.close()

    def _tick(self) -> None:
        self.health.update()
        self.fabric.update()
        self._judge_secrecy()

    def _judge_secrecy(self) -> None:
        def known() -> list[str]:
            return [each["name"] for each in self._role.status()["elements"]] if self._role else []

        others = [each.profile for each in self.members.values()]
        self.secrecy.update(others, known if self.lead == self.options.id else None, time.monotonic())
        if self.secrecy.stance != self.association.profile.encryption:
            self.announce(encryption=self.secrecy.stance)
            self.failures.show(Part.ENCRYPTION, "")

    def _steer(self) -> None:
        applied = {
            f"{each.run:x}": each.profile.serial for each in self.members.values() if each.profile.serial
        }
        self.datapath.rules = Rules(self.profiles())
        self.datapath.rules.detours |= frozenset(self._detours)
        if self._role:
            self._role.steering_changed()
        self.announce(confirmed=applied)

    def _use_keys(self) -> None:
        self.envelope.keyring = self._keys.keyring
        self.announce(keys=self._keys.keyring.fingerprints())
        self.fabric.update()

    def _post(self, item: Event | Message) -> None:
        if not isinstance(item, Message) or len(self._inbox) < _MAX_QUEUED_MESSAGES:
            self._inbox.append(item)
            self.loop.call_soon_threadsafe(self._dispatch)

    def _dispatch(self) -> None:
        while self._inbox and not self._stopped.done():
            item = self._inbox.popleft()
            try:
                if not isinstance(item, Message):
                    self._happened(item)
                elif self._role and (member := self.members.get(item.source)) and member.run == item.run:
                    self._role.receive(item)
            except Exception as error:
                self.failures.of_loop(self.loop, {"exception": error})

    def _happened(self, event: Event) -> None:
        if isinstance(event, Unanswered):
            why = f"{event.profile.name} did not answer our challenge: a replayed HELLO, or it cannot hear us"
            self.reject(Rejected(Cause.REPLAYED, why), event.profile.control.host)
            return
        if isinstance(event, Refused):
            self.journal.rejected[Cause.VERSION] += 1
            self.failures.show(Part.ENCRYPTION, secrecy.refusal(event.profile.name))
            return
        if isinstance(event, Duplicate):
            if event.fatal:
                self.stop(event.text)
            elif self.journal.is_due(event.text):
                self.journal.warn("duplicate", event.text)
            return
        member, name = event.member, event.member.profile.name
        if isinstance(event, Updated):
            before, self._said[member.id] = self._said.get(member.id), _steering(member.profile)
            if before != self._said[member.id]:
                self._steer()
            self.fabric.heard()
            return
        self._said[member.id] = _steering(member.profile)
        if isinstance(event, Joined):
            self.members[member.id] = member
            self.journal.note(
                "joined", f"{name} (id {member.id}) joined from {member.profile.control.host}", name
            )
        elif isinstance(event, Lost):
            self.members.pop(member.id, None)
            self.journal.warn("lost", f"{name} (id {member.id}) fell silent", name)
        elif event.grace:
            self.journal.note(
                "upgrading", f"{name} stopped, and forwards on for up to {event.grace:g} s", name
            )
        else:
            self.members.pop(member.id, None)
            self.journal.note("left", f"{name} (id {member.id}) left", name)
        if secrecy.refusal(name) in self.failures.warnings():
            self.failures.show(Part.ENCRYPTION, "")
        self.fabric.update()
        assert self._role
        self._role.membership(event)
        profile = member.profile
        if profile.role == CE or profile.serial or profile.detours or profile.dark:
            self._steer()


def _fitted(profile: Profile) -> Profile:
    """With as many of its detours as a datagram has room for."""
    if len(payload.encode(profile)) <= _MAX_PROFILE:
        return profile
    room = _MAX_PROFILE - len(payload.encode(replace(profile, detours=[])))
    return replace(profile, detours=profile.detours[: max(room // _DETOUR_BYTES, 0)])


def _steering(profile: Profile) -> object:
    return profile.fresh, profile.team_port, profile.serial, profile.detours, profile.dark
