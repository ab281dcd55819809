"""An emulated microwave radio: a bridge whose far side has a rate, which it tells the near side by ETH-BN.

usage: python -m nem.lab.radio NEAR FAR SCHEDULE     where SCHEDULE is [[SECONDS, MBIT/S], ...] in JSON
"""

import contextlib
import itertools
import json
import sys
import time

from forz.formats.bandwidth import Notification
from forz.linux import packet
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.shaper import Shaper

_ROOM, _BURST, _REPEATS = 2**20, 0.02, 3


class Radio:
    """Only the way from `near` to `far` is limited."""

    def __init__(self, devices: Devices, near: str, far: str, nominal: int, period: int = 1) -> None:
        """Its owner must `tell` at least every `period` seconds."""
        inner, outer = devices.find(near), devices.find(far)
        assert inner and outer
        self._mac, self._socket = inner.mac, packet.sender(devices, inner.index)
        self._shaper = Shaper(devices.netlink, outer.index, _ROOM, _BURST)
        self._news = Notification(nominal, nominal, period)
        self._shaper.set_rate(nominal * 1e6)

    def set_rate(self, mbps: int) -> float:
        """The router hears of a fall before it, and of a rise after. Returns the time of the telling."""
        self._shaper.set_rate(max(mbps, self._news.current) * 1e6)
        self._news, told = self._news._replace(current=mbps), time.time()
        for _ in range(_REPEATS):
            self.tell()
        self._shaper.set_rate(mbps * 1e6)
        return told

    def tell(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.send(self._news.frame(self._mac))

    def close(self) -> None:
        self._socket.close()


def play(near: str, far: str, schedule: list[tuple[float, int]]) -> None:
    """Again and again, until the lab ends."""
    radio = Radio(Devices(Netlink(Namespace.current())), near, far, max(rate for _, rate in schedule))
    for seconds, rate in itertools.cycle(schedule):
        print(f"{rate} Mbit/s for {seconds:g} s", flush=True)
        radio.set_rate(rate)
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, 1))
            radio.tell()


if __name__ == "__main__":
    play(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))
