"""The CE's side of MPLS: takes the API's declarations and the operator's commands."""

import json
import time
from dataclasses import replace

from ce.services.base import Context, Service
from forz import naming
from forz.errors import ForzError, Rejected
from forz.netlink import links
from forz.protocol import mpls, payload, services
from forz.protocol.declared import OAM, Declared
from forz.protocol.messages import FE, News
from forz.protocol.mpls import Additions, Item, Mpls, Protection
from forz.protocol.services import LSP_NEWS, LspNews, Receipt
from forz.runtime.api import Command, Items
from forz.text import suggest

_ACTIVATIONS = {"activate": True, "deactivate": False}


class MplsService(Service):
    def __init__(self, context: Context) -> None:
        self._context, self._reach = context, context.reach
        self._declared, self._additions = Mpls(), Additions()
        self._inputs, self._in_force, self._left_out = (Mpls(), Additions()), Mpls(), list[str]()

    def configure(self, declared: Declared) -> None:
        self._declared = declared.mpls

    def assign(self, fe: int, part: Declared) -> Declared:
        return replace(part, mpls=self._declared, additions=self._additions)

    def taken(self, receipt: Receipt) -> None:
        """The FEs store the additions, so theirs may be later than what this CE knows."""
        self._additions = max(self._additions, receipt.additions, key=lambda each: each.serial)

    def hear(self, news: News) -> None:
        for each in services.from_rows(LspNews, news.rows) if news.topic == LSP_NEWS else ():
            self._context.journal.note("lsp", each.text, each.fe)

    def commands(self) -> dict[str, Command]:
        return {
            "lsps": self._list,
            "set-mpls": self._set,
            "remove-mpls": self._remove,
            "lsp-command": self._command,
        }

    def warnings(self) -> list[str]:
        merged = self._merged()
        enters = any(each.prefixes for each in merged.lsp)
        owners = {port.partition(":")[0] for port in mpls.ports_of(merged)}
        is_new = any(each.mep or each.peer_mep or each.uniform for each in merged.lsp)
        old = [e.name for e in self._reach.profiles().values() if is_new and e.role == FE and e.lacks([OAM])]
        unknown = [f"{name} ignores mep, peer_mep and uniform until it is upgraded" for name in old]
        return (
            self._left_out
            + unknown
            + [
                f"{each.name} {mpls.INCAPABLE}. What arrives on its ports enters no LSP"
                for each in self._reach.profiles().values()
                if each.role == FE
                and mpls.CAPABILITY not in each.capabilities
                and (enters or each.name in owners)
            ]
        )

    def _merged(self) -> Mpls:
        if self._inputs != (inputs := (self._declared, self._additions)):
            self._inputs, (self._in_force, self._left_out) = inputs, mpls.merge(*inputs)
        return self._in_force

    def _find_port(self, name: str) -> str:
        link = links.find_port(name, self._context.devices.all())
        profile = self._reach.profiles().get(naming.owner_of(link.index))
        if profile and mpls.CAPABILITY not in profile.capabilities:
            raise ForzError(f"{name} is on {profile.name}, which {mpls.INCAPABLE}.")
        return link.altname

    def _list(self) -> Items:
        return self._reach.ask_all("lsps")

    async def _change(self, items: list[Item], active: dict[str, bool]) -> None:
        declared = self._declared
        whole = declared.holding(declared.items() + items)
        mpls.check(whole)
        active = {each.name: active[each.name] for each in whole.lsp if each.name in active}
        self._additions = Additions(
            max(self._additions.serial + 1, time.time_ns()), Mpls().holding(items), active
        )
        await self._context.placed()

    def _without(self, names: set[str]) -> tuple[list[Item], dict[str, bool]]:
        """The additions that are in force, less these."""
        in_file = {each.name for each in self._declared.items()}
        for name in names & in_file:
            raise ForzError(f"{name} is declared in the router file. Change it there.")
        kept = {each.name for each in self._merged().items()} - in_file - names
        items = [each for each in self._additions.mpls.items() if each.name in kept]
        return items, {name: on for name, on in self._additions.active.items() if name not in names}

    async def _set(self, text: str) -> Items:
        try:
            given = payload.convert(Mpls, json.loads(text)).items()
        except (ValueError, RecursionError, Rejected) as error:
            raise ForzError(f"the declarations cannot be read ({error}).") from None
        await self._context.placed()
        kept, active = self._without({each.name for each in given})
        await self._change(kept + [mpls.with_ports(each, self._find_port) for each in given], active)
        yield []

    async def _remove(self, names: str) -> Items:
        await self._context.placed()
        kept, known = self._without(set(names.split())), [each.name for each in self._additions.mpls.items()]
        for name in set(names.split()) - set(known):
            raise ForzError(f"nothing is declared as {name}. {suggest(name, known)}")
        await self._change(*kept)
        yield []

    async def _command(self, command: str, name: str) -> Items:
        if command not in (known := (*mpls.SWITCHES, *_ACTIVATIONS)):
            raise ForzError(f"there is no command '{command}'. {suggest(command, known)}")
        await self._context.placed()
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
        fe = next((fe for fe in self._reach.present() if self._reach.name(fe) == owner), None)
        if fe is None:
            raise ForzError(f"{group.name} runs on {owner}, which is not present.")
        await self._reach.ask_one(fe, "lsp-switch", {"command": command, "name": name}, 6)
