"""MPLS-TP in the engine: holds the ends, groups and radios, and gives each its frames and its time."""

import contextlib
import time
from collections.abc import Iterator

from fe.mpls import labels, live
from fe.mpls.end import End
from fe.mpls.group import Group
from fe.mpls.orders import EndOrder, RadioOrder
from fe.mpls.radio import RadioPort
from fe.mpls.rows import Row
from fe.mpls.surroundings import Surroundings
from fe.oam.bfd import Invalid
from forz.formats.packets import Malformed
from forz.protocol.mpls import Protection


class Paths:
    def __init__(self, around: Surroundings) -> None:
        self._around, self._driver = around, around.driver
        self.ends: dict[str, End] = {}
        self._groups: dict[str, Group] = {}
        self._radios: dict[str, RadioPort] = {}
        self._by_arrival: dict[tuple[int, ...], End] = {}
        self._by_label: dict[int, End] = {}

    def move_to(self, descriptor: int) -> None:
        held = [each.label for radio in self._radios.values() for each in radio.order.candidates]
        self._around.move_to(descriptor, (*self._by_label, *held))

    def set(self, order: EndOrder | Protection | RadioOrder, now: float) -> None:
        if isinstance(order, EndOrder):
            self._set_end(order.lsp.name, order, now)
        elif isinstance(order, Protection):
            self._set_group(order, now)
        elif (before := self._radios.get(order.radio.name)) is None or before.order != order:
            self._radios[order.radio.name] = RadioPort(self._around, order, before, self._withhold, now)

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
        end = self.ends.get(target)
        group = self._groups.get(end.group.name if end and end.group else target)
        return group.command(name, target, now) if group else f"{target} is not protected on this FE now."

    def rows(self, now: float) -> Iterator[Row]:
        yield from (end.describe(now) for end in list(self.ends.values()))
        yield from (group.describe(now) for group in list(self._groups.values()))
        yield from (radio.describe() for radio in list(self._radios.values()))

    def _withhold(self, label: int, on: bool, now: float) -> None:
        self._around.live.steer(label, live.WITHHELD, live.WITHHELD * on)
        if end := self._by_label.get(label):
            end.refresh(now)

    def _trunks_switched(self, trunks: list[int], now: float) -> None:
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
                self._driver.invalid[fault.args[0]] += 1
            except Malformed:
                self._driver.invalid["channel"] += 1

    def timed(self, port: int, frame: bytes, when: int, *, sent: bool) -> None:
        """A measurement. One of our own queries is known by its session, which is the end's label."""
        stack = labels.stack(frame)
        body = frame[18 + 4 * len(stack) :]
        if int.from_bytes(frame[16 + 4 * len(stack) :][:2]) != labels.DELAY:
            self.receive(port, frame, time.monotonic())
            return
        end = (
            self._by_label.get(int.from_bytes(body[8:12]) >> 6)
            if sent
            else self._by_arrival.get((port, *stack))
        )
        try:
            if end:
                end.stamped(body, when, sent=sent)
        except Malformed:
            self._driver.invalid["channel"] += 1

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
            end = self.ends[name] = End(self._around, order, now)
        self._by_label[end.label] = end
        self._by_arrival |= dict.fromkeys(_arrivals(end), end)

    def _set_group(self, wanted: Protection, now: float) -> None:
        ends = [self.ends[name] for name in (wanted.protection, *wanted.working)]
        if (group := self._groups.get(wanted.name)) and group.ends == ends:
            group.configure(wanted, now)
            return
        for name in {end.group.name for end in ends if end.group} | ({group.name} if group else set()):
            self._drop_group(name, now)
        self._groups[wanted.name] = Group(self._around, wanted, ends, self._trunks_switched, now)

    def _drop_group(self, name: str, now: float) -> None:
        trunks = [end.label for end in self._groups[name].ends]
        self._groups.pop(name).close()
        self._trunks_switched(trunks, now)

    def _drop_end(self, name: str, now: float) -> None:
        end = self.ends.pop(name)
        if end.group:
            self._drop_group(end.group.name, now)
        self._forget(end)
        end.close()

    def _forget(self, end: End) -> None:
        del self._by_label[end.label]
        for key in _arrivals(end):
            del self._by_arrival[key]


def _arrivals(end: End) -> list[tuple[int, ...]]:
    return [(way.port, *[way.trunk] * bool(way.trunk), end.label, labels.GAL) for way in end.order.ways]
