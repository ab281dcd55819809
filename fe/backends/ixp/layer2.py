"""Copies the kernel's neighbours into the device, and tells the kernel which of them are in use."""

import asyncio

from fe.backends.ixp.api import Device
from forz.linux.neighbors import NeighborTable
from forz.linux.netlink import Monitor, Netlink
from forz.mirror.neighbor import Neighbors
from forz.netlink import codec
from forz.netlink.codec import INET, INET6
from forz.netlink.neighbors import PROXY, Neighbor

_POLL = 1.0


class Layer2:
    def __init__(self, kernel: Netlink, device: Device) -> None:
        self._table, self._device = NeighborTable(kernel), device
        self._known: dict[tuple[int, bytes], Neighbor] = {}
        self._loop = asyncio.get_running_loop()
        self._monitor = Monitor(kernel.namespace, Neighbors.groups, 4 * 2**20)
        self._loop.add_reader(self._monitor, self.read)
        self._timer = self._loop.call_later(_POLL, self._poll)
        self._read_all()

    def read(self) -> None:
        notes, lost = self._monitor.read(1000)
        for note in notes:
            if codec.kind_of(note) != codec.GETNEIGH:
                self._set(Neighbor.parse(note), codec.kind_of(note) == codec.NEWNEIGH)
        if lost:
            while self._monitor.read(1000)[0]:
                pass
            self._read_all()

    def use(self, port: int, address: bytes) -> None:
        """The kernel does not see fast packets, so it would neither probe this neighbour nor keep it."""
        known = self._known.get((port, address))
        if not (known and known.static):
            self._table.resolve(Neighbor(INET if len(address) == 4 else INET6, port, address))

    def close(self) -> None:
        self._timer.cancel()
        self._loop.remove_reader(self._monitor)

    def _read_all(self) -> None:
        held = {(each.index, each.address): each for each in self._table.all() if each.on_port}
        for key, neighbor in (self._known | held).items():
            self._set(neighbor, key in held)

    def _set(self, neighbor: Neighbor, exists: bool) -> None:
        if not neighbor.on_port or neighbor.flags & PROXY:
            return
        key = (neighbor.index, neighbor.address)
        old, mac = self._known.pop(key, None), neighbor.mac if exists and neighbor.valid else b""
        if mac:
            self._known[key] = neighbor
        if mac != (old.mac if old else b""):
            self._device.set_neighbor(*key, mac)

    def _poll(self) -> None:
        self._timer = self._loop.call_later(_POLL, self._poll)
        for key in self._device.used_neighbors():
            self.use(*key)
