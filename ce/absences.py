"""The CEs and the routing protocols that this router has had, and has no more.

Each is missed until it is back, or until the operator forgets it. A CE that says BYE is not missed, but
what it ran is. The lead's list counts, so that `forz forget` has to be given only once.
"""

import time

from ce.roster import Roster
from forz.errors import ForzError
from forz.protocol.association import Joined, Left, Lost
from forz.protocol.messages import CE, PROCESS, Company
from forz.protocol.steering import SERVICES
from forz.runtime.element import Element


class Absences:
    def __init__(self, element: Element, roster: Roster) -> None:
        self._element, self._roster = element, roster
        self._started = time.monotonic()
        self._last_run: dict[str, float] = {}
        self._told: set[str] = set()

    @property
    def company(self) -> Company:
        return self._roster.company

    def update(self, company: Company | None = None) -> None:
        """Each second, and with what the lead has told."""
        company, present = company or self.company, self._present()
        self._last_run |= dict.fromkeys(present.services, time.monotonic())
        ces = {name: n for name, n in company.ces.items() if n not in self._element.profiles()} | present.ces
        self._roster.set_company(Company(ces, sorted({*company.services, *present.services})))
        before, self._told = self._told, set(self.warnings())
        for text in sorted(self._told - before):
            self._element.journal.warn("lost", text)

    def membership(self, event: Joined | Left | Lost) -> None:
        if isinstance(event, Left) and not event.grace:
            self._drop(event.member.profile.name)
        self.update()

    def ces(self) -> list[tuple[int, str, str]]:
        """The id, the name and the state of each that is absent."""
        is_early = time.monotonic() - self._started < self._element.options.dead_interval
        present = self._element.profiles()
        absent = sorted((n, name) for name, n in self.company.ces.items() if n not in present)
        return [(n, name, "expected" if is_early else "lost") for n, name in absent]

    def services(self) -> list[str]:
        """One that only restarts gets a dead interval."""
        since, running = time.monotonic() - self._element.options.dead_interval, self._present().services
        absent = (name for name in self.company.services if name not in running)
        return [name for name in absent if self._last_run.get(name, self._started) < since]

    def warnings(self) -> list[str]:
        return [
            f"no CE runs {name} any more. If that is meant: forz forget {name}" for name in self.services()
        ]

    def names(self) -> list[str]:
        return [*self.company.ces, *self.company.services]

    def forget(self, name: str) -> None:
        present = self._present()
        if name in present.ces or (name in present.services and name not in self.company.ces):
            raise ForzError(
                f"{name} is still {'a member' if name in present.ces else 'running'}. Stop it first."
            )
        if name in self.names():
            self._drop(name)
            self._element.journal.note("forgotten", f"{name} is no longer missed", name)

    def _drop(self, name: str) -> None:
        ces = {each: n for each, n in self.company.ces.items() if each != name}
        services = [each for each in self.company.services if each != name or name in self.company.ces]
        self._roster.set_company(Company(ces, services))

    def _present(self) -> Company:
        ces = {n: each for n, each in self._element.profiles().items() if each.role == CE}
        running = {s.name for each in ces.values() for s in each.services if s.kind == PROCESS}
        return Company({each.name: n for n, each in ces.items()}, sorted(running & SERVICES.keys()))
