"""Tells each FE its part of what is declared, and again after each change or restart.

Only the lead does so. An FE that has not taken its part is asked again, ever more slowly, and `forz status`
says why it has not.
"""

import asyncio
import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ce.services.base import Reach, Service
from forz.errors import ForzError, Rejected
from forz.protocol import declared, services
from forz.protocol.declared import Declared
from forz.protocol.services import Receipt
from forz.runtime.failures import Failures, Part
from forz.runtime.queries import NO_ANSWER

_PATIENCE, _FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 1.0, 30.0
_Wanted = tuple[int, Declared]
"""An FE's run, and its part."""


@dataclass
class _Setback:
    wanted: _Wanted
    reason: str
    attempts: int
    again_at: float


class Placement:
    """Owns the record of what each FE has taken. At most one part is on its way to an FE at a time."""

    def __init__(self, reach: Reach, failures: Failures, ready: Callable[[], list[int] | None]) -> None:
        """`ready` lists the FEs that have reported their ports, or is None while this CE does not lead."""
        self.services: Sequence[Service] = ()
        self._reach, self._failures, self._ready = reach, failures, ready
        self._taken: dict[int, _Wanted] = {}
        self._setbacks: dict[int, _Setback] = {}
        self._telling: dict[int, asyncio.Task[None]] = {}

    def pass_on(self) -> None:
        ready, runs = self._ready(), self._reach.present()
        for service in self.services:
            service.refresh()
        if ready is None:
            self._taken, self._setbacks = {}, {}
            return
        self._setbacks = {
            fe: each for fe, each in self._setbacks.items() if each.wanted == self._wanted(fe, runs)
        }
        for fe in ready:
            resting = fe in self._setbacks and time.monotonic() < self._setbacks[fe].again_at
            if (
                fe not in self._telling
                and not resting
                and self._taken.get(fe) != (wanted := self._wanted(fe, runs))
            ):
                self._telling[fe] = asyncio.create_task(self._tell(fe, wanted))

    async def placed(self) -> None:
        """Until every FE that is present has this CE's declarations, and this CE has their receipts."""
        deadline = time.monotonic() + _PATIENCE
        self._setbacks = {}
        self.pass_on()
        while True:
            runs = self._reach.present()
            late = [fe for fe in runs if self._taken.get(fe) != self._wanted(fe, runs)]
            if runs and not late:
                return
            for fe in late:
                if fe in self._setbacks and self._setbacks[fe].reason != NO_ANSWER:
                    raise ForzError(f"{self._describe(fe)}.")
            if time.monotonic() > deadline:
                names = ", ".join(map(self._reach.name, late)) or "there is none"
                raise ForzError(f"not every FE has taken the declarations ({names}).")
            await asyncio.sleep(0.01)

    def warnings(self) -> list[str]:
        """One silence is normal, while an FE changes its lead."""
        lasting = (fe for fe, each in self._setbacks.items() if each.reason != NO_ANSWER or each.attempts > 1)
        return list(map(self._describe, lasting))

    def _describe(self, fe: int) -> str:
        reason = self._setbacks[fe].reason.removesuffix(".")
        return f"{self._reach.name(fe)} has not taken its part of the declarations: {reason}"

    def _wanted(self, fe: int, runs: dict[int, int]) -> _Wanted:
        if fe not in runs:
            return 0, Declared()
        return runs[fe], functools.reduce(lambda part, each: each.assign(fe, part), self.services, Declared())

    async def _tell(self, fe: int, wanted: _Wanted) -> None:
        self._taken.pop(fe, None)  # if this fails, the FE may have taken it all the same
        try:
            rows = await self._reach.ask_one(fe, "duties", {"text": declared.dump(wanted[1])})
            for receipt in services.from_rows(Receipt, rows):
                for service in self.services:
                    service.taken(receipt)
            self._taken[fe] = wanted
            self._setbacks.pop(fe, None)
        except (ForzError, Rejected) as error:
            self._set_back(fe, wanted, str(error))
        finally:
            del self._telling[fe]
        asyncio.get_running_loop().call_soon(self.pass_on)

    def _set_back(self, fe: int, wanted: _Wanted, reason: str) -> None:
        attempts = self._setbacks[fe].attempts + 1 if fe in self._setbacks else 1
        pause = 0 if reason == NO_ANSWER else min(_FIRST_PAUSE * 2 ** min(attempts - 1, 8), _LONGEST_PAUSE)
        self._setbacks[fe] = _Setback(wanted, reason, attempts, time.monotonic() + pause)
        if reason != NO_ANSWER:
            self._failures.add(Part.PLACEMENT, self._describe(fe), lasting=False)
