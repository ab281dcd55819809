"""Feeds the CE's kernel to the replication leader, and decides how soon to read it."""

import logging
import time
from collections.abc import Callable, Iterable

from ce.kernel.source import KernelSource
from ce.transit.watch import Watch
from forz.linux.devices import Devices
from forz.mirror import kinds, sysctl
from forz.mirror.effect import Effect
from forz.netlink import codec, stacking
from forz.protocol.messages import CE, FE, Profile
from forz.protocol.transport import Traits
from forz.replication.delivery import Delivery
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from forz.replication.table import Changes
from forz.runtime.element import Element
from forz.runtime.worker import Worker

_MIN_PAUSE, _MAX_PAUSE, _PAUSE_A_BYTE = 0.001, 0.05, 2e-6
_MAX_DESCRIBED = 20


def _lacking(members: Iterable[Profile]) -> dict[str, str]:
    found = {}
    for fe in sorted((each for each in members if each.role == FE), key=lambda each: each.name, reverse=True):
        if stacking.CAPABILITY not in fe.capabilities:
            found[""] = f"{fe.name} makes no stacked devices and no queues"
        for kind in (each[3:] for each in fe.capabilities if each == stacking.lacking(each[3:])):
            found[kind] = f"{fe.name}'s kernel refuses it"
    return found


class Feed:
    """Owns the leader and its timer. After telling the leader anything, call `wake`."""

    def __init__(
        self,
        element: Element,
        devices: Devices,
        source: KernelSource,
        watch: Watch,
        traits: Traits,
        policy: Policy,
    ) -> None:
        self.source, self.watch = source, watch
        self.on_poll: Callable[[bool, bool], None] = lambda changed, thorough: None
        delivery = Delivery(Log(element.envelope.run), element.send, element.publish, traits)
        self.leader = Leader(source, devices.label(CE), delivery, policy, watch.logged)
        self.leader.on_changes = self._changed
        watch.on_settings, watch.read_soon = self.compare, self.read_soon
        source.has_old_fes = lambda: any(
            each.profile.role == FE and each.profile.lacks([sysctl.FEATURE])
            for each in element.members.values()
        )
        watch.lacking = lambda: _lacking(each.profile for each in element.members.values())
        self.overflows = 0
        self._loop, self._journal, self._devices = element.loop, element.journal, devices
        self._worker = Worker(self.leader.step)
        self._burst_until, self._last_batch = 0.0, 0
        self._overflowing = self._has_stopped = False

    def listen(self) -> None:
        for monitor in (self.source.monitor, *self.watch.monitors):
            self._loop.add_reader(monitor, self._read)

    def wake(self) -> None:
        self._worker.wake()

    def read_soon(self) -> None:
        """The source may have changes that its socket no longer shows."""
        self._loop.call_soon(self._read)

    def poll(self, *, thorough: bool = False) -> None:
        """Look for the changes that Linux does not announce.

        With many ports, only a `thorough` look sees all.
        """
        if changed := self.source.changed_quietly() | self.watch.poll(thorough=thorough):
            self.compare()
        self.on_poll(changed, thorough)
        self._read()

    def compare(self, *, urgent: bool = False) -> None:
        self.leader.compare(time.monotonic(), urgent=urgent)
        self.wake()

    def stop(self) -> None:
        """For good: the transport is closed."""
        self._has_stopped = True
        self._worker.stop()
        self._stop_listening()

    def _stop_listening(self) -> bool:
        removed = [self._loop.remove_reader(each) for each in (self.source.monitor, *self.watch.monitors)]
        return all(removed)

    def _read(self) -> None:
        """A lone change goes out at once. In a burst, a pause that grows with it makes batches larger."""
        if self._has_stopped:
            return
        now = time.monotonic()
        self._last_batch = 0
        more = self.leader.record(now)
        self._worker.wake(now + 2 * _MIN_PAUSE)  # not now: an FE on this machine may be waiting for the core
        in_burst = more or now < self._burst_until
        pause = 0.0 if more else min(_MIN_PAUSE + self._last_batch * _PAUSE_A_BYTE, _MAX_PAUSE)
        self._burst_until = now + pause + 4 * _MIN_PAUSE
        if in_burst and self._stop_listening():
            self._loop.call_later(pause, self._resume, more)

    def _resume(self, more: bool) -> None:
        self.listen()
        if more:
            self._read()

    def _changed(self, changes: Changes) -> None:
        self._last_batch = len(changes.requests)
        lost = bool(changes.effects & Effect.LOST)
        if lost and not self._overflowing:
            self.overflows += 1
            if self._journal.is_due("overflow"):
                text = (
                    f"the Netlink socket overflowed ({self.overflows} so far): comparing tables to repair it"
                )
                self._journal.warn("overflow", text)
        self._overflowing = lost and changes.more
        if self._journal.followed and changes.requests:
            self._tell_followers(codec.split(changes.requests))

    def _tell_followers(self, requests: list[bytes]) -> None:
        names, journal = self._devices.names(), self._journal
        for request in requests[:_MAX_DESCRIBED]:
            verb = "set" if codec.kind_of(request) == codec.class_of(request) else "removed"
            journal.note("change", f"{verb} {kinds.line(request, names)}", level=logging.DEBUG)
        if len(requests) > _MAX_DESCRIBED:
            journal.note("change", f"and {len(requests) - _MAX_DESCRIBED} more changes", level=logging.DEBUG)
