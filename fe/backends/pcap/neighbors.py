"""The neighbour cache, for ARP and neighbour discovery alike. Does no I/O.

A neighbour behind another FE's port is asked of that FE in just the same way.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

REACHABLE_TIME, RETRANSMIT, FORGET_AFTER = 20.0, 1.0, 300.0
PROBES, PROBES_OF_OWNER = 3, 120
"""A known neighbour stays usable for as long as its FE's daemon may be away."""
MAX_ENTRIES, MAX_WAITING = 65_536, 64
MAX_UNRESOLVED, MAX_WAITING_A_PORT = 1024, 2048
"""Each port has these to itself, so that a scan behind one cannot starve the others."""

Key = tuple[int, bytes]
"""A port's index and an address."""
P = TypeVar("P", contravariant=True)
Q = TypeVar("Q")


class Outside(Protocol[P]):
    def ask(self, key: Key, mac: bytes) -> None:
        """`mac` is empty to ask everyone."""

    def changed(self, key: Key, mac: bytes) -> None:
        """`mac` is empty when the neighbour is lost."""

    def release(self, packet: P, mac: bytes) -> None:
        """A packet that has waited. `mac` is empty if it has done so in vain."""


@dataclass
class Entry(Generic[Q]):
    mac: bytes = b""
    confirmed: float = -math.inf
    probes: int = 0
    next_probe: float = math.inf
    waiting: list[Q] = field(default_factory=list)


class Cache(Generic[Q]):
    def __init__(self, outside: Outside[Q], is_own_port: Callable[[int], bool]) -> None:
        self.entries: dict[Key, Entry[Q]] = {}
        self.static: dict[Key, bytes] = {}
        self.overflows = 0
        self._outside, self._is_own_port = outside, is_own_port
        self._probing: set[Key] = set()
        self._waiting: Counter[int] = Counter()
        self._unresolved: Counter[int] = Counter()
        self._next_sweep = 0.0

    def known(self, key: Key) -> bytes:
        entry = self.entries.get(key)
        return self.static.get(key) or (entry.mac if entry else b"")

    def use(self, key: Key, now: float) -> bytes:
        """The address to send to. One that is unknown or old is asked for."""
        if mac := self.static.get(key):
            return mac
        entry = self.entries.get(key)
        if entry is None:
            if len(self.entries) >= MAX_ENTRIES or self._unresolved[key[0]] >= MAX_UNRESOLVED:
                return b""
            self._unresolved[key[0]] += 1
            entry = self.entries[key] = Entry()
        if now - entry.confirmed > REACHABLE_TIME and not entry.probes:
            self._probing.add(key)
            self._probe(key, entry, now)
        return entry.mac

    def hold(self, key: Key, packet: Q) -> None:
        entry = self.entries.get(key)
        if entry and len(entry.waiting) < MAX_WAITING and self._waiting[key[0]] < MAX_WAITING_A_PORT:
            entry.waiting.append(packet)
            self._waiting[key[0]] += 1
        else:
            self.overflows += 1

    def learn(self, key: Key, mac: bytes, now: float, *, confirmed: bool, create: bool = False) -> None:
        entry = self.entries.get(key)
        if key in self.static or (entry is None and not (create and len(self.entries) < MAX_ENTRIES)):
            return
        self._unresolved[key[0]] -= bool(entry and not entry.mac)
        entry = self.entries.setdefault(key, Entry())
        news, entry.mac = entry.mac != mac, mac
        if confirmed or news:
            entry.confirmed, entry.probes = now if confirmed else now - REACHABLE_TIME, 0
            self._probing.discard(key)
        if news:
            self._outside.changed(key, mac)
        self._release(key, entry)

    def drop(self, key: Key) -> None:
        if entry := self.entries.pop(key, None):
            self._probing.discard(key)
            self._unresolved[key[0]] -= not entry.mac
            entry.mac = b""
            self._outside.changed(key, b"")
            self._release(key, entry)

    def expire(self, now: float) -> None:
        for key in [key for key in self._probing if self.entries[key].next_probe <= now]:
            if entry := self.entries.get(key):
                patient = entry.mac and not self._is_own_port(key[0])
                if entry.probes < (PROBES_OF_OWNER if patient else PROBES):
                    self._probe(key, entry, now)
                else:
                    self.drop(key)
        if now >= self._next_sweep:
            self._next_sweep = now + FORGET_AFTER / 10
            for key, entry in list(self.entries.items()):
                if not entry.probes and now - entry.confirmed > FORGET_AFTER:
                    self.drop(key)

    def state(self, key: Key, now: float) -> str:
        entry = self.entries[key]
        if entry.probes or not entry.mac:
            return "probe" if entry.mac else "incomplete"
        return "reachable" if now - entry.confirmed < REACHABLE_TIME else "stale"

    def _probe(self, key: Key, entry: Entry[Q], now: float) -> None:
        entry.probes, entry.next_probe = entry.probes + 1, now + RETRANSMIT
        self._outside.ask(key, entry.mac)

    def _release(self, key: Key, entry: Entry[Q]) -> None:
        waiting, entry.waiting = entry.waiting, []
        self._waiting[key[0]] -= len(waiting)
        for packet in waiting:
            self._outside.release(packet, entry.mac)
