"""The engine's tables other than the IPv4 trie, as engine.c lays them out.

Each has a copy here, against which it can be audited.
"""

import itertools
import struct
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fe.backends.ixp.api import Match, Path
from fe.backends.ixp.bpf.libbpf import Map, Object
from forz import naming

PATHS, MATCHES = 16, 32
RECEIVES_IPV4, RECEIVES_IPV6, SENDS, HAS_XDP, STRICT, LOOSE = 1, 2, 4, 8, 16, 32
_DIRECT = 0x8000
_MATCH_WORDS = 9
_ALL = MATCHES + 1

Key = tuple[int, bytes]


def _little(data: bytes) -> int:
    return int.from_bytes(data, "little")


class Words:
    """An array map whose rows are words, each written with one store."""

    def __init__(self, loaded: Object, name: str, kind: type, width: int, ours: int | None = None) -> None:
        """The engine itself writes to the columns from `ours` on."""
        self.name = name
        self.live: NDArray[Any] = np.frombuffer(loaded.map(name).memory(), kind).reshape(-1, width)
        self._copy: NDArray[Any] = np.zeros((len(self.live), ours or width), kind)

    def set(self, row: int, column: int, value: int) -> None:
        self._copy[row, column] = self.live[row, column] = value

    def audit(self) -> list[str]:
        live = self.live[:, : self._copy.shape[1]]
        rows, columns = np.nonzero(live != self._copy)
        live[rows, columns] = self._copy[rows, columns]
        return [f"entry {row} of {self.name}" for row in sorted(set(rows.tolist()))[:100]]


class Keyed:
    """A hash or a prefix map."""

    def __init__(self, loaded: Object, name: str) -> None:
        self._name = name
        self._map: Map = loaded.map(name)
        self._copy: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._copy)

    def set(self, key: bytes, value: int | None) -> None:
        if value is None:
            self._copy.pop(key, None)
            self._map.delete(key)
        else:
            self._map.put(key, value.to_bytes(4, "little"))
            self._copy[key] = value

    def audit(self) -> list[str]:
        live = {key: _little(value or b"") for key, value in self._map.items()}
        wrong = [key for key in live | self._copy if live.get(key) != self._copy.get(key)]
        for key in wrong:
            self.set(key, self._copy.get(key))
        return [f"entry {key.hex()} of {self._name}" for key in wrong[:100]]


class Memory:
    def __init__(self, loaded: Object, fe: int) -> None:
        self.routes6, self._hosts = Keyed(loaded, "routes6"), Keyed(loaded, "hosts")
        self._hops = Words(loaded, "next_hops", np.uint32, PATHS)
        self._adjacencies = Words(loaded, "adjacencies", np.uint64, 3, ours=2)
        self._ports = Words(loaded, "ports", np.uint64, 2)
        self._exceptions = Words(loaded, "exceptions", np.uint64, 2 + MATCHES * _MATCH_WORDS)
        self._fe = fe
        self._slots: dict[int, int] = {}
        self._numbers: dict[Key, int] = {}
        self.keys: dict[int, Key] = {}
        """Of the adjacencies, by their numbers."""
        self._free = deque(range(1, len(self._adjacencies.live)))
        self._users: Counter[Key] = Counter()
        self._paths: dict[int, list[Key]] = {}
        self._resolved: set[Key] = set()

    @property
    def next_hops(self) -> int:
        return len(self._hops.live)

    @property
    def size(self) -> int:
        arrays = (self._hops, self._adjacencies, self._ports, self._exceptions)
        return sum(each.live.nbytes for each in arrays) + 128 * (len(self.routes6) + len(self._hosts))

    def slot(self, index: int) -> int:
        """This FE's ports sit at their numbers. 0, where nothing is sent, is for those with no room."""
        if naming.owner_of(index) == self._fe:
            return naming.number_of(index)
        if index not in self._slots and naming.MAX_PORTS + 1 + len(self._slots) < len(self._ports.live):
            self._slots[index] = naming.MAX_PORTS + 1 + len(self._slots)
        return self._slots.get(index, 0)

    def set_port(self, index: int, mac: bytes, mtu: int, flags: int) -> None:
        if slot := self.slot(index):
            self._ports.set(slot, 1, mtu << 32 | index)
            self._ports.set(slot, 0, flags << 48 | _little(mac))

    def set_next_hop(self, identity: int, paths: Sequence[Path]) -> None:
        """Last path first, so that a walk through any mix of old and new ends on a real one."""
        keys = [(path.port, path.gateway) for path in paths]
        tops = itertools.accumulate(path.weight for path in paths)
        total = sum(path.weight for path in paths)
        words = [
            max((top << 16) // total - 1, 0) << 16 | self._hold(key)
            for top, key in zip(tops, keys, strict=True)
        ]
        words = words or [0xFFFF << 16]
        for column in reversed(range(PATHS)):
            self._hops.set(identity, column, words[min(column, len(words) - 1)])
        for key in self._paths.pop(identity, []):
            self._let_go(key)
        self._paths[identity] = keys

    def set_neighbor(self, port: int, address: bytes, mac: bytes) -> None:
        key, slot = (port, address), self.slot(port)
        host = struct.pack("<I16s", slot << 1 | (len(address) == 16), address)
        if mac and key not in self._resolved:
            self._resolved.add(key)
            self._hold(key)
        if number := self._numbers.get(key):
            self._adjacencies.set(number, 0, slot << 48 | _little(mac) if mac else 0)
            self._hosts.set(host, number if mac else None)
        if not mac and key in self._resolved:
            self._resolved.remove(key)
            self._let_go(key)

    def set_exceptions(self, row: int, matches: Sequence[Match], hash_ports: bool) -> None:
        self._exceptions.set(row, 0, _ALL)  # while they are being written
        self._exceptions.set(row, 1, hash_ports)
        for place, match in enumerate(matches):
            words = [
                *_masked(*match.destination),
                *_masked(*match.source),
                match.port and self.slot(match.port),
            ]
            for offset, word in enumerate(words):
                self._exceptions.set(row, 2 + place * _MATCH_WORDS + offset, word)
        self._exceptions.set(row, 0, len(matches))

    def used(self) -> list[Key]:
        numbers = np.flatnonzero(self._adjacencies.live[:, 2])
        self._adjacencies.live[numbers, 2] = 0
        return [self.keys[number] for number in numbers.tolist() if number in self.keys]

    def audit(self) -> list[str]:
        tables = (self._hops, self._adjacencies, self._ports, self._exceptions, self.routes6, self._hosts)
        return [fault for table in tables for fault in table.audit()]

    def _hold(self, key: Key) -> int:
        self._users[key] += 1
        if key not in self._numbers and self._free:
            number = self._numbers[key] = self._free.popleft()
            self.keys[number] = key
            self._adjacencies.set(number, 1, self.slot(key[0]))
            if not key[1]:
                self._adjacencies.set(number, 0, (_DIRECT | self.slot(key[0])) << 48)
        return self._numbers.get(key, 0)

    def _let_go(self, key: Key) -> None:
        self._users[key] -= 1
        if not self._users[key]:
            del self._users[key]
            if number := self._numbers.pop(key, 0):
                self._adjacencies.set(number, 0, 0)
                self._adjacencies.set(number, 1, 0)
                del self.keys[number]
                self._free.append(number)


def _masked(address: bytes, length: int) -> tuple[int, ...]:
    mask = (2**128 - 2 ** (128 - length)).to_bytes(16)
    return struct.unpack("<4Q", address.ljust(16, b"\0") + mask)
