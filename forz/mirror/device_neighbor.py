"""Static and proxy neighbours on other links than ports, and a bridge's static addresses."""

from forz import naming
from forz.mirror.base import Key, Wrapped
from forz.mirror.neighbor import Neighbors
from forz.netlink import codec, describe, neighbors
from forz.netlink.codec import BODY, BRIDGE, INET, INET6
from forz.netlink.describe import Names
from forz.netlink.neighbors import NDMSG, NOARP, PERMANENT, PROXY, Neighbor, Station


class DeviceNeighbors(Wrapped):
    name, new, header, source = "device-neighbor", 204, NDMSG.size, codec.NEWNEIGH
    families = (INET, INET6, BRIDGE)
    groups = Neighbors.groups
    effect = 0
    watched = False
    examples = (
        "ip link add upper link {port} up type macvlan"
        " && ip neighbor add 10.9.0.9 lladdr 02:00:00:00:00:09 dev upper",
        "ip link add lan up type bridge && ip link set {port} master lan && "
        "bridge fdb add 02:00:00:00:00:09 dev {port} master static",
    )

    def canonical(self, message: bytes) -> bytes | None:
        if message[BODY] == BRIDGE:
            station = Station.parse(message)
            return self.wrapped(station.request(NOARP)) if station and station.state == NOARP else None
        found = Neighbor.parse(message)
        is_set = found.flags & PROXY or (found.state == PERMANENT and len(found.mac) == 6)
        is_ours = naming.LOOPBACK < found.index < naming.port_index(0, 0) and found.is_host
        return self.wrapped(found.request()) if is_set and is_ours else None

    def key(self, request: bytes) -> Key:
        get = self.attributes(request).get
        about = (
            (get(neighbors.LLADDR), get(neighbors.VLAN)) if request[BODY] == BRIDGE else get(neighbors.DST)
        )
        return self.new, self.link_of(request), about, Neighbor.parse(request).flags & PROXY

    def line(self, request: bytes, names: Names) -> str:
        found = Neighbor.parse(request)
        what = f"neighbor {describe.address(found.address)}" if found.address else "bridge entry"
        return f"{what} dev {describe.device(found.index, names)}" + f" lladdr {found.mac.hex(':')}" * bool(
            found.mac
        )

    def link_of(self, request: bytes) -> int:
        return codec.index_of(request)

    def dumps(self) -> list[bytes]:
        return [*Neighbors().dumps(), bytes([BRIDGE]).ljust(self.header, b"\0")]

    def polled(self) -> list[bytes]:
        return Neighbors().polled()
