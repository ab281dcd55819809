"""Neighbours across the fabric. FEs settle this among themselves, so it goes on with no CE alive.

A proxy's kernel holds the packet and asks this daemon, which asks the port's owner. The owner resolves
the neighbour on the real port, and tells every element whenever one's address changes or is lost. A VLAN or a
macvlan on a port is that port's owner's too. For links that have no one owner, see `replies`.

Each port has a share of questions about unknown neighbours, so that a scan behind one cannot starve the
others.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

from fe.backends.contract import Host
from fe.backends.kernel.replies import Replies
from fe.router.policers import Bucket
from forz import naming
from forz.linux.neighbors import NeighborTable, question
from forz.linux.netlink import Monitor
from forz.mirror.neighbor import Neighbors
from forz.netlink import codec, neighbors, stacking
from forz.netlink.neighbors import Neighbor
from forz.protocol.envelope import ALL

UNKNOWN_A_SECOND, _BURST = 500, 1000
_STATE = slice(codec.BODY + 8, codec.BODY + 10)
_UNKNOWN = neighbors.INCOMPLETE | neighbors.FAILED


class Resolver:
    def __init__(self, host: Host, on_stations: Callable[[list[bytes]], None]) -> None:
        """`on_stations` gets the notifications about bridges' entries."""
        self.table = NeighborTable(host.inner.netlink)
        self._host, self._on_stations = host, on_stations
        self._published: dict[tuple[int, bytes], bytes] = {}
        self._shares: defaultdict[tuple[int, int], Bucket] = defaultdict(
            lambda: Bucket(UNKNOWN_A_SECOND, _BURST)
        )
        """By port, and by the element that asks or 0."""
        self._replies: Replies | None = None
        self._monitor = Monitor(host.inner.netlink.namespace, Neighbors.groups, 4 * 2**20)
        self._monitor.ignore(host.inner.netlink.port)
        asyncio.get_running_loop().add_reader(self._monitor, self._read)

    def owner_of(self, index: int) -> int:
        """0 for a link that all FEs share."""
        return stacking.owner_of(index, {} if naming.is_port(index) else self._host.inner.known())

    def pass_on_replies(self) -> None:
        """From now on, since there is a link that all FEs share."""
        self._replies = self._replies or Replies(self._host.inner.netlink.namespace, self._heard)

    def peer_joined(self, fe: int) -> None:
        """What we know from that FE may have changed while either of us was away."""
        for neighbor in self.table.all():
            if (
                neighbor.state & (neighbors.PROBE | neighbors.INCOMPLETE)
                and self.owner_of(neighbor.index) == fe
            ):
                self._host.send_neighbor(fe, question(neighbor))

    def receive(self, sender: int, kind: int, neighbor: Neighbor) -> None:
        owner = self.owner_of(neighbor.index)
        if kind != codec.GETNEIGH:
            if owner == sender:
                self.table.learn(kind, neighbor)
            elif not owner and kind == codec.NEWNEIGH:
                self.table.renew(neighbor)
            return
        if owner != self._host.id:
            return
        is_known = (neighbor.index, neighbor.address) in self._published
        if not is_known and not self._shares[neighbor.index, sender].take(time.monotonic()):
            return
        known = self.table.get(neighbor)
        if known and known.valid:
            self._host.send_neighbor(sender, _news(known))
        else:
            self._published.pop((neighbor.index, neighbor.address), None)
        if not (known and known.static):
            self.table.resolve(neighbor)

    def _heard(self, neighbor: Neighbor) -> None:
        if not self.owner_of(neighbor.index) and self._shares[neighbor.index, 0].take(time.monotonic()):
            self._host.send_neighbor(
                ALL, neighbor.request(is_confirmed=neighbor.state == neighbors.REACHABLE)
            )

    def _read(self) -> None:
        notes, lost = self._monitor.read(500)
        if lost:
            self._published.clear()  # others ask again within seconds
        now = time.monotonic()
        if of_bridges := [each for each in notes if each[codec.BODY] == codec.BRIDGE]:
            self._on_stations(of_bridges)
        for note in (each for each in notes if each[codec.BODY] != codec.BRIDGE):
            index, kind = codec.index_of(note), codec.kind_of(note)
            owner = self.owner_of(index)
            is_unknown = codec.number(note[_STATE]) & _UNKNOWN and not codec.sender_of(note)
            is_asking = is_unknown and owner != self._host.id
            if is_asking and (kind != codec.GETNEIGH or not self._shares[index, 0].take(now)):
                continue
            neighbor = Neighbor.parse(note)
            if not neighbor.is_host:
                continue
            if kind == codec.GETNEIGH:
                self._host.send_neighbor(owner, question(neighbor))
            elif codec.sender_of(note):
                self._host.suspect()
            elif owner == self._host.id and not neighbor.static:
                self._publish(neighbor, kind == codec.NEWNEIGH and neighbor.valid)
            elif not owner and kind == codec.DELNEIGH:
                self._published.pop((index, neighbor.address), None)
            elif (
                not owner and neighbor.valid and not neighbor.static
            ):  # its question may have shown a new address
                self._publish(neighbor, True)

    def _publish(self, neighbor: Neighbor, valid: bool) -> None:
        key = (neighbor.index, neighbor.address)
        if not valid:
            if self._published.pop(key, None) or self._shares[neighbor.index, 0].take(time.monotonic()):
                self._host.send_neighbor(ALL, neighbor.request(codec.DELNEIGH))
        elif self._published.get(key) != neighbor.mac:
            self._published[key] = neighbor.mac
            self._host.send_neighbor(ALL, _news(neighbor))


def _news(neighbor: Neighbor) -> bytes:
    return Neighbor(neighbor.family, neighbor.index, neighbor.address, neighbor.mac).request()
