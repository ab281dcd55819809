"""One radio port in the engine: shapes it to the rate that the radio tells, and applies the policy."""

import contextlib
import math
import os
import queue
import threading
import time
from collections.abc import Callable

from fe.mpls import live
from fe.mpls.balance import POLICIES, Sample
from fe.mpls.orders import RadioOrder
from fe.mpls.rows import RadioRow
from fe.mpls.surroundings import Surroundings
from forz.formats.bandwidth import Notification
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.shaper import Shaper

_PERIODS_UNTIL_NOMINAL = 3.5
_LEAST_RATE, _LEAST_ROOM = 1e5, 20_000


class _Sampler(threading.Thread):
    """Netlink waits for a lock that a table load may hold for long, so the engine's loop never calls it."""

    def __init__(self, order: RadioOrder, rate: float, period: float, post: Callable[..., None]) -> None:
        super().__init__(daemon=True)
        self.rates = queue.SimpleQueue[float | None]()
        """None ends it, and 0 removes the shaper too."""
        self.problem = ""
        self._rate, self._period, self._post = rate, period, post
        self._scheduling = os.sched_getscheduler(0) & 0xFF, os.sched_getparam(0)
        self._netlink = Netlink(Namespace.current())
        room = round(order.radio.rate_mbps * order.radio.queue_ms * 125)
        self._shaper = Shaper(self._netlink, order.port, max(room, _LEAST_ROOM), by_class=True)

    def run(self) -> None:
        with contextlib.suppress(OSError):  # or it could be put aside while it holds the interpreter's lock
            os.sched_setscheduler(0, *self._scheduling)
        rate: float | None = self._rate
        applied, due = 0.0, time.monotonic()
        while rate:
            try:
                if rate != applied:
                    self._shaper.set_rate(applied := rate)
                if time.monotonic() >= due:
                    due = max(due + self._period, time.monotonic() + self._period / 2)
                    if found := self._shaper.read():
                        self._post(time.monotonic(), *found)
                    applied *= bool(found)
                self.problem = ""
            except OSError as error:
                self.problem, applied, due = f"cannot shape it: {error.strerror}", 0, time.monotonic() + 1
            with contextlib.suppress(queue.Empty):
                rate = self.rates.get(timeout=max(due - time.monotonic(), 0))
        if rate == 0:
            self._shaper.remove()
        self._netlink.close()
        self._netlink.namespace.close()


class RadioPort:
    def __init__(
        self,
        around: Surroundings,
        order: RadioOrder,
        before: "RadioPort | None",
        withhold: Callable[[int, bool, float], None],
        now: float,
    ) -> None:
        """It goes on from where `before` was, and keeps shed what the tables have as shed."""
        self._around, self.order, self._withhold = around, order, withhold
        self._names = {each.label: each.name for each in order.candidates}
        self.policy = POLICIES[order.radio.policy](
            order.radio, {c.label: c.priority for c in order.candidates}
        )
        self.expires: float = before.expires if before else math.inf
        if before and before.expires < math.inf:
            self.policy.rate = before.policy.rate
            around.at(self.expires, self._expire)
        self._withheld = {label for label in self._names if around.live.get(label) & live.WITHHELD}
        self.policy.adopt(self._withheld, before.policy if before else None, now)
        self._last: Sample | None = None
        self._sampler = _Sampler(order, self.policy.rate, self.policy.period, self._post)
        if before:
            before.close(now, successor=self)
        self._sampler.start()
        self.apply(now)

    def notify(self, frame: bytes, now: float) -> None:
        told = Notification.parse(frame)
        self.expires = now + _PERIODS_UNTIL_NOMINAL * told.period
        self._around.at(self.expires, self._expire)
        self._set_rate(max(told.current * 1e6, _LEAST_RATE), now)

    def apply(self, now: float) -> None:
        changed, self._withheld = self._withheld ^ self.policy.shed, set(self.policy.shed)
        for label in changed:
            self._withhold(label, label in self._withheld, now)
            verb = "sheds" if label in self._withheld else "takes back"
            self._around.event(f"radio {self.order.radio.name} {verb} {self._names[label]}")

    def close(self, now: float, successor: "RadioPort | None" = None) -> None:
        same_port = successor and successor.order.port == self.order.port
        self._sampler.rates.put(None if same_port else 0)
        for label in self._withheld - {
            each.label for each in (successor.order.candidates if successor else ())
        }:
            self._withhold(label, False, now)
        self.policy, self._withheld, self.expires = POLICIES["none"](self.order.radio, {}), set(), math.inf

    def describe(self) -> RadioRow:
        radio = self.order.radio
        return RadioRow(
            name=radio.name,
            policy=radio.policy,
            nominal_mbps=radio.rate_mbps,
            rate_mbps=self.policy.rate / 1e6,
            shed=sorted(self._names[label] for label in self._withheld),
            queued_bytes=self._last.waiting if self._last else None,
            drops=self._last.drops if self._last else None,
            problem=self._sampler.problem or None,
        )

    def _set_rate(self, rate: float, now: float) -> None:
        if rate != self.policy.rate:
            self.policy.set_rate(rate, now)
            self._around.event(f"radio {self.order.radio.name} is at {rate / 1e6:g} Mbit/s")
            self.apply(now)
            self._sampler.rates.put(rate)

    def _expire(self, now: float) -> None:
        if now >= self.expires:
            self.expires = math.inf
            self._set_rate(self.order.radio.rate_mbps * 1e6, now)

    def _post(self, when: float, sent: int, drops: int, waiting: int) -> None:
        """In the sampler's thread."""
        counted = self._names if self.order.radio.policy == "rate" else ()
        sample = Sample(
            when, sent, drops, waiting, {n: self._around.live.get(n, live.BYTES) for n in counted}
        )

        def take(now: float) -> None:
            self._last = sample
            self.policy.sample(sample)
            self.apply(now)

        self._around.post(take)
