"""One protection group in the engine: feeds PSC from the LSP ends, and sets the bridge and the selector."""

import math
from collections.abc import Callable

from fe.mpls import labels
from fe.mpls.end import End
from fe.mpls.live import BOTH, DEAF, VIA
from fe.mpls.psc import PERMANENT_BRIDGE, SELECTOR_BRIDGE, Message, Psc
from fe.mpls.rows import GroupRow
from fe.mpls.surroundings import Surroundings
from forz.formats.packets import Malformed
from forz.protocol.mpls import Protection

_QUICK, _QUICK_COUNT, _SLOW = 0.0033, 3, 5.0
_STARTUP = 3.0
"""A path that has never been up has failed once another of its group has been up for so long."""
_MEANINGS = {"N": "normal", "UA": "unavailable", "PF": "protecting_failure", "PA": "protecting_command",
             "WTR": "wait_to_restore", "DNR": "do_not_revert"}  # fmt: skip


class Group:
    def __init__(
        self,
        around: Surroundings,
        wanted: Protection,
        ends: list[End],
        switched: Callable[[list[int], float], None],
        now: float,
    ) -> None:
        """`ends` has the protection path first, so that each one's place is its number in PSC.

        `switched` is told the ends' labels whenever traffic has moved between them.
        """
        self._switched = switched
        self._around, self.wanted, self.ends = around, wanted, ends
        self._psc = Psc(0, True, 0)
        self._suspect: dict[int, float] = {}
        """When each failing path's hold-off ends."""
        spare = ends[0].label
        self._inherited = [end for end in ends[1:] if around.live.carrier(end.label) == spare]
        """An earlier engine had switched these, and they stay so until they are up."""
        self._sent: Message | None = None
        self._send_at, self._quick, self._wake = math.inf, 0, math.inf
        self._shown, self._switches, self._carried = "N", 0, 0
        for end in ends:
            end.group = self
        self.configure(wanted, now)

    @property
    def name(self) -> str:
        return self.wanted.name

    def configure(self, wanted: Protection, now: float) -> None:
        psc, self.wanted = self._psc, wanted
        psc.own_bridge = PERMANENT_BRIDGE if wanted.mode == "1+1" else SELECTOR_BRIDGE
        psc.own_revertive, psc.wait_to_restore = wanted.revertive, wanted.wait_to_restore
        self.step(now)

    def close(self) -> None:
        ends, self.ends = self.ends, []
        for end in ends:
            end.group = None
            self._around.live.steer(end.label, VIA | BOTH | DEAF, 0)

    def command(self, name: str, lsp: str, now: float) -> str:
        """Returns why it is refused, if it is."""
        path = self.wanted.working.index(lsp) + 1 if lsp in self.wanted.working else 1
        if not self._psc.command(name, path, now):
            return f"{self.wanted.name} is in the state {self._psc.state}, which '{name}' does not outrank."
        self.step(now)
        return ""

    def receive(self, end: End, body: bytes, now: float) -> None:
        message = Message.parse(body)
        if end is not self.ends[0] or max(message.faulty, message.carried) >= len(self.ends):
            raise Malformed
        self._psc.receive(message, now)
        self.step(now)

    def step(self, now: float) -> None:
        if not self.ends:
            return
        deadlines = [self._read_signals(now)]
        self._psc.expire(now)
        self.select(now)
        if (message := self._psc.message) != self._sent:
            self._sent, self._send_at, self._quick = message, now, _QUICK_COUNT
        if now >= self._send_at:
            self.ends[0].send(labels.PSC, message.pack())
            self._quick = max(self._quick - 1, 0)
            self._send_at = now + (_QUICK if self._quick else _SLOW)
        wake = min(*deadlines, self._send_at, self._psc.restore_at)
        if wake < self._wake or self._wake <= now:
            self._wake = wake
            self._around.at(wake, self.step)
        if self._psc.state != self._shown:
            self._shown = self._psc.state
            where = f"{self.wanted.working[self._carried - 1]} is on" if self._carried else "nothing is on"
            self._around.event(
                f"protection {self.wanted.name} is {self._shown}: {where} {self.wanted.protection}"
            )

    def select(self, now: float) -> None:
        """A 1:1 or 1:n end takes traffic from either path, so a switch loses nothing that is under way."""
        live, spare, carried = self._around.live, self.ends[0].label, self._psc.carried
        both = self._psc.bridge == PERMANENT_BRIDGE
        live.steer(spare, DEAF, DEAF * (both and not carried))
        for number, end in enumerate(self.ends[1:], 1):
            moved = number == carried
            live.steer(end.label, VIA | BOTH | DEAF, spare | BOTH | DEAF * moved if both else spare * moved)
        if carried != self._carried:
            self._carried, self._switches = carried, self._switches + 1
            self._switched([end.label for end in self.ends], now)

    def describe(self, now: float) -> GroupRow:
        psc = self._psc
        return GroupRow(
            name=self.wanted.name,
            mode=self.wanted.mode,
            state=_MEANINGS[psc.state.partition(":")[0]],
            psc_state=psc.state,
            working=self.wanted.working,
            protection=self.wanted.protection,
            protected=self.wanted.working[psc.carried - 1] if psc.carried else None,
            sending=str(psc.message),
            receiving=str(psc.remote) if psc.remote else None,
            revertive=psc.revertive,
            mismatch=psc.is_mismatched or psc.bridge != psc.own_bridge or psc.revertive != psc.own_revertive,
            restore_seconds=round(psc.restore_at - now, 3) if psc.restore_at < math.inf else None,
            switches=self._switches,
        )

    def _read_signals(self, now: float) -> float:
        """Returns when they may next change by themselves."""
        judged = min((end.up_since for end in self.ends if end.up_since), default=math.inf) + _STARTUP
        for number, end in enumerate(self.ends):
            overdue = now >= judged or end in self._inherited or number in self._suspect
            if end.has_failed or (overdue and end.order.lsp.active and not end.is_proven):
                at_once = end.is_withheld or not end.is_proven
                ends_at = self._suspect.setdefault(
                    number, now + self.wanted.hold_off_ms / 1000 * (not at_once)
                )
                self._psc.signal(number, now >= ends_at, now)
            elif self._suspect.pop(number, None) is not None:
                self._psc.signal(number, False, now)
                if not number:
                    self._sent = None  # the far end may have missed what was said meanwhile
        return min((each for each in (judged, *self._suspect.values()) if each > now), default=math.inf)
