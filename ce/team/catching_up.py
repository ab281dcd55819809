"""Whether a CE that has been away has the other CEs' routes again. Until then no FE compares with it."""

from collections.abc import Collection, Mapping

_FOR_THE_ABSENT, _AT_MOST = 5.0, 120.0


class CatchingUp:
    """Does no I/O. A CE has been away when it starts, when it has heard nobody, and when it has stalled."""

    def __init__(self, now: float, dead: float) -> None:
        self.is_behind = True
        self.is_whole = False
        """Whether it has heard every CE that the router should have."""
        self._dead, self._since, self._last = dead, now, now
        self._was_alone = False
        self._yielded: set[str] = set()

    def look(self, now: float, *, is_alone: bool) -> bool:
        """True if it is away, or has been since the last look."""
        is_away, self._last = is_alone or now > self._last + max(self._dead, 2.0), now
        if is_away:
            self._was_alone |= not self.is_behind
            self.is_behind, self._since = True, now
        return is_away

    def hear(self, now: float, in_step: Mapping[int, bool], expected: Collection[int]) -> bool:
        """`in_step` has the CEs that are present. True if it has just caught up."""
        self.is_whole = all(in_step.get(ce) for ce in expected) and all(in_step.values())
        has_waited = all(in_step.values()) and now > self._since + min(self._dead, _FOR_THE_ABSENT)
        was_behind = self.is_behind
        self.is_behind &= not (self.is_whole or has_waited or now > self._since + _AT_MOST)
        return was_behind and not self.is_behind

    def to_announce(self, running: Collection[str], elsewhere: Collection[str]) -> list[str]:
        """A protocol that another CE has taken over stays there, since its neighbours would notice a move."""
        if self._was_alone:
            self._yielded, self._was_alone = set(running), self.is_behind
        if not self._was_alone:
            self._yielded.intersection_update(elsewhere)
        return [name for name in running if name not in self._yielded]
