"""Gives the CE's kernel the neighbours and the bridges' addresses that the FEs have learnt."""

import time

from forz.linux import neighbors, stations
from forz.linux.link_cache import LinkCache
from forz.netlink import codec, stacking


class Learnt:
    def __init__(self, devices: LinkCache) -> None:
        self._devices = devices
        self._neighbors = neighbors.NeighborTable(devices.netlink)
        self._stations = stations.Stations(devices.netlink)
        self._next_expiry = 0.0
        if any(link.kind == stacking.BRIDGE for link in devices.all()):
            self._stations.adopt(self._stations.all(), time.monotonic())

    def receive(self, sender: int, payload: bytes) -> None:
        """A NEIGHBOR message."""
        if stations.is_about_stations(payload):
            self._stations.take(payload, time.monotonic())
            return
        kind, neighbor = neighbors.parse_message(payload)
        owner = stacking.owner_of(neighbor.index, {} if neighbor.on_port else self._devices.known())
        if kind != codec.GETNEIGH and owner == sender:
            self._neighbors.learn(kind, neighbor)
        elif kind == codec.NEWNEIGH and not owner:
            self._neighbors.renew(neighbor)

    def expire(self) -> None:
        if not self._stations.is_empty and (now := time.monotonic()) >= self._next_expiry:
            self._next_expiry = now + stations.REPEAT
            self._stations.expire(self._stations.all(), now)
