"""The commands that show the router, and change nothing."""

from dataclasses import replace
from typing import Any

import msgspec

from ce.feed import Feed
from ce.fes import Fes
from ce.peers import Peers
from forz import naming
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.protocol.messages import CE, FE, Answer, Profile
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
            "fabric": self._fabric,
            "capture": self._capture,
            "export": self._export,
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

    async def _fabric(self) -> Items:
        """An element that does not answer is left out."""
        async for rows in self._element.commands()["fabric"]():
            yield rows
        answers = await self._peers.ask_everyone("fabric")
        yield [row for answer in answers.values() for row in answer.rows]

    async def _capture(self, name: str, turn: int, ports: str, program: str, rate: int, last: bool) -> Items:
        """One turn of a capture. The CE keeps nothing, so another can pass on the next."""
        owners = {naming.owner_of(int(each)) for each in ports.split() if each.isdecimal()}
        given = {"name": name, "turn": turn, "ports": ports, "program": program, "rate": rate, "last": last}
        answers = await self._peers.queries.ask(owners & self._peers.present().keys(), "capture", given, 2.0)
        for fe in sorted(owners):
            answer = answers.get(fe, Answer(0, [], "its daemon is not there"))
            yield answer.rows or [{"fe": self._fes.roster.name(fe), "error": answer.error}]

    async def _export(self) -> Items:
        """Each element's assignment, or for one that does not answer the little that is known here."""
        options, answers = self._element.options, await self._peers.ask_everyone("assignment")
        told = {row["name"]: row["assignment"] for answer in answers.values() for row in answer.rows}
        told[options.name] = msgspec.to_builtins(replace(options.assignment, declared=options.declared))
        altnames = [
            link.altname.partition(":") for link in sorted(self._devices.all(), key=lambda e: e.index)
        ]
        for each in self.status([], is_broken=False)["elements"]:
            known = {"id": each["id"], "ports": [port for fe, _, port in altnames if fe == each["name"]]}
            row = {"name": each["name"], "role": each["role"], "is_whole": each["name"] in told}
            yield [row | {"assignment": told.get(each["name"], known)}]
