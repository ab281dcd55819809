"""Gives FRR each link's measured latency, as its IGP cost or its TE delay.

The lead decides, so that all the CEs' daemons are configured alike.
"""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass

from ce.frr.configuration import Configurations
from ce.frr.daemons import Daemons
from ce.services.base import Context, Service
from forz.errors import ForzError
from forz.protocol.declared import Declared, Latency
from forz.runtime.api import Command, Items
from forz.runtime.failures import Part

_EVERY, _PATIENCE, _LEAST_CHANGE_MS = 1.0, 10.0, 0.1
_COSTS = {
    "ospfd": ("ip ospf cost", 2**16 - 1),
    "ospf6d": ("ipv6 ospf6 cost", 2**16 - 1),
    "isisd": ("isis metric", 2**24 - 2),
}
_MAX_DELAY = 2**24 - 1
_PLAIN = re.compile(r"[\w.:-]+")


@dataclass
class Damped:
    """One link's latency in milliseconds. It changes once the measure has long been off one way."""

    value: float
    _since: float = 0.0
    _way: int = 0

    def follow(self, measured: float, now: float, settings: Latency) -> bool:
        is_off = abs(measured - self.value) > max(settings.threshold * self.value, _LEAST_CHANGE_MS)
        way = is_off * (1 if measured > self.value else -1)
        if way != self._way:
            self._way, self._since = way, now
        if not way or now < self._since + settings.damping:
            return False
        self.value, self._way = measured, 0
        return True


class LatencyService(Service):
    def __init__(
        self,
        context: Context,
        daemons: Daemons,
        configurations: Configurations,
        drained: Callable[[], Container[str]],
    ) -> None:
        """The links that are `drained` keep the highest cost."""
        self._drained = drained
        self._context, self._daemons, self._configurations = context, daemons, configurations
        self._settings, self._links = Latency(), dict[str, Damped]()
        self._given: dict[tuple[int, str], list[str]] = {}
        """By a daemon's process and a port, what it was last told."""
        self._problems: dict[str, str] = {}
        self._task: asyncio.Task[object] | None = None

    def configure(self, declared: Declared) -> None:
        if declared.latency != self._settings:
            self.close()
            self._settings, self._given, self._problems = declared.latency, {}, {}
            if self._settings.feed:
                self._task = self._context.failures.keep_running(
                    Part.FRR, "giving FRR the latency failed", self._run
                )

    def commands(self) -> dict[str, Command]:
        return {"damped-latency": self._decide}

    def warnings(self) -> list[str]:
        return list(self._problems.values())[:5]

    def close(self) -> None:
        if self._task:
            self._task.cancel()
        self._task = None

    async def _decide(self) -> Items:
        """A link that is not measured for now keeps its last."""
        with contextlib.suppress(ForzError):
            async for rows in self._context.reach.ask_all("links"):
                for port, measured in (
                    (e["port"], e["latency_ms"]) for e in rows if e["latency_ms"] is not None
                ):
                    if self._links.setdefault(port, Damped(measured)).follow(
                        measured, time.monotonic(), self._settings
                    ):
                        self._context.journal.note(
                            "latency", f"FRR is told that {port} takes {measured:.2f} ms", port
                        )
        yield [{"port": port, "latency_ms": each.value} for port, each in self._links.items()]

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY)
            with contextlib.suppress(ForzError, OSError, KeyError):  # the lead or a daemon is away for now
                async with asyncio.timeout(_PATIENCE):
                    await self._feed(
                        [row async for rows in self._context.reach.ask_lead("damped-latency") for row in rows]
                    )

    async def _feed(self, rows: list[dict[str, float | str]]) -> None:
        await self._configurations.read_all()
        for port, latency in ((str(row["port"]), float(row["latency_ms"])) for row in rows):
            if port in self._drained() and self._settings.feed != "te":
                continue
            lines = dict(self._lines(port, latency)) if _PLAIN.fullmatch(port) else {}
            self._problems.pop(port, None)
            if not lines:
                self._problems[port] = f"no daemon of FRR's takes the latency of {port}"
            for daemon, wanted in lines.items():
                vty = self._daemons.vtys[daemon]
                if self._given.get((vty.pid, port)) == wanted and self._shows(daemon, port, wanted[-1]):
                    continue
                start = "configure terminal" + " file-lock" * (daemon == "mgmtd")
                if said := (await vty.ask(start, f"interface {port}", *wanted, "end")).strip():
                    self._problems[port] = (
                        f"{daemon} refuses '{wanted[-1]}' on {port}: {said.splitlines()[0]}"
                    )
                else:
                    self._given[vty.pid, port] = wanted

    def _lines(self, port: str, latency: float) -> Iterator[tuple[str, list[str]]]:
        """For each daemon. FRR 10 configures zebra through mgmtd."""
        vtys, texts = self._daemons.vtys, self._configurations.texts
        if self._settings.feed == "te":
            lines = ["link-params", f"delay {min(max(round(1000 * latency), 1), _MAX_DELAY)}"]
            yield from [(each, lines) for each in ("mgmtd", "zebra") if each in vtys][:1]
            return
        cost = max(round(latency * self._settings.cost_per_ms), 1)
        for daemon, (command, most) in _COSTS.items():
            if "\nrouter " in texts.get(daemon, "") and (
                daemon != "isisd" or "router isis" in self._block(daemon, port)
            ):
                yield daemon, [f"{command} {min(cost, most)}"]

    def _block(self, daemon: str, port: str) -> str:
        found = re.search(
            rf"^interface {re.escape(port)}\n((?: .*\n)*)", self._configurations.texts.get(daemon, ""), re.M
        )
        return found[1] if found else ""

    def _shows(self, daemon: str, port: str, line: str) -> bool:
        """A daemon does not show a value that is its default, so that is given again and again."""
        return bool(re.search(rf"^ +{line}\b", self._block(daemon, port), re.M))
