"""What belongs to this router, present or not.

Kept on disk, so that a restart forgets nothing that is lost.
"""

from dataclasses import dataclass, field

from forz import state
from forz.protocol.messages import Company
from forz.runtime.disk import Disk


@dataclass
class Entry:
    id: int
    name: str
    left: bool = False
    """It said BYE, so its absence is no fault."""


@dataclass
class _Stored:
    fes: list[Entry] = field(default_factory=list)
    company: Company = field(default_factory=Company)


_FILE = state.File("roster.json", _Stored, version=1)


class Roster:
    def __init__(self, disk: Disk) -> None:
        self._disk, stored = disk, disk.load(_FILE)
        self.entries = {entry.id: entry for entry in stored.fes}
        """The FEs."""
        self.company = stored.company
        self._save()

    def name(self, fe: int) -> str:
        return self.entries[fe].name if fe in self.entries else f"id {fe}"

    def find(self, name: str) -> Entry | None:
        return next((entry for entry in self.entries.values() if entry.name == name), None)

    def put(self, entry: Entry) -> None:
        if self.entries.get(entry.id) != entry:
            self.entries[entry.id] = entry
            self._save()

    def set_company(self, company: Company) -> None:
        if company != self.company:
            self.company = company
            self._save()

    def remove(self, fe: int) -> None:
        del self.entries[fe]
        self._save()

    def _save(self) -> None:
        self._disk.save(_FILE, _Stored(list(self.entries.values()), self.company))
