"""The CE's side of MPLS: takes the API's declarations and the operator's commands."""

import asyncio
import json
import time
from typing import TYPE_CHECKING

from forz import naming
from forz.errors import ForzError, Rejected
from forz.protocol import mpls, payload
from forz.protocol.messages import FE
from forz.protocol.mpls import Additions, Item, Mpls, Protection
from forz.runtime.api import Command, Items
from forz.text import suggest

if TYPE_CHECKING:
    from ce.role import ControlElement
    from ce.services.placement import Duties

_PATIENCE = 10.0
_ACTIVATIONS = {"activate": True, "deactivate": False}


class Lsps:
    def __init__(self, ce: "ControlElement", duties: "Duties") -> None:
        self.additions = Additions()
        self._ce, self._duties = ce, duties
        self._inputs, self._in_force, self._left_out = (Mpls(), Additions()), Mpls(), list[str]()

    def commands(self) -> dict[str, Command]:
        return {"set-mpls": self._set, "remove-mpls": self._remove, "lsp-command": self._command}

    def adopt(self, held: object) -> None:
        """What an FE has stored, if that is later than what this CE knows."""
        found = payload.convert(Additions, held)
        self.additions = max(self.additions, found, key=lambda each: each.serial)

    def warnings(self) -> list[str]:
        merged = self._merged()
        enters = any(each.prefixes for each in merged.lsp)
        owners = {port.partition(":")[0] for port in mpls.ports_of(merged)}
        return self._left_out + [
            f"{each.name} {mpls.INCAPABLE}. What arrives on its ports enters no LSP"
            for each in self._ce.element.profiles().values()
            if each.role == FE
            and mpls.CAPABILITY not in each.capabilities
            and (enters or each.name in owners)
        ]

    def _merged(self) -> Mpls:
        if self._inputs != (inputs := (self._duties.declared.mpls, self.additions)):
            self._inputs, (self._in_force, self._left_out) = inputs, mpls.merge(*inputs)
        return self._in_force

    def _find_port(self, name: str) -> str:
        ports = {link.name: link for link in self._ce.devices.all() if naming.is_port(link.index)}
        link = ports.get(name) or next((each for each in ports.values() if each.altname == name), None)
        if link is None:
            raise ForzError(f"the router has no port {name}. {suggest(name, ports)}")
        profile = self._ce.element.profiles().get(naming.owner_of(link.index))
        if profile and mpls.CAPABILITY not in profile.capabilities:
            raise ForzError(f"{name} is on {profile.name}, which {mpls.INCAPABLE}.")
        return link.altname

    async def _told(self) -> None:
        """Until every FE that is present has this CE's declarations, and this CE theirs."""
        deadline = time.monotonic() + _PATIENCE
        self._duties.pass_on()
        while (untold := self._duties.untold()) or not self._ce.leader.cursors:
            if time.monotonic() > deadline:
                names = ", ".join(map(self._ce.roster.name, untold)) or "there is none"
                raise ForzError(f"not every FE has taken the declarations ({names}).")
            await asyncio.sleep(0.01)

    async def _change(self, items: list[Item], active: dict[str, bool]) -> None:
        declared = self._duties.declared.mpls
        whole = declared.holding(declared.items() + items)
        mpls.check(whole)
        active = {each.name: active[each.name] for each in whole.lsp if each.name in active}
        self.additions = Additions(
            max(self.additions.serial + 1, time.time_ns()), Mpls().holding(items), active
        )
        await self._told()

    def _without(self, names: set[str]) -> tuple[list[Item], dict[str, bool]]:
        """The additions that are in force, less these."""
        in_file = {each.name for each in self._duties.declared.mpls.items()}
        for name in names & in_file:
            raise ForzError(f"{name} is declared in the router file. Change it there.")
        kept = {each.name for each in self._merged().items()} - in_file - names
        items = [each for each in self.additions.mpls.items() if each.name in kept]
        return items, {name: on for name, on in self.additions.active.items() if name not in names}

    async def _set(self, text: str) -> Items:
        try:
            given = payload.convert(Mpls, json.loads(text)).items()
        except (ValueError, RecursionError, Rejected) as error:
            raise ForzError(f"the declarations cannot be read ({error}).") from None
        await self._told()
        kept, active = self._without({each.name for each in given})
        await self._change(kept + [mpls.with_ports(each, self._find_port) for each in given], active)
        yield []

    async def _remove(self, names: str) -> Items:
        await self._told()
        kept, known = self._without(set(names.split())), [each.name for each in self.additions.mpls.items()]
        for name in set(names.split()) - set(known):
            raise ForzError(f"nothing is declared as {name}. {suggest(name, known)}")
        await self._change(*kept)
        yield []

    async def _command(self, command: str, name: str) -> Items:
        if command not in (known := (*mpls.SWITCHES, *_ACTIVATIONS)):
            raise ForzError(f"there is no command '{command}'. {suggest(command, known)}")
        await self._told()
        merged = self._merged()
        lsps = {each.name: each for each in merged.lsp}
        groups = {n: each for each in merged.protection for n in (each.name, each.protection, *each.working)}
        if name not in lsps | groups:
            raise ForzError(f"there is no LSP or protection group {name}. {suggest(name, lsps | groups)}")
        if command in _ACTIVATIONS:
            names = [name] if name in lsps else [groups[name].protection, *groups[name].working]
            kept, active = self._without(set())
            await self._change(kept, active | dict.fromkeys(names, _ACTIVATIONS[command]))
        elif name in groups:
            await self._switch(command, name, groups[name], merged)
        else:
            raise ForzError(f"the LSP {name} is in no protection group.")
        yield []

    async def _switch(self, command: str, name: str, group: Protection, merged: Mpls) -> None:
        lsps = {each.name: each for each in merged.lsp}
        spare = lsps[group.protection]
        owner = lsps.get(spare.over, spare).port.partition(":")[0]
        entry = self._ce.roster.find(owner)
        if entry is None or entry.id not in self._ce.leader.cursors:
            raise ForzError(f"{group.name} runs on {owner}, which is not present.")
        answers = await self._ce.queries.ask([entry.id], "lsp-switch", {"command": command, "name": name}, 6)
        if answers[entry.id].error:
            raise ForzError(answers[entry.id].error)
