"""MPLS-TP in the engine: holds the ends, groups and radios, and gives each its frames and its time."""

import contextlib
import heapq
import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from fe.mpls import labels, live
from fe.mpls.end import End
from fe.mpls.group import Group
from fe.mpls.live import Live
from fe.mpls.orders import EndOrder, RadioOrder
from fe.mpls.radio import RadioPort
from fe.oam.bfd import Invalid
from fe.oam.driver import Driver
from fe.oam.sockets import FrameSocket
from forz.formats.packets import Malformed
from forz.protocol import payload
from forz.protocol.mpls import Protection

_Action = Callable[[float], None]
_AT_ONCE = 16


class Paths:
    def __init__(
        self, driver: Driver, wire: FrameSocket, stamped: FrameSocket, tell: Callable[..., None]
    ) -> None:
        self.driver, self.wire, self.stamped, self._tell = driver, wire, stamped, tell
        self.ends: dict[str, End] = {}
        self._groups: dict[str, Group] = {}
        self._radios: dict[str, RadioPort] = {}
        self._by_arrival: dict[tuple[int, ...], End] = {}
        self._by_label: dict[int, End] = {}
        self._timers: list[tuple[float, int, _Action]] = []
        self._numbers = itertools.count()
        self._posted: deque[_Action] = deque()
        self.doorbell = os.eventfd(0, os.EFD_NONBLOCK)
        self._live: Live | None = None

    @property
    def live(self) -> Live:
        assert self._live
        return self._live

    @property
    def next_deadline(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def at(self, when: float, action: _Action) -> None:
        """It cannot be cancelled, so the action must see for itself whether it is still wanted."""
        heapq.heappush(self._timers, (when, next(self._numbers), action))

    def post(self, action: _Action) -> None:
        """From another thread."""
        self._posted.append(action)
        os.eventfd_write(self.doorbell, 1)

    def run_due(self, now: float) -> None:
        while self._posted:
            self._posted.popleft()(now)
        for _ in range(_AT_ONCE):
            if self.next_deadline <= now:
                heapq.heappop(self._timers)[2](now)

    def event(self, text: str) -> None:
        self._tell(event=text)

    def move_to(self, descriptor: int) -> None:
        """A new daemon has new memory, which must steer as the old did before it takes over."""
        fresh, held = (
            Live(descriptor),
            [each.label for r in self._radios.values() for each in r.order.candidates],
        )
        for label in (*self._by_label, *held):
            fresh.steer(label, -1, self.live.get(label))
        self._live = fresh
        os.close(descriptor)

    def set(self, key: str, value: object, now: float) -> None:
        kind, name = key.split()
        if kind == "end":
            self._set_end(name, payload.convert(EndOrder, value), now)
        elif kind == "group":
            self._set_group(payload.convert(Protection, value), now)
        elif (order := payload.convert(RadioOrder, value)) != getattr(self._radios.get(name), "order", None):
            self._radios[name] = RadioPort(self, order, self._radios.get(name), now)

    def keep(self, keys: list[str], now: float) -> Iterator[None]:
        kept = set(keys)
        for name in [name for name in self._radios if f"radio {name}" not in kept]:
            self._radios.pop(name).close(now)
        for name in [name for name in self._groups if f"group {name}" not in kept]:
            self._drop_group(name, now)
            yield
        for name in [name for name in self.ends if f"end {name}" not in kept]:
            self._drop_end(name, now)
            yield

    def command(self, name: str, target: str, *, now: float) -> str:
        """For a group, or one of its LSPs. Returns why it is refused, if it is."""
        group = self.ends[target].group if target in self.ends else self._groups.get(target)
        return group.command(name, target, now) if group else f"{target} is not protected on this FE now."

    def rows(self, now: float) -> Iterator[dict[str, Any]]:
        for name, end in list(self.ends.items()):
            yield {"kind": "lsp", "name": name, **end.describe(now)}
        for group in list(self._groups.values()):
            yield {"kind": "protection", **group.describe(now)}
        for radio in list(self._radios.values()):
            yield {"kind": "radio", **radio.describe()}

    def withhold(self, label: int, on: bool, now: float) -> None:
        self.live.steer(label, live.WITHHELD, live.WITHHELD * on)
        if end := self._by_label.get(label):
            end.refresh(now)

    def trunks_switched(self, trunks: list[int], now: float) -> None:
        for end in [each for each in self.ends.values() if each.order.ways[0].trunk in trunks]:
            end.refresh(now)

    def notify(self, port: int, frame: bytes, now: float) -> None:
        for radio in self._radios.values():
            if radio.order.port == port:
                with contextlib.suppress(Malformed):
                    radio.notify(frame, now)

    def receive(self, port: int, frame: bytes, now: float) -> None:
        stack = labels.stack(frame)
        if end := self._by_arrival.get((port, *stack)):
            start = 14 + 4 * len(stack)
            try:
                if frame[start : start + 1] != b"\x10":
                    raise Malformed
                channel = int.from_bytes(frame[start + 2 : start + 4])
                end.receive(channel, frame[start + 4 :], now, (port, frame))
            except Invalid as fault:
                self.driver.invalid[fault.args[0]] += 1
            except Malformed:
                self.driver.invalid["channel"] += 1

    def timed(self, port: int, frame: bytes, when: int, *, sent: bool) -> None:
        """A delay message. One of our own queries is known by its session, which is the end's label."""
        stack = labels.stack(frame)
        body = frame[18 + 4 * len(stack) :]
        end = (
            self._by_label.get(int.from_bytes(body[8:12]) >> 6)
            if sent
            else self._by_arrival.get((port, *stack))
        )
        try:
            if end:
                end.stamped(body, when, sent=sent)
        except Malformed:
            self.driver.invalid["channel"] += 1

    def _set_end(self, name: str, order: EndOrder, now: float) -> None:
        end, holder = self.ends.get(name), self._by_label.get(order.lsp.receive)
        if end is not holder:
            for each in filter(None, (end, holder)):
                self._drop_end(each.order.lsp.name, now)
            end = None
        if end:
            self._forget(end)
            end.configure(order, now)
        else:
            end = self.ends[name] = End(self, order, now)
        self._by_label[end.label] = end
        self._by_arrival |= dict.fromkeys(_arrivals(end), end)

    def _set_group(self, wanted: Protection, now: float) -> None:
        ends = [self.ends[name] for name in (wanted.protection, *wanted.working)]
        if (group := self._groups.get(wanted.name)) and group.ends == ends:
            group.configure(wanted, now)
            return
        for name in {each.wanted.name for each in (group, *(end.group for end in ends)) if each}:
            self._drop_group(name, now)
        self._groups[wanted.name] = Group(self, wanted, ends, now)

    def _drop_group(self, name: str, now: float) -> None:
        trunks = [end.label for end in self._groups[name].ends]
        self._groups.pop(name).close()
        self.trunks_switched(trunks, now)

    def _drop_end(self, name: str, now: float) -> None:
        end = self.ends.pop(name)
        if end.group:
            self._drop_group(end.group.wanted.name, now)
        self._forget(end)
        end.close()

    def _forget(self, end: End) -> None:
        del self._by_label[end.label]
        for key in _arrivals(end):
            del self._by_arrival[key]


def _arrivals(end: End) -> list[tuple[int, ...]]:
    return [(way.port, *[way.trunk] * bool(way.trunk), end.label, labels.GAL) for way in end.order.ways]
