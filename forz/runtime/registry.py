"""Applications' services and packet filters. Each lasts as long as its client's connection.

They travel in this element's HELLO. Every other element says in its own HELLO how far it has applied them.
"""

import asyncio
import base64
import binascii
import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

from msgspec import UNSET

from forz import naming
from forz.errors import ForzError
from forz.formats import offloads
from forz.netlink import links
from forz.netlink.links import Link
from forz.protocol import frames
from forz.protocol.association import Association, Member
from forz.protocol.messages import CE, Filter, Profile, Service
from forz.protocol.services import Registered
from forz.runtime.api import Command, Items
from forz.runtime.datapath import DataPath
from forz.text import suggest

MAX_REGISTRATIONS, MAX_QUEUED = 512, 4096
_CONFIRM_SECONDS = 10.0


def decode(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        raise ForzError("a frame or a packet must be in base64.") from None


class Announcer(Protocol):
    """What the registry needs of its element."""

    association: Association
    datapath: DataPath
    members: dict[int, Member]

    def announce(self, **fields: Any) -> None: ...

    def profiles(self) -> dict[int, Profile]: ...

    def call(self, function: Callable[..., object], *arguments: Any) -> None: ...


class Registry:
    def __init__(self, element: Announcer) -> None:
        self.read_links: Callable[[], list[Link]] = list
        self._element = element
        self._ids = itertools.count(1)
        self._held: dict[int, Service | Filter] = {}
        self._own: dict[str, list[int]] = {}
        self._queues: dict[int, asyncio.Queue[tuple[int, int, bytes]]] = {}
        self._ports: dict[int, Link] = {}
        self._named = 0.0
        element.datapath.on_redirect = lambda *caught: element.call(self._caught, *caught)

    def commands(self) -> dict[str, Command]:
        return {
            "register-service": self._register_service,
            "register-filter": self._register_filter,
            "services": self._services,
            "send": self._send,
            "deliver": self._deliver,
        }

    def declare(self, topic: str, things: list[Service] | list[Filter]) -> None:
        """The daemon's own, in place of those that it declared under this topic before."""
        before = [self._held[number] for number in self._own.get(topic, [])]
        if before != things:
            for number in self._own.pop(topic, []):
                del self._held[number]
            added = {next(self._ids): each for each in things}
            self._own[topic] = list(added)
            self._held |= added
            try:
                self._announce()
            except ForzError:
                self.declare(topic, [])
                raise

    def index_of(self, port: str) -> int:
        with contextlib.suppress(ForzError):  # it may be new
            return links.find_port(port, self._ports.values()).index
        self._read_ports()
        return links.find_port(port, self._ports.values()).index

    def _link_index(self, name: str) -> int:
        """Of a port, or of a stacked device on which a filter has caught a frame."""
        found = (link.index for link in self._ports.values() if link.name == name)
        return next(found, 0) or self.index_of(name)

    def _read_ports(self) -> None:
        self._ports = {link.index: link for link in self.read_links() if link.index < naming.HELPER_BASE}

    def _announce(self) -> None:
        self._element.announce(
            services=[each for each in self._held.values() if isinstance(each, Service)],
            filters=[replace(each, id=n) for n, each in self._held.items() if isinstance(each, Filter)],
            serial=self._element.association.profile.serial + 1,
        )

    @contextlib.contextmanager
    def _holding(self, build: Callable[[], Service | Filter]) -> Iterator[int]:
        if len(self._held) >= MAX_REGISTRATIONS:
            raise ForzError(f"this element has {MAX_REGISTRATIONS} registrations, which is its limit.")
        number = next(self._ids)
        try:
            self._held[number] = build()
        except ValueError as error:
            raise ForzError(f"{error}.") from None
        try:
            self._announce()
            yield number
        finally:
            del self._held[number]
            self._announce()

    async def _confirmed(self) -> None:
        element, deadline = self._element, time.monotonic() + _CONFIRM_SECONDS
        serial, key = element.association.profile.serial, f"{element.association.envelope.run:x}"
        while late := [
            member.profile.name
            for member in element.members.values()
            if not member.paused and member.profile.confirmed.get(key, 0) < serial
        ]:
            if time.monotonic() > deadline:
                raise ForzError(f"{', '.join(late)} did not confirm the registration.")
            await asyncio.sleep(0.01)

    async def _register_service(self, name: str, kind: str, active: bool = True) -> Items:
        with self._holding(lambda: Service(name, kind, active)):
            await self._confirmed()
            yield [{"name": name, "kind": kind}]
            await asyncio.Event().wait()

    async def _register_filter(
        self, direction: str, protocol: int = 0, source: str = "", destination: str = "",
        source_port: int = 0, destination_port: int = 0, own: bool = False,
    ) -> Items:  # fmt: skip
        def build() -> Filter:
            return Filter(
                direction, protocol, source, destination, source_port, destination_port, own=own or UNSET
            )

        with self._holding(build) as number:
            queue = self._queues[number] = asyncio.Queue(MAX_QUEUED)
            try:
                await self._confirmed()
                yield [{"id": number}]
                while True:
                    caught = [await queue.get(), *(queue.get_nowait() for _ in range(min(queue.qsize(), 64)))]
                    yield [row for each in caught for row in self._rows(*each)]
            finally:
                del self._queues[number]

    def _caught(self, number: int, element: int, index: int, frame: bytes) -> None:
        if number in self._queues and not self._queues[number].full():
            self._queues[number].put_nowait((element, index, frame))
        else:
            self._element.datapath.counts["dropped"] += 1

    def _rows(self, element: int, index: int, frame: bytes) -> Iterator[dict[str, Any]]:
        if index not in self._ports or time.monotonic() > self._named + 1:
            self._named = time.monotonic()
            self._read_ports()
        profile = self._element.profiles().get(element)
        for each in offloads.finish(frame) if index in self._ports and profile else ():
            name = profile.name if profile else ""
            yield {"port": self._ports[index].name, "element": name, "frame": base64.b64encode(each).decode()}

    async def _services(self) -> Items:
        yield [
            vars(Registered(profile.name, number, **vars(service)))
            for number, profile in sorted(self._element.profiles().items())
            for service in profile.services
        ]

    async def _send(self, port: str, frame: str) -> Items:
        association = self._element.association
        index = self.index_of(port) if association.profile.role == CE else self._link_index(port)
        owner = naming.owner_of(index) if naming.is_port(index) else association.envelope.element
        self._element.datapath.send(index, owner, [_whole(frame)])
        yield []

    async def _deliver(self, port: str, frame: str, element: str = "") -> Items:
        ces = {each.name: number for number, each in self._element.profiles().items() if each.role == CE}
        if element and element not in ces:
            raise ForzError(f"the router has no CE {element}. {suggest(element, ces)}")
        datapath = self._element.datapath
        datapath.send(self._link_index(port), ces.get(element, datapath.rules.lead), [_whole(frame)])
        yield []


def _whole(text: str) -> bytes:
    frame = bytes(frames.OFFLOAD_BYTES) + decode(text)
    if len(frame) < frames.MIN_FRAME:
        raise ForzError("a frame has at least an Ethernet header of 14 bytes.")
    return frame
