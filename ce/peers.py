"""This CE's place among the others: whether it leads, and how it asks the lead or the FEs."""

import asyncio
import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ce.feed import Feed
from ce.fes import Fes
from forz.errors import ForzError
from forz.protocol.envelope import Type
from forz.protocol.messages import CE, MAX_SECONDS, Answer, Profile
from forz.runtime import api
from forz.runtime.api import Command, Items
from forz.runtime.element import Element
from forz.runtime.queries import Queries
from forz.runtime.views import Row

if TYPE_CHECKING:
    from ce.team.team import Team

_NEED_OUR_ROUTES = ("wait", "verify")


class Peers:
    """It is the services' `Reach`."""

    def __init__(self, element: Element, feed: Feed, fes: Fes) -> None:
        self.team: Team | None = None
        """Once there is another CE, or sharded BGP."""
        self.names: dict[int, str] = {}
        """Of the other CEs, by id."""
        self.lead_commands: dict[str, Command] = {}
        """Those that only the CE that the FEs follow can answer."""
        self.queries = Queries(self._send, self._offered, element.failures.of_command)
        self._element, self._feed, self._fes = element, feed, fes

    @property
    def is_lead(self) -> bool:
        return self._element.lead in (0, self._element.options.id)

    def profiles(self) -> dict[int, Profile]:
        return self._element.profiles()

    def present(self) -> dict[int, int]:
        members, following = self._element.members, self._feed.leader.cursors
        return {fe: members[fe].run for fe in following}

    def ces(self) -> set[int]:
        present = {n for n, each in self.profiles().items() if each.role == CE}
        return present | set(self._fes.absences.company.ces.values()) if self.is_lead else set()

    def name(self, fe: int) -> str:
        return self._fes.roster.name(fe)

    async def ask_one(
        self, fe: int, command: str, arguments: Mapping[str, object], seconds: float = 3.0
    ) -> list[Row]:
        answer = (await self.queries.ask([fe], command, arguments, seconds))[fe]
        if answer.error:
            raise ForzError(answer.error)
        return answer.rows

    async def ask_each(self, command: str, **arguments: object) -> dict[int, Answer]:
        return await self.queries.ask(self._feed.leader.cursors, command, arguments)

    async def ask_everyone(self, command: str) -> dict[int, Answer]:
        """The FEs, and the other CEs."""
        return await self.queries.ask(
            [*self._feed.leader.cursors, *self.names.keys() & self.profiles()], command, {}
        )

    async def ask_all(self, command: str, **arguments: object) -> Items:
        answers = await self.ask_each(command, **arguments)
        yield [row for answer in answers.values() for row in answer.rows]
        for fe, answer in answers.items():
            if answer.error:
                raise ForzError(f"{self.name(fe)} is left out: {answer.error}")

    def ask_lead(self, command: str, /, **arguments: object) -> Items:
        return self.on_the_lead(command)(**arguments)

    def on_the_lead(self, name: str) -> Command:
        """One of `lead_commands`, as any CE offers it."""

        async def run(**arguments: Any) -> Items:
            items = api.start(self.lead_commands, name, arguments)  # which checks the arguments here
            async with contextlib.aclosing(
                items if self.is_lead else self._forward(name, arguments)
            ) as batches:
                async for batch in batches:
                    yield batch

        return run

    async def _forward(self, name: str, arguments: dict[str, Any]) -> Items:
        assert self.team
        lead, seconds = self._element.lead, min(arguments.get("timeout", 120), MAX_SECONDS)
        if name == "end-hold":
            self.team.end_hold()
        if name in _NEED_OUR_ROUTES:
            await self._pass_on_routes(self.team, lead, time.monotonic() + seconds)
        answers = await self.queries.ask(
            [lead], name, arguments, seconds + 5, lambda ce: ce == self._element.lead
        )
        if answers[lead].error and lead != self._element.lead:
            async for batch in self.ask_lead(name, **arguments):
                yield batch
            return
        yield answers[lead].rows
        if answers[lead].error:
            raise ForzError(f"{self.names[lead]}, which leads, says: {answers[lead].error}")

    async def _pass_on_routes(self, team: "Team", lead: int, deadline: float) -> None:
        self._feed.poll(thorough=True)
        while time.monotonic() < deadline:
            if lead != self._element.lead:
                return
            if not self._feed.leader.record(time.monotonic()) and team.is_passed_on(lead):
                return
            await asyncio.sleep(0.005)
        raise ForzError(f"{self.names[lead]}, which leads, has not taken this CE's routes.")

    def _offered(self) -> dict[str, Command]:
        def refuse(**arguments: Any) -> Items:
            raise ForzError(f"{self._element.options.name} no longer leads. Try again.")

        found = self.lead_commands if self.is_lead else dict.fromkeys(self.lead_commands, refuse)
        return found | self._element.commands() | (self.team.commands() if self.team else {})

    def _send(self, peers: Sequence[int], kind: Type, data: bytes) -> None:
        self._element.send([peer for peer in peers if peer not in self.names], kind, data)
        if self.team:
            self.team.send([peer for peer in peers if peer in self.names], kind, data)
