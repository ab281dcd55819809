"""Static and proxy neighbours on ports. The others are learnt by the FE that owns the port."""

from collections.abc import Collection

from forz.mirror.base import CHANGED, Key, Kind, Memory, Notice
from forz.netlink import codec, describe
from forz.netlink.describe import Names
from forz.netlink.neighbors import FAILED, NDMSG, PROXY, Neighbor

_PROXIES = NDMSG.pack(0, 0, 0, PROXY, 0)
_ONLY_OF_LINK = 8


class Neighbors(Kind):
    name, new, header = "neighbor", codec.NEWNEIGH, NDMSG.size
    groups = (3,)
    effect = 0
    core = True
    watched = False  # an FE's kernel changes its neighbours all the time
    examples = (
        "ip neighbor add 10.0.1.9 lladdr 02:00:00:00:00:09 dev {port}",
        "ip neighbor add proxy fd00:1::9 dev {port}",
    )

    def canonical(self, message: bytes) -> bytes | None:
        neighbor = Neighbor.parse(message)
        return neighbor.request() if neighbor.on_port and neighbor.static else None

    def key(self, request: bytes) -> Key:
        neighbor = Neighbor.parse(request)
        return self.new, neighbor.index, neighbor.address, neighbor.flags & PROXY

    def line(self, request: bytes, names: Names) -> str:
        row = describe.neighbor_row(Neighbor.parse(request), names)
        return f"neighbor {row['address']} dev {row['port']}" + (
            f" lladdr {row['mac']}" if row["mac"] else ""
        )

    def removal(self, request: bytes) -> bytes:
        return Neighbor.parse(request).request(codec.DELNEIGH)

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def dumps(self) -> list[bytes]:
        return [bytes(self.header), _PROXIES]

    def dumps_at(self, link: int) -> list[bytes]:
        return [body + codec.attribute(_ONLY_OF_LINK, codec.U32.pack(link)) for body in self.dumps()]

    def polled(self) -> list[bytes]:
        return [_PROXIES]

    def notice(self, note: bytes, memory: Memory) -> Notice:
        """What the CE's kernel learns for itself stays there. What an operator sets or flushes does not."""
        neighbor = Neighbor.parse(note)
        if not neighbor.on_port or (not neighbor.static and codec.sender_of(note) in memory.own_ports):
            return Notice()
        if self.is_gone(note) or neighbor.state == FAILED:
            return Notice(neighbor.request(codec.DELNEIGH), CHANGED)
        return Notice(neighbor.request() if neighbor.valid or neighbor.static else b"", CHANGED)

    def is_configured(self, note: bytes, own_ports: Collection[int]) -> bool:
        return codec.sender_of(note) not in own_ports

    def needs_link_up(self, request: bytes) -> bool:
        return True
