"""The BGP processes on the CEs, what they report, and their shares. All the peers use one pool."""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from fe.bgp.shares import Shares
from forz.linux.namespace import Namespace
from forz.protocol.neighbors import Neighbor, Report

_IN_TRANSIT, _TO_BE_TOLD = 0.1, 2.0


@dataclass
class Process:
    name: str
    stack: Namespace
    """Where the peers' addresses are local, and packets go to this process."""
    refusal: str = ""


@dataclass(frozen=True)
class Heard:
    report: Report
    taken: float
    """What it says was so at this time, or later."""
    neighbors: dict[str, Neighbor] = field(default_factory=dict)


class Pool:
    def __init__(self, shares: Shares) -> None:
        self.shares = shares
        self.processes: dict[int, Process] = {}
        """Those that are there, and do not hang."""
        self.first = 0
        """The one that serves whatever cannot be shared."""
        self.settled = False
        """Whether every process has had the time to install what it was last given."""
        self.moved, self.busy_at = 0, 0.0
        self.yielding: set[int] = set()
        """Those that are gaining or losing a share. Each peer's paths reach them at a pace of its own."""
        self._told_by: dict[int, float] = {}
        self._registered: dict[int, Process] = {}
        self._heard: dict[int, Heard] = {}

    def set_processes(self, processes: Mapping[int, Process]) -> None:
        self._heard = {n: e for n, e in self._heard.items() if n in processes or n not in self._registered}
        self._registered = dict(processes)
        self._sort()

    def hear(self, report: Report) -> None:
        taken = time.monotonic() - report.age - _IN_TRANSIT
        self._heard[report.process] = Heard(report, taken, {e.settings.address: e for e in report.neighbors})
        self._sort()
        if report.process in self._told_by:
            self._told_by[report.process] = min(self._told_by[report.process], time.monotonic() + _IN_TRANSIT)

    def set_yielding(self, processes: Collection[int]) -> None:
        """Each hears of it in the answer to its next report."""
        by = time.monotonic() + _TO_BE_TOLD
        self.yielding = set(processes)
        self._told_by = {n: self._told_by.get(n, by) for n in self.yielding & self._heard.keys()}

    def is_prepared(self, process: int) -> bool:
        """Whether a share may begin to move to it, or from it."""
        return time.monotonic() >= self._told_by.get(process, 0.0)

    def reports(self) -> dict[int, Heard]:
        """Of the processes that can be asked, in order."""
        return {
            n: each for n in sorted(self.processes) if (each := self._heard.get(n)) and each.report.is_known
        }

    def heard_from(self) -> set[int]:
        return set(self._heard)

    def heard_since(self) -> float:
        return min((each.taken for each in self.reports().values()), default=math.inf)

    def holds_back(self, process: int) -> bool:
        return process in self._heard and self._heard[process].report.is_out

    def is_out(self, process: int) -> bool:
        is_hung = process in self._registered and process not in self.processes
        has_no_share = bool(self.shares.alive) and process not in self.shares.alive
        return (is_hung or has_no_share) and bool(self.processes.keys() - {process})

    def undivided(self) -> list[str]:
        return list(dict.fromkeys(why for each in self.reports().values() for why in each.report.undivided))

    def unsettle(self, routes: int) -> None:
        self.settled, self.moved, self.busy_at = False, max(self.moved, routes), time.monotonic()

    def _sort(self) -> None:
        """The first stays so while it lives, since its own sessions would end with a change."""
        hung = {n for n, each in self._heard.items() if each.report.is_hung}
        self.processes = {n: each for n, each in self._registered.items() if n not in hung}
        serving = {n for n, each in self.reports().items() if each.report.has_own_sessions}
        is_chosen = all(each.report.is_modern for each in self._heard.values())  # else the lowest gets those
        self.first = min(
            self.processes, key=lambda n: (is_chosen and (n not in serving, n != self.first), n), default=0
        )
