"""The commands that show the router, and change nothing."""

from typing import Any

from ce.feed import Feed
from ce.fes import Fes
from ce.peers import Peers
from forz import naming
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.protocol.messages import CE, FE, Profile
from forz.runtime import views
from forz.runtime.api import Command, Items
from forz.runtime.element import Element


class Inspection:
    def __init__(self, element: Element, devices: Devices, feed: Feed, fes: Fes, peers: Peers) -> None:
        self._element, self._devices, self._fes, self._peers = element, devices, fes, peers
        self._feed, self._leader = feed, feed.leader

    def commands(self) -> dict[str, Command]:
        return {"ports": self._ports, "routes": self._routes}

    def of_the_lead(self) -> dict[str, Command]:
        return {
            "neighbors": self._neighbors,
            "trace": self._trace,
            "traffic": self._traffic,
            "queues": self._queues,
        }

    def status(self, warnings: list[str], *, is_broken: bool) -> dict[str, Any]:
        team, profiles = self._peers.team, self._element.profiles()
        if self._peers.is_lead:
            fes = [self._fes.row(fe) for fe in sorted(self._fes.roster.entries)]
        else:
            fes = [
                views.element_row(each.id, each.name, FE, "expected", None) | each.row
                for each in self._fes.told
            ]
        others = [n for n, each in sorted(self._element.members.items()) if each.profile.role == CE]
        absent, missing = self._fes.absences.ces(), self._fes.absences.services()
        is_broken |= bool(absent or missing or (team and team.silent()))
        held = set(team.absent() if team else ()) - {n for n, _, _ in absent}
        absent += [(n, self._peers.names.get(n, f"id {n}"), "lost") for n in sorted(held)]
        present = [
            (n, profiles[n].name, self._state_of(n, profiles[n])) for n in (self._element.options.id, *others)
        ]
        ces = [
            views.element_row(n, name, CE, state, profiles.get(n)) | (team.facts(n) if team else {})
            for n, name, state in present + absent
        ]
        ces[0] |= {"routes": self._leader.routes, "warnings": warnings}
        return {
            "transport": self._element.association.profile.transport,
            "lead": profiles[self._element.lead or self._element.options.id].name,
            "in_sync": {row["state"] for row in fes} - {"left"} == {"in_sync"} and not is_broken,
            "lost_services": missing,
            "elements": [*ces, *fes],
            "detours": views.detours(self._element.datapath.rules.detours, self._devices),
            "counters": {
                "netlink_overflows": self._feed.overflows,
                "path_changes": self._fes.path_changes,
                "comparisons": self._leader.number,
                "resent_entries": self._leader.delivery.resent,
            },
        }

    def _state_of(self, ce: int, profile: Profile) -> str:
        if ce == self._element.lead:
            return "active"
        return views.IMPAIRED if profile.is_cut_off else "syncing" if profile.fresh else "standby"

    async def _ports(self) -> Items:
        addresses = self._devices.addresses()
        rolls = self._fes.rolls() if self._peers.is_lead else self._fes.told
        reported = {port.index: port for roll in rolls for port in roll.ports}
        vifs = sorted(
            (each for each in self._devices.all() if naming.is_port(each.index)), key=lambda v: v.index
        )
        rows, above = [], views.stacked_on(self._devices.all())
        for vif in vifs:
            port = reported.get(vif.index)
            reasons = port.reasons or [] if port else []
            rows.append(
                views.port_row(vif, addresses.get(vif.index, []), bool(port and port.present), reasons)
                | above(vif)
            )
        yield rows

    def _routes(self, address: str = "") -> Items:
        return views.route_rows(self._feed.source, address)

    async def _neighbors(self) -> Items:
        """Each FE knows those behind its own ports."""
        answers = await self._peers.ask_each("neighbors")
        yield [row for answer in answers.values() for row in answer.rows]
        for fe, answer in answers.items():
            if answer.error:
                raise ForzError(f"the neighbours of {self._fes.roster.name(fe)} are unknown: {answer.error}.")

    async def _traffic(self) -> Items:
        """As counted on the real ports. An FE that does not answer is left out."""
        answers = await self._peers.ask_each("traffic")
        yield [row for answer in answers.values() for row in answer.rows]

    async def _queues(self) -> Items:
        """Each from where the port's traffic meets it first."""
        watch = self._feed.watch
        on_fes = {watch.links[index].name for index in watch.treatment.shaped if index in watch.links}
        own = views.queue_rows(self._devices, naming.is_port, None)
        yield [row for row in own if row["port"] not in on_fes]
        answers = await self._peers.ask_each("queues") if on_fes else {}
        yield [row for answer in answers.values() for row in answer.rows if row["port"] in on_fes]
        for fe, answer in answers.items():
            if answer.error:
                raise ForzError(f"the queues of {self._fes.roster.name(fe)} are unknown: {answer.error}.")

    async def _trace(self, address: str, source: str = "", port: str = "") -> Items:
        for each in filter(None, (address, source)):
            views.parse_address(each)
        answers = await self._peers.ask_each("trace", address=address, source=source, port=port)
        errors = {answer.error for answer in answers.values()}
        if not answers or (len(errors) == 1 and "" not in errors):
            raise ForzError(f"no FE can trace this: {errors.pop() if errors else 'none is present.'}")
        for fe, answer in answers.items():
            yield answer.rows or [
                {"fe": self._fes.roster.name(fe), "action": "unknown", "reason": answer.error}
            ]
