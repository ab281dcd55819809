"""The table API on eBPF. The programs and their maps belong to the ports, and so outlive the daemon.

A new daemon loads its own, empty, and swaps them in: every packet is then an exception until they are full.
"""

import socket
import struct
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fe.backends.contract import Host
from fe.backends.ixp.api import FATES, FIRST_HOP, LOOSE, STRICT, Capacity, Match, Path, Port, Verdict
from fe.backends.ixp.bpf import libbpf, memory
from fe.backends.ixp.bpf.hooks import XDP, Hooks
from fe.backends.ixp.bpf.labels import BpfSwitch
from fe.backends.ixp.bpf.memory import Memory
from fe.backends.ixp.bpf.trie import Trie
from forz.formats import packets
from forz.netlink import describe
from forz.netlink.codec import INET, INET6, U32

_ROUTES = 2**22
_RECEIVES = {INET: memory.RECEIVES_IPV4, INET6: memory.RECEIVES_IPV6}
_CHECKS = {0: 0, STRICT: memory.STRICT, LOOSE: memory.LOOSE}
_SAMPLES = 2**18


def _frame(destination: bytes, source: bytes) -> bytes:
    packet = packets.ip(source or bytes(len(destination)), destination, packets.UDP, bytes(26), 64, tos=0)
    return bytes(12) + packets.ethertype(packet) + packet


class BpfDevice:
    def __init__(self, host: Host) -> None:
        self._host, self._inner = host, host.inner
        self._loaded = loaded = libbpf.Object("engine")
        self._arrays = [np.frombuffer(loaded.map(name).memory(), np.uint16) for name in ("trie24", "trie8")]
        self._trie, self._memory = Trie(*self._arrays), Memory(loaded, host.id)
        self._ask = loaded.program("forz_ask")
        self._ports: dict[int, Port] = {}
        self._stacked: dict[int, int] = {}
        self._hooks = Hooks(host.inner, loaded)
        self._is_watched = False
        self.capacity = Capacity(
            host.device_capacity or _ROUTES,
            self._memory.next_hops,
            memory.PATHS,
            memory.MATCHES,
            checks_sources=True,
        )

    def set_ports(self, ports: Sequence[Port]) -> None:
        old, self._ports = self._ports, {port.index: port for port in ports}
        for index in old.keys() - self._ports.keys():
            self._memory.set_port(index, b"", 0, 0)
        self._hooks.follow(self._ports)
        for port in ports:
            flags = sum(_RECEIVES[family] for family in port.receives) | _CHECKS[port.source_check]
            if port.sends:
                has_xdp = self._hooks.kinds.get(port.index) == XDP and not self._is_watched
                flags |= memory.SENDS | memory.HAS_XDP * has_xdp
            self._memory.set_port(port.index, port.mac, port.mtu, flags)

    def set_watched(self, is_watched: bool) -> None:
        """XDP stays attached, and passes all on to tc."""
        self._is_watched = is_watched
        self.set_ports(list(self._ports.values()))

    def set_stacked(self, receivers: Mapping[int, bool], senders: Collection[int]) -> None:
        wanted = dict.fromkeys(senders if receivers else (), memory.SENDS)
        for index, is_strict in receivers.items():
            wanted[index] = wanted.get(index, 0) | memory.RECEIVES_IPV4 | memory.STRICT * is_strict
        for index in (i for i in wanted | self._stacked if wanted.get(i) != self._stacked.get(i)):
            self._memory.stacked.set(U32.pack(index), wanted.get(index))
        self._stacked = wanted
        self._hooks.follow_stacked(receivers.keys())

    def update_routes(self, family: int, changes: Mapping[int, int | None]) -> None:
        if not self._hooks.has_routes:
            self._hooks.has_routes = True
            self.set_ports(list(self._ports.values()))
        if family == INET:
            self._trie.update(changes)
            return
        # The longest come first and go last, so that no shorter prefix takes their packets meanwhile.
        for key in sorted(
            changes, key=lambda key: (1, key & 0xFF) if changes[key] is None else (0, -(key & 0xFF))
        ):
            self._memory.routes6.set(U32.pack(key & 0xFF) + (key >> 8).to_bytes(16), changes[key])

    def set_next_hop(self, identity: int, paths: Sequence[Path]) -> None:
        self._memory.set_next_hop(identity, paths)

    def set_neighbor(self, port: int, address: bytes, mac: bytes) -> None:
        self._memory.set_neighbor(port, address, mac)

    def set_exceptions(self, family: int, matches: Sequence[Match], *, hash_ports: bool) -> None:
        self._memory.set_exceptions(int(family == INET6), matches, hash_ports)

    def used_neighbors(self) -> list[tuple[int, bytes]]:
        return self._memory.used()

    def look_up(self, destination: bytes, source: bytes, port: int) -> Verdict:
        fate, frame, (egress, adjacency, *_), _ = self._ask.run(
            _frame(destination, source), port and self._memory.slot(port)
        )
        if FATES[fate] != "fast":
            return Verdict(FATES[fate])
        return Verdict("fast", egress, self._memory.keys.get(adjacency, (0, b""))[1], frame[:6])

    def audit(self) -> list[str]:
        self._hooks.mend()
        routes = [f"route for {describe.address(each.to_bytes(4))}/24" for each in self._trie.audit()]
        return routes + self._memory.audit()

    def counters(self) -> dict[str, int]:
        return {fate: self._loaded.map("counters").total(U32.pack(n)) for n, fate in enumerate(FATES)}

    def describe(self) -> dict[str, object]:
        names = self._inner.names()
        return {
            "memory": sum(each.nbytes for each in self._arrays) + self._memory.size,
            "hooks": {names[index]: hook for index, hook in self._hooks.kinds.items() if index in names},
        }

    def time_lookups(self, port: int, source: str, count: int) -> dict[str, float]:
        """Runs the engine on packets for random addresses in random prefixes of the table. None is sent."""
        draw = np.random.default_rng(1)
        routed = [key for key, hop in self._trie.routes.items() if hop >= FIRST_HOP]
        keys = draw.choice(np.array(routed or [0], np.int64), _SAMPLES)
        addresses = keys >> 8 | draw.integers(0, 2**32, _SAMPLES) >> (keys & 0xFF)
        with self._loaded.map("samples").memory() as samples:
            header = struct.pack("<II6s2x", 0, port, self._ports[port].mac if port in self._ports else b"")
            samples.write(header + addresses.astype(">u4").tobytes())
        before = self.counters()["fast"]
        frame = _frame(bytes(4), socket.inet_aton(source))
        nanoseconds = self._loaded.program("forz_time").run(frame, repeat=min(max(count, 1), 10**7))[3]
        return {"nanoseconds": nanoseconds, "fast_share": (self.counters()["fast"] - before) / max(count, 1)}

    def open_labels(self) -> BpfSwitch:
        switch = BpfSwitch(self._host, lambda: self._set_labels(False))
        self._set_labels(True)
        return switch

    def warnings(self) -> list[str]:
        return self._hooks.warnings()

    def close(self) -> None:
        self._hooks.close()
        self._loaded.close()

    def _set_labels(self, on: bool) -> None:
        self._hooks.has_labels = on
        self.set_ports(list(self._ports.values()))


create = BpfDevice
