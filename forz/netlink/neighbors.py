"""Neighbour messages."""

import struct
from dataclasses import dataclass

from forz import naming
from forz.errors import malformed
from forz.netlink import codec
from forz.netlink.codec import BODY

NDMSG = struct.Struct("<BxxxIHBB")
DST, LLADDR, VLAN, MASTER = 1, 2, 5, 9
INCOMPLETE, REACHABLE, STALE, DELAY, PROBE, FAILED, NOARP, PERMANENT = (1 << bit for bit in range(8))
USE, OF_ITSELF, OF_MASTER, PROXY, EXTERNALLY_LEARNED = 0x1, 0x2, 0x4, 0x8, 0x10
_VALID = REACHABLE | STALE | DELAY | PROBE | NOARP | PERMANENT


@dataclass(frozen=True)
class Neighbor:
    family: int
    index: int
    address: bytes
    mac: bytes = b""
    state: int = 0
    flags: int = 0

    @staticmethod
    def parse(netlink: bytes) -> "Neighbor":
        if len(netlink) < BODY + NDMSG.size:
            raise malformed("a neighbour message is cut short")
        family, index, state, flags, _ = NDMSG.unpack_from(netlink, BODY)
        get = codec.attributes(netlink, BODY + NDMSG.size).get
        return Neighbor(family, index, get(DST, b""), get(LLADDR, b""), state, flags)

    @property
    def on_port(self) -> bool:
        return naming.is_port(self.index) and self.is_host

    @property
    def is_host(self) -> bool:
        """Whether this is about one IP host on a link of the router, and not a group or a bridge's entry."""
        is_routers = naming.LOOPBACK < self.index < naming.HELPER_BASE
        if len(self.address) != codec.ADDRESS_BYTES.get(self.family) or not is_routers:
            return False
        group = self.address[0] >= 224 if self.family == codec.INET else self.address[0] == 0xFF
        return not group and not (self.state == NOARP and self.mac == b"\xff" * 6)

    @property
    def valid(self) -> bool:
        return bool(self.state & _VALID) and len(self.mac) == 6

    @property
    def static(self) -> bool:
        """Configured, and so the CE's to decide. The others are learnt by the FE that owns the port."""
        return bool(self.state & (NOARP | PERMANENT) or self.flags & (PROXY | EXTERNALLY_LEARNED))

    def request(self, kind: int = codec.NEWNEIGH, *, is_confirmed: bool = False) -> bytes:
        new = kind == codec.NEWNEIGH
        state = self.state if self.state & (NOARP | PERMANENT) else REACHABLE if is_confirmed else STALE
        flags = self.flags & (USE | PROXY | EXTERNALLY_LEARNED if new else PROXY)
        found = {DST: self.address} | ({LLADDR: self.mac} if new and self.mac else {})
        body = NDMSG.pack(self.family, self.index, state if new else 0, flags, 0) + codec.pack(found)
        return codec.message(kind, codec.CREATE | codec.REPLACE if new else 0, body)


@dataclass(frozen=True)
class Station:
    """A bridge's entry for one MAC address."""

    index: int
    mac: bytes
    vlan: int
    bridge: int
    state: int = 0
    flags: int = 0

    @staticmethod
    def parse(netlink: bytes) -> "Station | None":
        """None for what a card or a VXLAN device has of its own."""
        found, get = Neighbor.parse(netlink), codec.attributes(netlink, BODY + NDMSG.size).get
        vlan, bridge = (codec.number(get(kind, b"")[:size]) for kind, size in ((VLAN, 2), (MASTER, 4)))
        is_whole = found.family == codec.BRIDGE and bridge and len(found.mac) == 6
        return Station(found.index, found.mac, vlan, bridge, found.state, found.flags) if is_whole else None

    @property
    def key(self) -> tuple[int, bytes, int]:
        return self.bridge, self.mac, self.vlan

    @property
    def is_configured(self) -> bool:
        return bool(self.state & (NOARP | PERMANENT))

    @property
    def is_learnt(self) -> bool:
        """By this kernel itself."""
        return not self.is_configured and not self.flags & EXTERNALLY_LEARNED

    def request(self, state: int, flags: int = 0) -> bytes:
        return self.message(codec.NEWNEIGH, codec.CREATE | codec.REPLACE, state, flags | OF_MASTER)

    def removal(self) -> bytes:
        return self.message(codec.DELNEIGH, 0, 0, OF_MASTER)

    def message(self, kind: int, mode: int, state: int, flags: int) -> bytes:
        """A question names the link or the bridge, and not both."""
        found = {LLADDR: self.mac} | ({VLAN: self.vlan.to_bytes(2, "little")} if self.vlan else {})
        found |= {} if kind == codec.GETNEIGH else {MASTER: codec.U32.pack(self.bridge)}
        return codec.message(
            kind, mode, NDMSG.pack(codec.BRIDGE, self.index, state, flags, 0) + codec.pack(found)
        )
