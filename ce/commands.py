"""What the `forz` command can ask of a CE."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from forz import naming
from forz.errors import ForzError
from forz.protocol.messages import CE, FE, MAX_SECONDS, Outcome
from forz.runtime import api, views
from forz.runtime.api import Command, Items
from forz.runtime.views import Row
from forz.text import suggest

if TYPE_CHECKING:
    from ce.role import ControlElement


class Commands:
    def __init__(self, ce: "ControlElement") -> None:
        self._ce, self._leader, self._element = ce, ce.leader, ce.element
        self._started = time.monotonic()

    def table(self) -> dict[str, Command]:
        return {
            "ports": self._ports,
            "routes": self._routes,
            "set-port": self._set_port,
            "set-address": self._set_address,
            "set-route": self._set_route,
            **{name: self.on_the_lead(name) for name in self._of_the_lead()},
        }

    def asked(self, name: str, arguments: dict[str, Any]) -> Items:
        """By another element."""
        if not self._ce.is_lead:
            raise ForzError(f"{self._element.options.name} no longer leads. Try again.")
        return api.start(self._of_the_lead(), name, arguments)

    def _of_the_lead(self) -> dict[str, Command]:
        """Only the CE that the FEs follow can answer these."""
        return {
            "neighbors": self._neighbors,
            "trace": self._trace,
            "verify": self._verify,
            "wait": self._wait,
            "end-hold": self._end_hold,
            "forget": self._forget,
            "traffic": self._traffic,
            **self._ce.duties.commands(),
        }

    def on_the_lead(self, name: str) -> Command:
        async def run(**arguments: Any) -> Items:
            items, team = api.start(self._of_the_lead(), name, arguments), self._ce.team
            if self._ce.is_lead or team is None:
                async with contextlib.aclosing(items):
                    async for batch in items:
                        yield batch
                return
            lead, seconds = self._element.datapath.rules.lead, min(arguments.get("timeout", 120), MAX_SECONDS)
            deadline = time.monotonic() + seconds
            if name == "end-hold":
                team.end_hold()

            def leads(ce: int) -> bool:
                return ce == self._element.datapath.rules.lead

            while name in ("wait", "verify") and time.monotonic() < deadline:
                if not leads(lead) or (not self._leader.record(time.monotonic()) and team.is_passed_on(lead)):
                    break
                await asyncio.sleep(0.005)
            else:
                if name in ("wait", "verify"):
                    raise ForzError(f"{self._ce.names[lead]}, which leads, has not taken this CE's routes.")
            answer = (await self._ce.queries.ask([lead], name, arguments, seconds + 5, leads))[lead]
            if answer.error and not leads(lead):
                async for batch in run(**arguments):
                    yield batch
                return
            yield answer.rows
            if answer.error:
                raise ForzError(f"{self._ce.names[lead]}, which leads, says: {answer.error}")

        return run

    def status(self) -> dict[str, Any]:
        team, profiles = self._ce.team, self._element.profiles()
        if self._ce.is_lead or team is None:
            fes = [self.fe_row(fe) for fe in sorted(self._ce.roster.entries)]
        else:
            fes = [
                views.element_row(each.id, each.name, FE, "expected", None) | each.row for each in team.rolls
            ]
        others = [n for n, each in sorted(self._element.members.items()) if each.profile.role == CE]
        ces = [
            self._ce_row(ce) for ce in (self._element.options.id, *others, *(team.absent() if team else ()))
        ]
        ces[0] |= {"routes": self._leader.routes, "warnings": self._ce.warnings()}
        return {
            "transport": self._element.association.profile.transport,
            "lead": profiles[self._element.datapath.rules.lead or self._element.options.id].name,
            "in_sync": {row["state"] for row in fes} - {"left"} == {"in_sync"},
            "elements": [*ces, *fes],
            "detours": self._detours(),
            "counters": {
                "netlink_overflows": self._ce.overflows,
                "comparisons": self._leader.number,
                "resent_entries": self._leader.delivery.resent,
            },
        }

    def _detours(self) -> list[Row]:
        return views.detours(self._element.datapath.rules.detours, self._ce.devices)

    def _ce_row(self, ce: int) -> Row:
        profile = self._element.profiles().get(ce)
        if profile is None:
            state, name = "lost", self._ce.names.get(ce, f"id {ce}")
        else:
            leads, name = ce == self._element.datapath.rules.lead, profile.name
            state = "active" if leads else "syncing" if profile.fresh else "standby"
        return views.element_row(ce, name, CE, state, profile) | (
            self._ce.team.facts(ce) if self._ce.team else {}
        )

    async def _installed(self, timeout: float) -> Items:
        async for batch in self.on_the_lead("wait")(timeout=timeout):
            for result in batch:
                if not result["installed"]:
                    reasons = [
                        f"{fe['name']} is {fe['state'].replace('_', ' ')}"
                        + "".join(f" ({each['object']}: {each['problem']})" for each in fe["errors"][:1])
                        for fe in result["behind"]
                    ]
                    raise ForzError(f"it is set on the CE, but {'; '.join(reasons) or 'there is no FE'}.")
        yield []

    def _set_port(self, port: str, up: bool, timeout: float = 30.0) -> Items:
        self._ce.configurator.port(port, up)
        return self._installed(timeout)

    def _set_address(self, port: str, address: str, remove: bool = False, timeout: float = 30.0) -> Items:
        self._ce.configurator.address(port, address, remove)
        return self._installed(timeout)

    def _set_route(
        self, prefix: str, via: str = "", port: str = "", metric: int = 0, table: int = 254,
        remove: bool = False, timeout: float = 30.0,
    ) -> Items:  # fmt: skip
        self._ce.configurator.route(prefix, via.split(), port, metric, table, remove)
        return self._installed(timeout)

    def _absence(self, fe: int) -> str:
        if fe in self._element.members:
            return "upgrading"
        if self._ce.roster.entries[fe].left:
            return "left"
        return (
            "expected" if time.monotonic() - self._started < self._element.options.dead_interval else "lost"
        )

    def fe_row(self, fe: int) -> Row:
        member, cursor = self._element.members.get(fe), self._leader.cursors.get(fe)
        name, profile = self._ce.roster.name(fe), member.profile if member else None
        if cursor is None:
            return views.element_row(fe, name, FE, self._absence(fe), profile)
        outcome, log = cursor.report.outcome, self._leader.log
        waiting = log.changes_after(cursor.installed) if cursor.start else 0
        caught_up = bool(cursor.start) and not cursor.ack.doubt and not waiting
        return views.element_row(fe, name, FE, views.fe_state(outcome, caught_up), profile) | {
            "routes": cursor.ack.routes if outcome.number else None,
            "lag": waiting,
            "lag_seconds": round(log.age_after(cursor.installed, time.monotonic()), 3) if waiting else 0.0,
            "warnings": cursor.report.warnings + self._ce.problems.get(fe, []),
            **views.outcome_fields(outcome),
        }

    async def _ports(self) -> Items:
        addresses = self._ce.devices.addresses()
        rolls = self._ce.team.rolls if self._ce.team and not self._ce.is_lead else self._ce.rolls()
        present = {port.index for roll in rolls for port in roll.ports if port.present}
        vifs = sorted(
            (each for each in self._ce.devices.all() if naming.is_port(each.index)), key=lambda v: v.index
        )
        yield [views.port_row(vif, addresses.get(vif.index, []), vif.index in present) for vif in vifs]

    def _routes(self, address: str = "") -> Items:
        return views.route_rows(self._ce.source, address)

    async def _neighbors(self) -> Items:
        """Each FE knows those behind its own ports."""
        answers = await self._ce.queries.ask(self._leader.cursors, "neighbors", {})
        yield [row for answer in answers.values() for row in answer.rows]
        for fe, answer in answers.items():
            if answer.error:
                raise ForzError(f"the neighbours of {self._ce.roster.name(fe)} are unknown: {answer.error}.")

    async def _traffic(self) -> Items:
        """As counted on the real ports. An FE that does not answer is left out."""
        answers = await self._ce.queries.ask(self._leader.cursors, "traffic", {})
        yield [row for answer in answers.values() for row in answer.rows]

    async def _trace(self, address: str, source: str = "", port: str = "") -> Items:
        for each in filter(None, (address, source)):
            views.parse_address(each)
        arguments = {"address": address, "source": source, "port": port}
        answers = await self._ce.queries.ask(self._leader.cursors, "trace", arguments)
        errors = {answer.error for answer in answers.values()}
        if not answers or (len(errors) == 1 and "" not in errors):
            raise ForzError(f"no FE can trace this: {errors.pop() if errors else 'none is present.'}")
        for fe, answer in answers.items():
            yield answer.rows or [
                {"fe": self._ce.roster.name(fe), "action": "unknown", "reason": answer.error}
            ]

    async def _verify(self, timeout: float = 120.0) -> Items:
        """Only a comparison that begins after this call counts."""
        after = self._leader.number
        outcomes: dict[int, Outcome] = {}

        def answered(fe: int) -> bool:
            cursor = self._leader.cursors[fe]
            if cursor.report.outcome.number > after and not cursor.report.outcome.unsure:
                outcomes.setdefault(fe, cursor.report.outcome)
            elif self._leader.is_current(fe):  # it took part in one already under way
                self._compare_now()
            return fe in outcomes

        self._compare_now()
        await self._until(answered, timeout)
        rows = [self._verdict(fe, outcomes.get(fe)) for fe in sorted(self._ce.roster.entries)]
        agree = {row["verdict"] for row in rows} <= {"agrees", "left"}
        yield [{"agree": agree, "routes": self._leader.routes, "fes": rows, "detours": self._detours()}]

    def _compare_now(self) -> None:
        self._leader.compare(time.monotonic(), urgent=True)
        self._ce.worker.wake()

    def _verdict(self, fe: int, outcome: Outcome | None) -> Row:
        if outcome:
            verdict = "differs" if outcome.different or outcome.refused else "agrees"
        else:
            verdict = "no_answer" if fe in self._leader.cursors else self._absence(fe)
        found = outcome or Outcome()
        return {
            "name": self._ce.roster.name(fe),
            "verdict": verdict,
            "different": found.different,
            "differences": list(map(vars, found.differences)),
            "changing": found.changing,
            **views.outcome_fields(found),
        }

    async def _wait(self, timeout: float = 60.0) -> Items:
        while self._leader.record(time.monotonic()):
            await asyncio.sleep(0)
        self._ce.worker.wake()
        head, done = self._leader.log.head, set()

        def installed(fe: int) -> bool:
            if self._leader.cursors[fe].installed >= head and self._leader.is_current(fe):
                done.add(fe)
            return fe in done

        await self._until(installed, timeout, expect_some=True)
        rows = {fe: self.fe_row(fe) for fe in sorted(self._ce.roster.entries)}
        behind = [
            row for fe, row in rows.items() if row["refused"] or (fe not in done and row["state"] != "left")
        ]
        yield [{"installed": bool(done) and not behind, "behind": behind}]

    async def _until(
        self, reached: Callable[[int], bool], timeout: float, *, expect_some: bool = False
    ) -> None:
        """Until every FE that is present has `reached` it. With `expect_some`, absent ones get time too."""
        deadline = time.monotonic() + timeout
        awaited = ("expected", "upgrading", "lost") if expect_some else ("expected",)
        while time.monotonic() < deadline:
            pending = [fe for fe in self._leader.cursors if not reached(fe)]
            absent = [self._absence(fe) for fe in self._ce.roster.entries if fe not in self._leader.cursors]
            if not pending and not set(absent) & set(awaited) and (self._leader.cursors or not expect_some):
                return
            self._ce.progress.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ce.progress.wait(), min(0.2, deadline - time.monotonic()))

    async def _end_hold(self) -> Items:
        released = self._leader.end_hold(time.monotonic())
        self._ce.worker.wake()
        ces = self._ce.team.end_hold() if self._ce.team else []
        names = [
            self._ce.names.get(
                ce, self._element.options.name if ce == self._element.options.id else f"id {ce}"
            )
            for ce in ces
        ]
        yield [{"released": [*map(self._ce.roster.name, released), *names]}]

    async def _forget(self, name: str) -> Items:
        if self._ce.roster.find(name) is None:
            known = (each.name for each in self._ce.roster.entries.values())
            raise ForzError(f"this router has no FE {name}. {suggest(name, known)}")
        self._ce.forget_named([name])
        yield [{"forgotten": name}]
