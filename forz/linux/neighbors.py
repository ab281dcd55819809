"""A kernel's neighbour table."""

import contextlib
from dataclasses import replace

from forz.errors import malformed
from forz.linux.netlink import Netlink
from forz.netlink import codec, neighbors
from forz.netlink.neighbors import NDMSG, Neighbor


def question(neighbor: Neighbor) -> bytes:
    body = NDMSG.pack(neighbor.family, neighbor.index, 0, 0, 0) + codec.attribute(
        neighbors.DST, neighbor.address
    )
    return codec.message(codec.GETNEIGH, 0, body)


def parse_message(payload: bytes) -> tuple[int, Neighbor]:
    """The Netlink type and the neighbour in a NEIGHBOR message."""
    neighbor = Neighbor.parse(payload)
    kind = codec.kind_of(payload)
    if kind not in (codec.NEWNEIGH, codec.DELNEIGH, codec.GETNEIGH) or not neighbor.is_host:
        raise malformed("NEIGHBOR is not about a host on one of the router's links")
    is_confirmed = neighbor.state == neighbors.REACHABLE and not neighbor.on_port
    return kind, replace(neighbor, state=neighbor.state if is_confirmed else neighbors.STALE, flags=0)


class NeighborTable:
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink

    def all(self) -> list[Neighbor]:
        dumped = map(Neighbor.parse, self._netlink.dump(codec.GETNEIGH, bytes(NDMSG.size)))
        return [each for each in dumped if each.on_port or (each.is_host and each.state != neighbors.NOARP)]

    def get(self, neighbor: Neighbor) -> Neighbor | None:
        with contextlib.suppress(OSError):
            return Neighbor.parse(self._netlink.ask(question(neighbor)))
        return None

    def resolve(self, neighbor: Neighbor) -> None:
        """Act as if a packet had been sent to it."""
        self._netlink.write([replace(neighbor, mac=b"", state=0, flags=neighbors.USE).request()])

    def learn(self, kind: int, neighbor: Neighbor) -> None:
        """Take the word of the FE that owns the port, unless the entry is configured.

        The entry is left stale, so the kernel keeps asking for as long as it is in use.
        """
        known = self.get(neighbor)
        if known and known.static:
            return
        if kind == codec.DELNEIGH:
            if known and known.valid:  # an unresolved one must time out, to give the sender its ICMP error
                self._netlink.write([neighbor.request(codec.DELNEIGH)])
        elif not (known and known.state == neighbors.REACHABLE and known.mac == neighbor.mac):
            self._netlink.write([neighbor.request()])

    def renew(self, neighbor: Neighbor) -> None:
        """Take what another FE has heard on a link that they share, if this kernel has asked for it."""
        known, is_confirmed = self.get(neighbor), neighbor.state == neighbors.REACHABLE
        if (
            known
            and not known.static
            and (mac := neighbor.mac or known.mac)
            and (is_confirmed or mac != known.mac)
        ):
            self._netlink.write([replace(neighbor, mac=mac).request(is_confirmed=is_confirmed)])
