"""The addresses that the FEs' bridges have learnt, as entries in the bridges of one other element.

An FE repeats what it has learnt, so that a lost message does no lasting harm. What is not repeated goes.
"""

import contextlib
from collections.abc import Iterator

from forz.errors import malformed
from forz.linux.netlink import Netlink
from forz.netlink import codec, neighbors
from forz.netlink.codec import BODY, BRIDGE
from forz.netlink.neighbors import EXTERNALLY_LEARNED, NDMSG, REACHABLE, Station

REPEAT = 10.0
_LIFE = 3.5 * REPEAT


def is_about_stations(payload: bytes) -> bool:
    """Of a NEIGHBOR message."""
    return payload[BODY : BODY + 1] == bytes([BRIDGE])


def parse_message(payload: bytes) -> Iterator[tuple[bool, Station]]:
    """Each with whether it has been learnt, or forgotten."""
    for message in codec.split(payload):
        station = Station.parse(message)
        if station is None or codec.class_of(message) != codec.NEWNEIGH:
            raise malformed("NEIGHBOR is not about a host behind a bridge")
        yield codec.kind_of(message) == codec.NEWNEIGH, station


class Stations:
    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._heard: dict[tuple[int, bytes, int], float] = {}

    def all(self) -> list[Station]:
        dumped = self._netlink.dump(codec.GETNEIGH, NDMSG.pack(BRIDGE, 0, 0, 0, 0))
        return list(filter(None, map(Station.parse, dumped)))

    def take(self, payload: bytes, now: float) -> None:
        """What is configured stays, and so does what this kernel has learnt on the same link."""
        for is_learnt, station in parse_message(payload):
            held = self._get(station)
            is_there = held is not None and held.index == station.index
            if is_learnt:
                self._heard[station.key] = now
                if not is_there and not (held and held.is_configured):
                    self._netlink.write([station.request(REACHABLE, EXTERNALLY_LEARNED)])
            elif held and is_there and held.flags & EXTERNALLY_LEARNED:
                self._netlink.write([station.removal()])

    def expire(self, held: list[Station], now: float) -> None:
        told = [each for each in held if each.flags & EXTERNALLY_LEARNED and each.key in self._heard]
        self._netlink.write([each.removal() for each in told if self._heard[each.key] < now - _LIFE])
        self._heard = {key: when for key, when in self._heard.items() if when >= now - _LIFE}

    def adopt(self, held: list[Station], now: float) -> None:
        """Those that an earlier run was told of."""
        self._heard = {each.key: now for each in held if each.flags & EXTERNALLY_LEARNED} | self._heard

    @property
    def is_empty(self) -> bool:
        return not self._heard

    def _get(self, station: Station) -> Station | None:
        with contextlib.suppress(OSError):
            return Station.parse(
                self._netlink.ask(station.message(codec.GETNEIGH, 0, 0, neighbors.OF_MASTER))
            )
        return None
