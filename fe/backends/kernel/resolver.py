"""Neighbours across the fabric. FEs settle this among themselves, so it goes on with no CE alive.

A proxy's kernel holds the packet and asks this daemon, which asks the port's owner. The owner resolves
the neighbour on the real port, and tells every element whenever one's address changes or is lost.

Each port has a share of questions about unknown neighbours, so that a scan behind one cannot starve the
others.
"""

import asyncio
import time
from collections import defaultdict

from fe.backends.contract import Host
from fe.router.policers import Bucket
from forz import naming
from forz.linux.neighbors import NeighborTable, question
from forz.linux.netlink import Monitor
from forz.mirror.neighbor import Neighbors
from forz.netlink import codec, neighbors
from forz.netlink.neighbors import Neighbor
from forz.protocol.envelope import ALL

UNKNOWN_A_SECOND, _BURST = 500, 1000
_STATE = slice(codec.BODY + 8, codec.BODY + 10)
_UNKNOWN = neighbors.INCOMPLETE | neighbors.FAILED


class Resolver:
    def __init__(self, host: Host) -> None:
        self.table = NeighborTable(host.inner.netlink)
        self._host = host
        self._published: dict[tuple[int, bytes], bytes] = {}
        self._shares: defaultdict[tuple[int, int], Bucket] = defaultdict(
            lambda: Bucket(UNKNOWN_A_SECOND, _BURST)
        )
        """By port, and by the element that asks or 0."""
        self._monitor = Monitor(host.inner.netlink.namespace, Neighbors.groups, 4 * 2**20)
        self._monitor.ignore(host.inner.netlink.port)
        asyncio.get_running_loop().add_reader(self._monitor, self._read)

    def peer_joined(self, fe: int) -> None:
        """What we know from that FE may have changed while either of us was away."""
        for neighbor in self.table.all():
            if naming.owner_of(neighbor.index) == fe and neighbor.state & (
                neighbors.PROBE | neighbors.INCOMPLETE
            ):
                self._host.send_neighbor(fe, question(neighbor))

    def receive(self, sender: int, kind: int, neighbor: Neighbor) -> None:
        owner = naming.owner_of(neighbor.index)
        if kind != codec.GETNEIGH:
            if owner == sender:
                self.table.learn(kind, neighbor)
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

    def _read(self) -> None:
        notes, lost = self._monitor.read(500)
        if lost:
            self._published.clear()  # others ask again within seconds
        now = time.monotonic()
        for note in notes:
            index, kind = codec.index_of(note), codec.kind_of(note)
            is_unknown = codec.number(note[_STATE]) & _UNKNOWN and not codec.sender_of(note)
            is_asking = is_unknown and naming.owner_of(index) != self._host.id
            if is_asking and (kind != codec.GETNEIGH or not self._shares[index, 0].take(now)):
                continue
            neighbor = Neighbor.parse(note)
            if not neighbor.on_port:
                continue
            owner = naming.owner_of(neighbor.index)
            if kind == codec.GETNEIGH:
                self._host.send_neighbor(owner, question(neighbor))
            elif codec.sender_of(note):
                self._host.suspect()
            elif owner == self._host.id and not neighbor.static:
                self._publish(neighbor, kind == codec.NEWNEIGH and neighbor.valid)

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
