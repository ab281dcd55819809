"""Tells the other elements what this FE's bridges learn, which see only the frames of its own ports."""

import math
import time

from fe.backends.contract import Host
from forz.linux import stations
from forz.linux.stations import Stations
from forz.netlink import codec
from forz.netlink.neighbors import REACHABLE, Station
from forz.protocol.envelope import ALL
from forz.runtime.worker import Worker

_A_MESSAGE = 24


class Learning:
    def __init__(self, host: Host) -> None:
        self.stations = Stations(host.inner.netlink)
        self._host = host
        self._blocked: frozenset[int] = frozenset()
        self._has_bridges = False
        self._worker = Worker(self._repeat)

    def follow(self, blocked: frozenset[int], *, has_bridges: bool) -> None:
        """The hosts behind a port that the spanning tree has blocked are to be found elsewhere now."""
        newly, self._blocked = blocked - self._blocked, blocked
        if newly:
            held = (each for each in self.stations.all() if each.index in newly and not each.is_configured)
            self._host.inner.netlink.write([each.removal() for each in held])
        if has_bridges and not self._has_bridges:
            self.stations.adopt(self.stations.all(), time.monotonic())
            self._worker.wake()
        self._has_bridges = has_bridges

    def tell_all(self) -> None:
        self._worker.wake()

    def tell(self, notes: list[bytes]) -> None:
        """Of the kernel's notifications about its bridges' entries."""
        found = ((note[4] == codec.NEWNEIGH, Station.parse(note)) for note in notes)
        self._send(
            [e.request(REACHABLE) if is_new else e.removal() for is_new, e in found if e and e.is_learnt]
        )

    def _send(self, messages: list[bytes]) -> None:
        for start in range(0, len(messages), _A_MESSAGE):
            self._host.send_neighbor(ALL, b"".join(messages[start : start + _A_MESSAGE]))

    def _repeat(self, now: float) -> float:
        if not self._has_bridges:
            return math.inf
        held = self.stations.all()
        self.stations.expire(held, now)
        self._send([each.request(REACHABLE) for each in held if each.is_learnt])
        return now + stations.REPEAT
