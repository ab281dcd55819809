"""When an element stops admitting those that cannot encrypt, and so cannot be talked back down.

The lead CE decides, once every element that it knows of has been seen to encrypt. The others follow it. The
decision is stored, and only the operator takes it back: with the flag here, or on any CE.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from msgspec import UNSET, UnsetType

from forz import state
from forz.protocol.envelope import CIPHER
from forz.protocol.messages import CE, OPTIONAL, REQUIRED, Profile
from forz.runtime.disk import Disk
from forz.runtime.journal import Journal
from forz.runtime.options import Options

PARTIAL, ON = "partial", "on"
CANNOT = "its version of Forz cannot encrypt, so what it is sent is in clear text. Upgrade it"
_GATHERING = 5.0
"""Elements that are started together get this long to join."""


@dataclass
class _Stored:
    required: bool = False


FILE = state.File("encryption.json", _Stored, version=1)


def refusal(name: str) -> str:
    return (
        f"{name} is refused, because its version of Forz cannot encrypt and this router requires that. "
        "Upgrade it, or set allow_plaintext"
    )


class Secrecy:
    def __init__(self, options: Options, disk: Disk, journal: Journal) -> None:
        self.is_allowed = options.allow_plaintext
        self._disk, self._journal = disk, journal
        self._patience = max(_GATHERING, 3 * options.hello_interval)
        self._is_required = disk.load(FILE).required
        self._gathered = math.inf
        self._able = {options.name: True}

    @property
    def stance(self) -> str | UnsetType:
        """For HELLO."""
        return OPTIONAL if self.is_allowed else REQUIRED if self._is_required else UNSET

    def state(self, members: Collection[Profile]) -> str:
        """For status."""
        if any(each.lacks([CIPHER]) for each in members):
            return PARTIAL
        return REQUIRED if self.stance == REQUIRED else ON

    def update(
        self, members: Collection[Profile], known: Callable[[], Collection[str]] | None, now: float
    ) -> None:
        """On the lead CE, `known` names every element of the router, present or not."""
        of_ces = {each.encryption for each in members if each.role == CE}
        if self.is_allowed or OPTIONAL in of_ces:
            self._set(False, "elements that cannot encrypt may join again, as the operator has allowed")
        elif not self._is_required:
            self._able |= {each.name: not each.lacks([CIPHER]) for each in members}
            self._gathered = min(self._gathered, now + self._patience if members else math.inf)
            if self.state(members) == ON and (
                REQUIRED in of_ces or (known and now >= self._gathered and all(map(self._able.get, known())))
            ):
                self._set(True, "every element encrypts, so from now on none may join that cannot")

    def _set(self, required: bool, news: str) -> None:
        if required != self._is_required:
            self._is_required = required
            self._disk.save(FILE, _Stored(required))
            self._journal.note("encryption", news)
