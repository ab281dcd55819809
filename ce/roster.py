"""The FEs that belong to this router, present or not. Kept on disk, so a restart forgets no lost FE."""

from dataclasses import dataclass, field
from pathlib import Path

from forz import state


@dataclass
class Entry:
    id: int
    name: str
    left: bool = False
    """It said BYE, so its absence is no fault."""


@dataclass
class _Stored:
    fes: list[Entry] = field(default_factory=list)


_FILE = state.File("roster.json", _Stored, version=1)


class Roster:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.entries = {entry.id: entry for entry in _FILE.load(directory).fes}
        self._save()

    def name(self, fe: int) -> str:
        return self.entries[fe].name if fe in self.entries else f"id {fe}"

    def find(self, name: str) -> Entry | None:
        return next((entry for entry in self.entries.values() if entry.name == name), None)

    def put(self, entry: Entry) -> None:
        if self.entries.get(entry.id) != entry:
            self.entries[entry.id] = entry
            self._save()

    def remove(self, fe: int) -> None:
        del self.entries[fe]
        self._save()

    def _save(self) -> None:
        _FILE.save(self._directory, _Stored(list(self.entries.values())))
