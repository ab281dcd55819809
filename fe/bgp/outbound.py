"""Merges what the processes announce to one peer, so that it gets each prefix once. Does no I/O.

The owner of a prefix decides. If it has nothing, any other may: a redistributed route or an aggregate can
arise on any process. While shares move, a new owner has only some of a prefix's paths at first. So until
`release`, an announcement stands if a dead process had made it, or if any other still does.
"""

import itertools

from fe.bgp import messages
from fe.bgp.messages import IPV4, IPV6, Path, Update
from fe.bgp.shares import Shares

_SLICE = 2000
Tables = dict[int, dict[bytes, Path]]


def _tables() -> Tables:
    return {IPV4: {}, IPV6: {}}


class Outbound:
    def __init__(self, shares: Shares) -> None:
        self.sent = _tables()
        self.complete: dict[int, set[int]] = {}
        """For each process, the families whose End-of-RIB has come."""
        self._shares = shares
        self._offered: dict[int, Tables] = {}
        self._held = _tables()
        self._dirty: dict[tuple[int, bytes], bool] = {}
        """What to look at, each with whether to send it even if it is unchanged."""

    def __len__(self) -> int:
        return sum(map(len, self.sent.values()))

    @property
    def idle(self) -> bool:
        return not self._dirty

    def take(self, process: int, whole: bytes) -> None:
        update, offered = Update.parse(whole[19:]), self._offered.setdefault(process, _tables())
        self.complete.setdefault(process, set()).add(update.end_of)
        for family, found in update.withdrawn:
            for prefix in found:
                offered[family].pop(prefix, None)
                self._dirty.setdefault((family, prefix), False)
        for family, path, found in update.announced:
            for prefix in found:
                offered[family][prefix] = path
                self._dirty.setdefault((family, prefix), False)

    def lose(self, process: int) -> None:
        self.complete.pop(process, None)
        for family, table in self._offered.pop(process, {}).items():
            self._held[family].update(table)

    def release(self) -> None:
        """The shares have settled, so the processes that live have said all that they will."""
        self._held = _tables()
        for family, table in self.sent.items():
            self._dirty = dict.fromkeys(((family, prefix) for prefix in table), False) | self._dirty

    def refresh(self, family: int) -> None:
        self._dirty |= dict.fromkeys(((family, prefix) for prefix in self.sent.get(family, ())), True)

    def output(self, *, moving: bool = False) -> bytes:
        """The next few milliseconds' worth of UPDATEs."""
        groups: dict[tuple[int, Path | None], list[bytes]] = {}
        batch = [self._dirty.popitem() for _ in range(min(_SLICE, len(self._dirty)))]
        for (family, prefix), anyway in reversed(batch):
            path = self._choose(family, prefix, moving)
            if path != self.sent[family].get(prefix) or (anyway and path is not None):
                groups.setdefault((family, path), []).append(prefix)
                if path is None:
                    del self.sent[family][prefix]
                else:
                    self.sent[family][prefix] = path
        return b"".join(
            messages.withdraw(family, found) if path is None else messages.announce(family, path, found)
            for (family, path), found in groups.items()
        )

    def _choose(self, family: int, prefix: bytes, moving: bool) -> Path | None:
        paths = {n: each[family][prefix] for n, each in self._offered.items() if prefix in each[family]}
        held, sent = self._held[family].get(prefix), self.sent[family].get(prefix)
        if moving and sent and (sent == held or sent in paths.values()):
            return sent
        owner = self._shares.owner(family, prefix)
        fallback = itertools.chain([held], (paths[n] for n in sorted(paths)))
        chosen = paths.get(owner) or next(filter(None, fallback), None)
        if chosen and len(paths) > 1:  # an aggregate has the worst origin of any share's routes
            alike = (each for each in paths.values() if _split(each)[1] == _split(chosen)[1])
            return max((chosen, *alike), key=lambda each: _split(each)[0])
        return chosen


def _split(path: Path) -> tuple[bytes, object]:
    """Its origin, which a daemon sends first, and all the rest."""
    listed, hop = (path, b"") if isinstance(path, bytes) else path
    return (listed[3:4], (listed[4:], hop)) if listed[1:3] == b"\1\1" else (b"", path)
