"""NEM's way to the elements: the management group, and unicast to the peers and to those that they know."""

import contextlib
import os
import select
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from forz.errors import Cause, ForzError, Rejected
from forz.linux import network
from forz.linux.beacon import Beacon
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.protocol import greetings
from forz.protocol.envelope import CIPHER
from forz.protocol.keys import read_keys
from forz.protocol.management import (
    MAX_DATAGRAM,
    NONCE_BYTES,
    PORTS,
    STARTING,
    Announce,
    Courier,
    Order,
    Solicit,
)
from forz.protocol.messages import CE, REQUIRED, Address
from forz.runtime.peers import resolve

SILENT = "it did not answer."
_AGAIN = 0.25

Elements = dict[str, Announce]


class Channel:
    def __init__(self, control: str, key_file: Path, peers: Sequence[str] = ()) -> None:
        """With no `control`, it is the network that leads to the first peer."""
        self.rejected: Counter[Cause] = Counter()
        self.by_group: set[tuple[str, str]] = set()
        """The name and the place of each element that has answered by multicast."""
        hosts = [host for name in peers for host in resolve(name)]
        self._asked = dict.fromkeys((host, port) for host in hosts for port in PORTS.values())
        self._addresses: dict[tuple[str, str], Address] = {}
        self._courier = Courier(read_keys(key_file), int.from_bytes(os.urandom(8)) | 1)
        with contextlib.closing(Netlink(Namespace.current())) as netlink:
            self.network = network.find(
                Devices(netlink), "--control", control or f"{_source_for(hosts[0])}/32"
            )
            netlink.namespace.close()
        if not self.network.link.up:
            name = self.network.link.name
            raise ForzError(f"{name} is down. Run: ip link set {name} up")
        self._beacon = Beacon(self.network.link)

    def close(self) -> None:
        self._beacon.close()

    def survey(
        self, seconds: float, enough: Callable[[list[Announce]], bool] | None = None
    ) -> list[Announce]:
        """Each daemon's latest word. `enough` is asked after each round, and can end it early."""
        nonces: set[bytes] = set()
        found: dict[tuple[str, str], Announce] = {}
        deadline = time.monotonic() + seconds
        while True:
            nonces.add(nonce := os.urandom(NONCE_BYTES))
            self._ask(nonce, [None, *self._asked])
            for note, origin in self._listen(max(_AGAIN, len(found) / 100)):
                if note.answer in nonces:
                    found[note.name, note.place] = note
                    self._ask(nonce, self._learn(note, origin))
            answers = sorted(found.values(), key=lambda note: (note.role, note.name, note.place))
            if time.monotonic() >= deadline or (enough and enough(answers)):
                return answers

    def order(self, known: Elements, orders: Mapping[str, Order], seconds: float) -> dict[str, str]:
        """Give each element its order, and keep `known` current. Returns why each that failed did.

        A daemon that restarts meanwhile has a new ticket, so the silent are asked for theirs. That may have
        one obey twice, which no order minds.

        Orders are plain while the router has an element that cannot decrypt, since it gets them all.
        """
        waiting = {name: os.urandom(NONCE_BYTES) for name in orders}

        def sealed(name: str) -> bytes:
            note = known[name]
            plain = note.encryption != REQUIRED and not all(each.encrypts for each in known.values())
            return self._courier.seal(
                replace(orders[name], nonce=waiting[name], ticket=note.ticket), plain=plain
            )

        if large := [name for name in waiting if len(sealed(name)) > MAX_DATAGRAM]:
            raise ForzError(f"the assignment of {large[0]} is over the limit of {MAX_DATAGRAM:,} bytes.")
        failures = dict.fromkeys(waiting, SILENT)
        question = b""
        deadline = time.monotonic() + seconds
        while waiting and time.monotonic() < deadline:
            for name in waiting:
                self._beacon.send(sealed(name), self._addresses.get((name, known[name].place)))
            if question:
                self._ask(question, [None, *self._asked])
            question = question or os.urandom(NONCE_BYTES)
            for note, _ in self._listen(_AGAIN):
                if note.name not in waiting or note.place != known[note.name].place:
                    continue
                if note.answer == question:
                    known[note.name] = note
                elif note.answer == waiting[note.name]:
                    known[note.name], failures[note.name] = note, note.refusal
                    if not (note.refusal and note.state == STARTING):
                        del waiting[note.name]
                    if not waiting:
                        break
        return {name: why for name, why in sorted(failures.items()) if why}

    def hint(self) -> str:
        """About elements that are there and cannot be understood."""
        if self.rejected[Cause.WRONG_KEY]:
            return "Some element on this network has another key: compare their key files with --key-file."
        return ""

    def _ask(self, nonce: bytes, where: Iterable[Address | None]) -> None:
        for each in where:
            self._beacon.send(self._courier.seal(Solicit(nonce, [CIPHER]), plain=True), each)

    def _learn(self, note: Announce, origin: Address | None) -> list[Address]:
        """Returns the addresses that are new."""
        if origin:
            self._addresses[note.name, note.place] = origin
        else:
            self.by_group.add((note.name, note.place))
        new = [each for each in greetings.unpack(note.others or b"") if each not in self._asked]
        self._asked |= dict.fromkeys(new)
        return new

    def _listen(self, seconds: float) -> Iterator[tuple[Announce, Address | None]]:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            select.select(self._beacon.sockets, [], [], left)
            for data, origin in self._beacon.read():
                if not Courier.is_announcement(data):
                    continue
                try:
                    note = self._courier.open(data)
                except Rejected as error:
                    self.rejected[error.cause] += 1
                else:
                    assert isinstance(note, Announce)
                    yield note, origin


def _source_for(host: str) -> str:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.connect((host, PORTS[CE]))
        except OSError as error:
            raise ForzError(f"the peer {host} cannot be reached: {error.strerror}. Check --peer.") from None
        return str(sock.getsockname()[0])


def by_name(answers: list[Announce], wanted: Callable[[Announce], bool]) -> Elements:
    found: Elements = {}
    for note in filter(wanted, answers):
        if found.setdefault(note.name, note) is not note:
            places = " and ".join(each.place.split()[0] for each in (found[note.name], note))
            raise ForzError(f"two daemons are named {note.name}, at {places}. Give one another --name.")
    return found
