"""The router's FEs as a CE knows them: who belongs, their VIFs, and how far each has followed the log."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace

from ce.absences import Absences
from ce.feed import Feed
from ce.roster import Entry, Roster
from ce.vifs.taps import Vifs
from forz import naming
from forz.errors import ForzError
from forz.protocol import spots
from forz.protocol.association import Joined, Left, Lost
from forz.protocol.management import LOG, MULTICAST, Loss
from forz.protocol.messages import FE, Finding, Outcome, Port, Report, Roll
from forz.protocol.treatment import FEATURE
from forz.runtime import views
from forz.runtime.element import Element
from forz.runtime.views import Row

_MAX_GAPS = 20
_SILENT_AFTER = 3.0
"""An FE acknowledges at least once a second."""
_NO_ACKNOWLEDGEMENTS = (
    "its acknowledgements have stopped: it is stuck, or the control network loses what {0} sends to {1}"
)
_NO_MULTICAST = (
    "the log's multicast does not reach it, so it is served by unicast. "
    "Check the switch's IGMP snooping and querier, or use the transport tcp"
)
_EVENTS = {
    "snapshot": "{} has fallen too far behind the log, and gets a snapshot",
    "hold": "{} holds the routes from before this CE's reboot, until the new table has settled",
    "release": "the hold has ended: {} removes its stale routes",
}


class Fes:
    """The VIFs follow the ports that an FE last reported, or on a standby those that the lead told of."""

    def __init__(self, element: Element, roster: Roster, vifs: Vifs, feed: Feed) -> None:
        self.roster, self.absences = roster, Absences(element, roster)
        self.told: list[Roll] = []
        """As the lead last told of them."""
        self.path_changes = 0
        self.progress = asyncio.Event()
        """Set whenever an FE's state may have changed."""
        self.on_ports: Callable[[], None] = lambda: None
        """Called when an FE has reported other ports."""
        self._element, self._vifs, self._feed, self._leader = element, vifs, feed, feed.leader
        self._ports: dict[int, list[Port]] = {}
        self._problems: dict[int, list[str]] = {}
        self._heard: dict[int, float] = {}
        self._started = time.monotonic()
        for fe, name in vifs.owners().items():  # in case the state directory was lost
            roster.put(roster.entries.get(fe) or Entry(fe, name))
        feed.leader.on_report, feed.leader.on_event = self._reported, self._event
        element.loop.call_later(element.options.dead_interval, self._give_up_absent)

    def membership(self, event: Joined | Left | Lost) -> None:
        fe, name = event.member.id, event.member.profile.name
        self._leader.remove(fe)
        self.progress.set()
        if isinstance(event, Joined):
            self.expect(fe)
            if (renumbered := self.roster.find(name)) and renumbered.id != fe:
                self.forget(renumbered.id)
            self.roster.put(Entry(fe, name))
        elif isinstance(event, Lost) or not event.grace:
            self._ports.pop(fe, None)
            self._vifs.drop_carrier(fe)
            self.roster.put(Entry(fe, name, left=isinstance(event, Left)))

    def expect(self, fe: int) -> None:
        """It is about to follow this CE."""
        member = self._element.members.get(fe)
        self._leader.add(fe, knows_spots=bool(member and not member.profile.lacks([spots.FEATURE])))
        self.heard_from(fe)

    def heard_from(self, fe: int) -> None:
        self._heard[fe] = time.monotonic()
        self.progress.set()

    def adopt(self, rolls: list[Roll]) -> None:
        """What the lead says of them."""
        before, self.told = {each.id: each.ports for each in self.told}, rolls
        members = {n for n, each in self._element.members.items() if each.profile.role == FE}
        for fe in self.roster.entries.keys() - members - {each.id for each in rolls}:
            self.forget(fe)
        for roll in rolls:
            self.roster.put(Entry(roll.id, roll.name, roll.has_left))
            has_vifs = roll.id in self._ports and all(self._vifs.has(port.index) for port in roll.ports)
            if roll.ports and (before.get(roll.id) != roll.ports or not has_vifs):
                self._follow(
                    roll.id, [replace(p, carrier=p.carrier and roll.id in members) for p in roll.ports]
                )

    def mend_vifs(self) -> None:
        deleted = self._vifs.any_deleted()
        for fe, ports in list(self._ports.items()):
            if deleted or self._problems.get(fe):
                self._follow(fe, ports)

    def forget(self, fe: int) -> None:
        self._ports.pop(fe, None)
        self._vifs.forget(fe)
        self.roster.remove(fe)

    def forget_named(self, names: list[str]) -> None:
        for name in (each for each in names if not self.roster.find(each)):
            self.absences.forget(name)
        for entry in filter(None, map(self.roster.find, names)):
            if entry.id in self._element.members:
                raise ForzError(f"{entry.name} is still a member. Stop it first.")
            self.forget(entry.id)
            self._element.journal.note(
                "forgotten", f"{entry.name} and its VIFs have been removed", entry.name
            )

    def rolls(self) -> list[Roll]:
        """As this CE knows them, which is all there is to know only if it leads."""
        cursors = self._leader.cursors
        return [
            Roll(fe, entry.name, cursors[fe].report.ports if fe in cursors else [], self.row(fe))
            for fe, entry in sorted(self.roster.entries.items())
        ]

    def absence(self, fe: int) -> str:
        """The state of one that is not following."""
        if fe in self._element.members:
            return "upgrading"
        if self.roster.entries[fe].left:
            return "left"
        return (
            "expected" if time.monotonic() - self._started < self._element.options.dead_interval else "lost"
        )

    def outcome(self, fe: int) -> Outcome:
        """Of its last comparison. An older FE skips the kinds that it lacks, and cannot say so itself."""
        found = self._leader.cursors[fe].report.outcome
        profile = self._element.members[fe].profile
        lacking = [f"any {name}" for name in profile.lacks(self._leader.extensions_in_use)]
        refusals = [Finding(each, "its version of Forz does not know these. Upgrade it") for each in lacking]
        for gap in (
            self._feed.watch.beyond_the_first_release()[:_MAX_GAPS] if profile.lacks([FEATURE]) else ()
        ):
            what = gap.cause or (gap.unless and f"sysctl {gap.unless}")
            refusals.append(
                Finding(
                    what or gap.reason, "its version of Forz forwards as if that were not there. Upgrade it"
                )
            )
        return replace(found, refused=found.refused + len(refusals), refusals=refusals + found.refusals)

    def row(self, fe: int) -> Row:
        member, cursor = self._element.members.get(fe), self._leader.cursors.get(fe)
        name, profile = self.roster.name(fe), member.profile if member else None
        if cursor is None:
            return views.element_row(fe, name, FE, self.absence(fe), profile)
        outcome, log = self.outcome(fe), self._leader.log
        waiting = log.changes_after(cursor.installed) if cursor.start else 0
        caught_up = bool(cursor.start) and not cursor.ack.doubt and not waiting
        silence = [_NO_ACKNOWLEDGEMENTS.format(self._element.options.name, name)] * self._is_silent(fe)
        troubles = silence + self._problems.get(fe, [])
        state = views.IMPAIRED if troubles else views.fe_state(outcome, caught_up)
        return views.element_row(fe, name, FE, state, profile) | {
            "routes": cursor.ack.routes if outcome.number else None,
            "lag": waiting,
            "lag_seconds": round(log.age_after(cursor.installed, time.monotonic()), 3) if waiting else 0.0,
            "warnings": troubles + [_NO_MULTICAST] * cursor.hearing.is_deaf + cursor.report.warnings,
            **views.outcome_fields(outcome),
        }

    def losses(self) -> list[Loss]:
        own, name, cursors = self._element.options.name, self.roster.name, self._leader.cursors
        return [Loss(name(fe), own, LOG) for fe in cursors if self._is_silent(fe)] + [
            Loss(own, name(fe), MULTICAST) for fe, each in cursors.items() if each.hearing.is_deaf
        ]

    def _is_silent(self, fe: int) -> bool:
        member = self._element.members.get(fe)
        return time.monotonic() - self._heard.get(fe, 0) > max(
            _SILENT_AFTER, member.profile.dead if member else 0
        )

    def _reported(self, fe: int, report: Report, previous: Report) -> None:
        name, journal = self.roster.name(fe), self._element.journal
        if report.ports != previous.ports or not previous.version:
            self._follow(fe, report.ports)
            self.on_ports()
        if report.outcome.number and not report.outcome.holding and self._element.association.profile.is_new:
            self._element.announce(fresh=False)
        before = {port.index: (port.present, port.carrier) for port in previous.ports}
        for port in report.ports:
            if before.get(port.index) != (port.present, port.carrier):
                state = (
                    "is missing" if not port.present else "has carrier" if port.carrier else "has no carrier"
                )
                journal.note("port", f"{naming.port_name(name, port.name)} {state}", name)
        diverted = {port.index for port in previous.ports if port.reasons}
        for port in (each for each in report.ports if bool(each.reasons) != (each.index in diverted)):
            self.path_changes += 1
            way = f"goes by the CE: {port.reasons[0]}" if port.reasons else "is forwarded by the FEs again"
            journal.note("path", f"{naming.port_name(name, port.name)} {way}", name)
        for warning in report.warnings:
            if warning not in previous.warnings:
                journal.warn("warning", f"{name}: {warning}", name)
        journal.outcome(name, report.outcome, previous.outcome)

    def _event(self, kind: str, fe: int) -> None:
        name = self.roster.name(fe)
        self._element.journal.note(kind, _EVENTS[kind].format(name), name)

    def _follow(self, fe: int, ports: list[Port]) -> None:
        name, self._ports[fe] = self.roster.name(fe), ports
        problems = self._vifs.follow(fe, name, ports)
        for problem in set(problems) - set(self._problems.get(fe, [])):
            self._element.journal.warn("warning", problem, name)
        self._problems[fe] = problems
        self._feed.read_soon()

    def _give_up_absent(self) -> None:
        for fe in self._vifs.owners().keys() - self._element.members.keys():
            self._vifs.drop_carrier(fe)
