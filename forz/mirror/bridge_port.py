"""The VLANs of a bridge and of its ports, and what each port floods and learns."""

import struct

from forz import naming
from forz.errors import malformed
from forz.mirror.base import CHANGED, Key, Memory, Notice, Wrapped
from forz.netlink import codec, describe, links
from forz.netlink.codec import BRIDGE, U32
from forz.netlink.describe import Names
from forz.netlink.links import IFINFO

OF_THE_PORT, VLANS = 12, 26
STATE, FORWARDING = 1, 3
_FLAGS = (4, 8, 9, 27, 30, 33)
"""Hairpin, learning, the three kinds of flooding, and isolation."""
_SET_LINK, _WHOSE, _ITSELF, _VLAN = 19, 0, 2, 2
_FIRST, _LAST = 0x8, 0x10
_INFO = struct.Struct("<HH")
DUMP = IFINFO.pack(BRIDGE, 0, 0, 0, 0) + codec.attribute(29, U32.pack(4))


def _vlans(packed: bytes) -> dict[int, int]:
    """The flags of each."""
    found, first = dict[int, int](), 0
    listed = [each for kind, each in codec.attribute_list(packed) if kind == _VLAN]
    if any(len(each) != _INFO.size for each in listed):
        raise malformed("a bridge port's VLAN has the wrong length")
    for flags, vlan in map(_INFO.unpack, listed):
        first = first if flags & _LAST else vlan
        found |= dict.fromkeys(range(first, vlan + 1), flags & ~(_FIRST | _LAST))
    return found


class BridgePorts(Wrapped):
    name, new, header, source = "bridge-port", 208, IFINFO.size, codec.NEWLINK
    families = (BRIDGE,)
    groups = (1,)
    effect = 0
    examples = (
        "ip link add lan up type bridge && ip link set {port} master lan && "
        "bridge link set dev {port} isolated on learning off",
    )

    def canonical(self, message: bytes) -> bytes | None:
        get, index = self.attributes(message).get, self.link_of(message)
        if index >= naming.HELPER_BASE or links.MASTER not in self.attributes(message):
            return None
        flags = {k: v for k, v in codec.attributes(get(OF_THE_PORT, b"")).items() if k in _FLAGS}
        vlans = (codec.attribute(k, v) for k, v in codec.attribute_list(get(VLANS, b"")) if k == _VLAN)
        found = {links.MASTER: get(links.MASTER, b""), OF_THE_PORT: codec.pack(flags), VLANS: b"".join(vlans)}
        return codec.message(self.new, 0, IFINFO.pack(BRIDGE, 0, index, 0, 0) + codec.pack(found))

    def key(self, request: bytes) -> Key:
        return self.new, self.link_of(request)

    def line(self, request: bytes, names: Names) -> str:
        count = len(_vlans(self.attributes(request).get(VLANS, b"")))
        return f"bridge settings of {describe.device(self.link_of(request), names)}, with {count} VLANs"

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def dumps(self) -> list[bytes]:
        return [DUMP]

    def notice(self, note: bytes, memory: Memory) -> Notice:
        """It comes and goes with the port's place in the bridge. Most notifications are about its state."""
        key, found = self.key(note), None if self.is_gone(note) else self.canonical(note)
        before = memory.sent.pop(key, None)
        if found is None:
            return Notice()
        memory.sent[key] = found
        return Notice() if found == before else Notice(found, CHANGED)

    def steps(self, held: bytes, wanted: bytes) -> list[bytes]:
        """The kernel's requests that turn one into the other."""
        new, old = self.attributes(wanted), self.attributes(held)
        index, (have, want) = self.link_of(wanted), (_vlans(each.get(VLANS, b"")) for each in (old, new))
        whose = codec.attribute(_WHOSE, _ITSELF.to_bytes(2, "little")) * (
            new[links.MASTER] == U32.pack(index)
        )

        def step(kind: int, attribute: int, value: bytes) -> bytes:
            body = IFINFO.pack(BRIDGE, 0, index, 0, 0) + codec.attribute(attribute | codec.NESTED, value)
            return codec.message(kind, 0, body)

        def listed(vlans: dict[int, int]) -> bytes:
            return b"".join(codec.attribute(_VLAN, _INFO.pack(flags, n)) for n, flags in vlans.items())

        gone, changed = (
            {n: 0 for n in have if n not in want},
            {n: f for n, f in want.items() if have.get(n) != f},
        )
        found = [step(codec.DELLINK, VLANS, whose + listed(gone))] if gone else []
        found += [step(_SET_LINK, VLANS, whose + listed(changed))] if changed else []
        is_new = new[OF_THE_PORT] not in (b"", old.get(OF_THE_PORT))
        return found + [step(_SET_LINK, OF_THE_PORT, new[OF_THE_PORT])] * is_new
