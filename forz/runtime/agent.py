"""An element's side of NEM: announces it, and passes on orders that are authentic and fresh."""

import asyncio
import math
import os
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from msgspec import UNSET

from forz.errors import ForzError, Rejected
from forz.linux.beacon import Beacon
from forz.linux.devices import Devices
from forz.netlink import describe, links
from forz.netlink.links import Link
from forz.protocol import greetings
from forz.protocol.association import Member
from forz.protocol.envelope import CIPHER
from forz.protocol.management import (
    BLANK,
    MAX_DATAGRAM,
    NONCE_BYTES,
    PORTS,
    Announce,
    Courier,
    Interface,
    Order,
    Solicit,
)
from forz.protocol.messages import REQUIRED, Address
from forz.runtime.journal import Journal
from forz.runtime.keyfile import KeyFile
from forz.runtime.worker import Worker

_INTERVAL = 1.0
_FRESH = 0.05
"""How long a description is used again, which bounds the work that replayed questions can cause."""
_IN_CLEAR = "an order came in clear text, from a forz command that cannot encrypt. Upgrade it"


def interfaces(devices: Devices) -> list[Interface]:
    held = devices.addresses()
    return [
        Interface(
            link.name, link.mac.hex(":"), link.mtu, link.up, link.carrier,
            list(map(describe.prefix_text, held.get(link.index, []))),
        )
        for link in devices.all()
        if link.hardware == links.ETHERNET
    ]  # fmt: skip


class Managed(Protocol):
    """What the agent needs of its daemon."""

    def describe(self) -> Announce: ...

    def obey(self, order: Order) -> None:
        """Raises ForzError to refuse."""

    def members(self) -> Iterable[Member]: ...


class Agent:
    """It answers by the way that it was asked, and tells NEM of those that NEM may not hear by itself."""

    def __init__(self, role: str, link: Link, keys: KeyFile, journal: Journal, daemon: Managed) -> None:
        self._keys, self._journal, self._daemon = keys, journal, daemon
        self._beacon = Beacon(link, PORTS[role])
        self._courier = Courier(keys.keyring, int.from_bytes(os.urandom(8)) | 1)
        self._ticket = os.urandom(NONCE_BYTES)
        self._last_order, self._refusal = b"", ""
        self._description: Announce | None = None
        self._peers: list[Address] = []
        self._callers = greetings.Greetings()
        self._caller = Worker(self._call)
        self._loop = asyncio.get_running_loop()
        for sock in self._beacon.sockets:
            self._loop.add_reader(sock, self._read)

    def announce_while_blank(self) -> None:
        if self._current().state == BLANK:
            self._announce(b"", None, plain=False)
            self._loop.call_later(_INTERVAL, self.announce_while_blank)

    def greet(self, hosts: list[str]) -> None:
        """Keep telling these that we are here, so that NEM finds us through any of them."""
        self._peers = [(host, port) for host in hosts for port in PORTS.values()]
        self._caller.wake()

    def _call(self, now: float) -> float:
        for address in self._peers:
            self._beacon.send(self._seal(Solicit(b""), plain=False), address)
        return now + _INTERVAL if self._peers else math.inf

    def _current(self) -> Announce:
        if self._description is None:
            self._description = self._daemon.describe()
            self._loop.call_later(_FRESH, setattr, self, "_description", None)
        return self._description

    def _others(self, *, by_group: bool) -> bytes:
        now = time.monotonic()
        members = [
            (each.profile.control.host, PORTS[each.profile.role])
            for each in self._daemon.members()
            if not by_group or each.deaf or now >= each.multicast_until
        ]
        return greetings.pack(dict.fromkeys((*members, *self._callers.due((), now), *self._peers)))

    def _seal(self, note: Announce | Solicit, *, plain: bool) -> bytes:
        self._courier.envelope.keyring = self._keys.keyring
        return self._courier.seal(note, plain=plain)

    def _announce(self, answer: bytes, to: Address | None, *, plain: bool, refusal: str = "") -> None:
        others = self._others(by_group=to is None) or UNSET
        note = replace(self._current(), ticket=self._ticket, answer=answer, refusal=refusal, others=others)
        data = self._seal(note, plain=plain)
        if len(data) > MAX_DATAGRAM:
            data = self._seal(replace(note, interfaces=[]), plain=plain)
        self._beacon.send(data, to)

    def _read(self) -> None:
        self._courier.envelope.keyring = self._keys.keyring
        for data, origin in self._beacon.read():
            try:
                note = None if Courier.is_announcement(data) else self._courier.open(data)
            except Rejected as error:
                self._journal.reject(error, origin[0] if origin else "the management group")
                continue
            if isinstance(note, Order):
                self._order(note, origin, plain=Courier.is_plain(data))
            elif isinstance(note, Solicit) and note.nonce:
                self._announce(note.nonce[:NONCE_BYTES], origin, plain=CIPHER not in (note.features or ()))
            elif isinstance(note, Solicit) and origin:
                self._callers.add([origin], time.monotonic() + greetings.TOLD_FOR)

    def _order(self, order: Order, origin: Address | None, *, plain: bool) -> None:
        if order.ticket == self._ticket:
            self._ticket, self._last_order, self._refusal = os.urandom(NONCE_BYTES), order.nonce, ""
            if plain and self._current().encryption == REQUIRED and self._journal.is_due(_IN_CLEAR):
                self._journal.warn("encryption", _IN_CLEAR)
            try:
                self._daemon.obey(order)
            except (ForzError, OSError) as error:
                self._refusal = str(error)
            self._description = None
        if order.nonce and order.nonce == self._last_order:  # again too, in case the answer was lost
            self._announce(order.nonce, origin, plain=plain, refusal=self._refusal)
