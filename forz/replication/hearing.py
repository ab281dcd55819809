"""Whether the log's multicast reaches one FE. Does no I/O.

An FE that stops making progress is put on trial: it gets a PROBE by unicast, and then one by multicast. If it
acknowledges only the first, several times running, it is served by unicast. A trial now and then finds out
when multicast is back. Probes by multicast have even numbers, and all others odd ones.
"""

import math

_STRIKES, _RETRIAL = 4, 3.0


class Hearing:
    def __init__(self) -> None:
        self.is_deaf = False
        self.due = math.inf
        """Of the next trial."""
        self._trial = self._first_trial = self._strikes = 0
        self._has_answered = False

    def is_awaited(self, until: float) -> None:
        """It lacks something that was sent."""
        if self.due == math.inf:
            self.due = until

    def has_progressed(self) -> None:
        """During a trial that may be due to a repair by unicast."""
        if not self._trial:
            self.due = math.inf

    def has_seen(self, probe: int, *, is_level: bool) -> None:
        """It returns to multicast only while it `is_level` with the others, so that it misses nothing."""
        if not self._trial or probe < self._first_trial:
            return
        if probe % 2:
            self._has_answered = probe >= self._trial
        elif is_level or not self.is_deaf:
            self.is_deaf, self.due, self._trial, self._strikes = False, math.inf, 0, 0

    def put_on_trial(self, probe: int, now: float, patience: float) -> None:
        """This probe goes by unicast, and the next by multicast."""
        self._strikes += bool(self._trial and self._has_answered)
        self.is_deaf = self._strikes >= _STRIKES
        self._first_trial = self._first_trial if self._trial else probe
        self._trial, self._has_answered = probe, False
        self.due = now + (_RETRIAL if self.is_deaf else patience)
