"""Keeps some edits in FRR's running configuration, and puts back what they replaced once they end.

What to put back is stored before FRR is told, so no restart loses the operator's own lines.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ce.frr.configuration import Configurations
from ce.frr.daemons import Daemons
from ce.services.drain import edits
from ce.services.drain.edits import Edit
from forz import state
from forz.runtime.disk import Disk


@dataclass(frozen=True)
class _Made:
    edit: Edit
    replaced: list[str]


@dataclass(frozen=True)
class _Stored:
    made: dict[str, _Made] = field(default_factory=dict)


_FILE = state.File("overrides.json", _Stored, version=1)


class Overrides:
    def __init__(self, disk: Disk, daemons: Daemons, configurations: Configurations) -> None:
        self.problems: list[str] = []
        self._disk, self._daemons, self._configurations = disk, daemons, configurations
        self._made = disk.load(_FILE).made

    def __bool__(self) -> bool:
        return bool(self._made)

    async def keep(self, wanted: Iterable[Edit]) -> None:
        """The configurations must be fresh. Raises OSError or KeyError if a daemon goes meanwhile."""
        texts, keys, problems = self._configurations.texts, {each.key: each for each in wanted}, []
        missing = [each for each in keys.values() if each.line not in each.present(texts[each.daemon])]
        for edit in missing:
            present, earlier = edit.present(texts[edit.daemon]), self._made.get(edit.key)
            self._made[edit.key] = _Made(
                edit, earlier.replaced if earlier and earlier.edit.line in present else present
            )
        self._disk.save(_FILE, _Stored(self._made))
        for edit in missing:
            problems += await self._tell(edit.daemon, *edit.before, *edit.context, edit.line)
        ended = {
            key: each for key, each in self._made.items() if key not in keys and each.edit.daemon in texts
        }
        for key, made in ended.items():
            edit = made.edit
            if edit.line in edit.present(texts[edit.daemon]):  # or else the operator has changed it since
                problems += await self._tell(edit.daemon, *edit.context, *edit.undoing(made.replaced))
            del self._made[key]
        for daemon in {each.daemon for each in missing} | {each.edit.daemon for each in ended.values()}:
            for name in edits.unused_wrappers(await self._configurations.read(daemon, now=True)):
                await self._tell(daemon, f"no route-map {name}")
        self.problems = problems
        if self._made:
            self._disk.save(_FILE, _Stored(self._made))
        else:
            self._disk.remove(_FILE)

    async def _tell(self, daemon: str, *lines: str) -> list[str]:
        said = (await self._daemons.vtys[daemon].ask("configure terminal", *lines, "end")).strip()
        return [f"{daemon} refuses '{lines[-1]}' for a drain: {said.splitlines()[0]}"] if said else []
