"""An element's side of NEM: announces it, and passes on orders that are authentic and fresh."""

import asyncio
import os
from collections.abc import Callable
from dataclasses import replace

from forz.errors import ForzError, Rejected
from forz.linux.beacon import Beacon
from forz.linux.devices import Devices
from forz.netlink import describe, links
from forz.netlink.links import Link
from forz.protocol.management import (
    BLANK,
    MAX_DATAGRAM,
    NONCE_BYTES,
    Announce,
    Courier,
    Interface,
    Order,
    Solicit,
)
from forz.runtime.journal import Journal
from forz.runtime.keyfile import KeyFile

_INTERVAL = 1.0
_FRESH = 0.05
"""How long a description is used again, which bounds the work that replayed questions can cause."""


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


class Agent:
    def __init__(
        self,
        link: Link,
        keys: KeyFile,
        journal: Journal,
        describe: Callable[[], Announce],
        obey: Callable[[Order], None],
    ) -> None:
        """`obey` raises ForzError to refuse."""
        self._keys, self._journal, self._describe, self._obey = keys, journal, describe, obey
        self._beacon = Beacon(link)
        self._courier = Courier(keys.keyring, int.from_bytes(os.urandom(8)) | 1)
        self._ticket = os.urandom(NONCE_BYTES)
        self._last_order, self._refusal = b"", ""
        self._description: Announce | None = None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._beacon.socket, self._read)

    def announce_while_blank(self) -> None:
        if self._current().state == BLANK:
            self._announce(b"")
            self._loop.call_later(_INTERVAL, self.announce_while_blank)

    def _current(self) -> Announce:
        if self._description is None:
            self._description = self._describe()
            self._loop.call_later(_FRESH, setattr, self, "_description", None)
        return self._description

    def _announce(self, answer: bytes, refusal: str = "") -> None:
        self._courier.envelope.keyring = self._keys.keyring
        note = replace(self._current(), ticket=self._ticket, answer=answer, refusal=refusal)
        data = self._courier.seal(note)
        if len(data) > MAX_DATAGRAM:
            data = self._courier.seal(replace(note, interfaces=[]))
        self._beacon.send(data)

    def _read(self) -> None:
        self._courier.envelope.keyring = self._keys.keyring
        for data in self._beacon.read():
            try:
                note = None if Courier.is_announcement(data) else self._courier.open(data)
            except Rejected as error:
                self._journal.reject(error, "the management group")
                continue
            if isinstance(note, Solicit):
                self._announce(note.nonce[:NONCE_BYTES])
            elif isinstance(note, Order):
                self._order(note)

    def _order(self, order: Order) -> None:
        if order.ticket == self._ticket:
            self._ticket, self._last_order, self._refusal = os.urandom(NONCE_BYTES), order.nonce, ""
            try:
                self._obey(order)
            except (ForzError, OSError) as error:
                self._refusal = str(error)
            self._description = None
        if order.nonce and order.nonce == self._last_order:  # again too, in case the answer was lost
            self._announce(order.nonce, self._refusal)
