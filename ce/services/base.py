"""The shape of a service on a CE, and the little that it may know of the daemon around it."""

from collections.abc import Awaitable, Callable, Container, Mapping
from dataclasses import dataclass
from typing import Protocol

from forz.linux.devices import Devices
from forz.protocol.declared import Declared
from forz.protocol.messages import News, Profile
from forz.protocol.services import Receipt
from forz.runtime.api import Command, Items
from forz.runtime.failures import Failures
from forz.runtime.journal import Journal
from forz.runtime.views import Row


class Reach(Protocol):
    """The other elements. Only the CE that leads can ask FEs, so the others go through it."""

    def profiles(self) -> dict[int, Profile]:
        """Of every member, and this CE's own."""

    def present(self) -> dict[int, int]:
        """The run of each FE whose daemon is there, by its id."""

    def ces(self) -> set[int]:
        """The ids of those that the router should have, as far as the lead knows. Empty on a standby."""

    def name(self, fe: int) -> str: ...

    async def ask_one(
        self, fe: int, command: str, arguments: Mapping[str, object], seconds: float = 3.0
    ) -> list[Row]:
        """Raises ForzError with the FE's reason, or with `queries.NO_ANSWER`."""

    def ask_all(self, command: str, **arguments: object) -> Items:
        """The rows of all the FEs, and then a ForzError if one is left out."""

    def ask_lead(self, command: str, /, **arguments: object) -> Items: ...


@dataclass(frozen=True)
class Context:
    id: int
    devices: Devices
    """The router namespace's, to read."""
    journal: Journal
    failures: Failures
    reach: Reach
    placed: Callable[[], Awaitable[None]]
    """Waits until every FE that is present has taken its part as it is now, or raises ForzError."""
    changes: Callable[[], int]
    """A number that grows whenever the router's tables may have changed."""
    by_the_ce: Callable[[], Container[int]]
    """The links whose frames no FE takes up their stack."""


class Service:
    """Something that is declared on the CEs and runs on FEs. A hook does nothing unless it is overridden."""

    def configure(self, declared: Declared) -> None:
        """At the start, and whenever the router file has changed."""

    def refresh(self) -> None:
        """Each second, and before `assign`: ports or routes may have changed."""

    def assign(self, fe: int, part: Declared) -> Declared:
        """An FE's part, with this service's share of it filled in. It is sent whenever it differs."""
        return part

    def taken(self, receipt: Receipt) -> None:
        """An FE has taken its part."""

    def hear(self, news: News) -> None:
        """From an FE, on any topic. May raise `Rejected`."""

    def commands(self) -> dict[str, Command]:
        """They run on the lead, whichever CE is asked."""
        return {}

    def warnings(self) -> list[str]:
        return []

    def close(self) -> None:
        """The daemon stops. What runs on the FEs goes on."""
