"""The list of drained FEs, and its effect on this CE's FRR.

The lead changes the list. Every element stores it, and the one with the highest serial number counts, so it
outlives any of them.
"""

import asyncio
import contextlib
import ipaddress
import json
import re
import time
from collections.abc import Callable, Collection
from dataclasses import replace

import msgspec

from ce.frr.configuration import Configurations
from ce.frr.daemons import Daemons
from ce.services.base import Context, Service
from ce.services.drain import edits, remaining
from ce.services.drain.edits import Edit
from ce.services.drain.overrides import Overrides
from forz import state
from forz.errors import ForzError, Rejected
from forz.netlink import stacking
from forz.netlink.addresses import Address
from forz.netlink.links import Link
from forz.protocol import payload
from forz.protocol.declared import DRAINS, Declared, Drain
from forz.protocol.messages import CE, FE
from forz.protocol.services import Receipt
from forz.replication.table import Table
from forz.runtime.api import Command, Items
from forz.runtime.disk import Disk
from forz.runtime.failures import Part
from forz.text import suggest

_FILE = state.File("drain.json", Drain, version=1)
_EVERY, _PATIENCE = 1.0, 20.0
_PLAIN = re.compile(r"[\w.@+=-]+")


class DrainService(Service):
    def __init__(
        self,
        context: Context,
        disk: Disk,
        table: Table,
        frr: tuple[Daemons, Configurations],
        fes: Callable[[], dict[str, int]],
    ) -> None:
        """`fes` has the ids of all the router's FEs by name, of the absent ones too."""
        self.drain = disk.load(_FILE)
        self._context, self._disk, self._table, self._fes = context, disk, table, fes
        self._daemons, self._configurations = frr
        self._overrides, self._turn = Overrides(disk, *frr), asyncio.Lock()
        self._links: dict[int, Link] = {}
        self._for_bgp: tuple[object, list[Edit]] = None, []
        self._task = context.failures.keep_running(Part.FRR, "draining failed", self._run)

    def names(self) -> set[str]:
        """Of the drained links."""
        return {link.name for link in self._links.values()}

    def refresh(self) -> None:
        known = self._known() if self.drain.fes else {}
        self._links = {index: known[index] for index in remaining.links_of(self.drain.fes, known)}

    def assign(self, fe: int, part: Declared) -> Declared:
        return replace(part, drain=replace(self.drain, links=tuple(sorted(self._links))))

    def taken(self, receipt: Receipt) -> None:
        self._adopt(receipt.drain)

    def commands(self) -> dict[str, Command]:
        return {"drain": self._set, "drain-further": self._further, "drained": self._tell}

    def warnings(self) -> list[str]:
        if not self._links:
            return self._overrides.problems[:5]
        old = (
            each
            for each in self._context.reach.profiles().values()
            if each.role == FE and each.lacks([DRAINS])
        )
        found = [
            f"{each.name} goes on using drained ports in multipath routes until it is upgraded"
            for each in old
        ]
        bird = [
            "BIRD is not told of a drain. Lower its preference for those ports yourself"
        ] * self._daemons.has_bird
        return self._overrides.problems[:5] + found + bird

    def close(self) -> None:
        self._task.cancel()

    def forget(self) -> None:
        """This CE leaves the router."""
        self._disk.remove(_FILE)

    def _known(self) -> dict[int, Link]:
        return {link.index: link for link in self._context.devices.all()}

    def _adopt(self, drain: Drain) -> None:
        if drain.serial > self.drain.serial:
            self.drain = replace(drain, links=())
            self._disk.save(_FILE, self.drain)
            self.refresh()

    def _find(self, name: str) -> int:
        if name not in (fes := self._fes()):
            raise ForzError(f"the router has no FE {name}. {suggest(name, fes)}")
        return fes[name]

    async def _change(self, fes: Collection[int], silenced: Collection[str]) -> None:
        known = self._known()
        names = {known[index].name for index in remaining.links_of(fes, known)}
        wanted = Drain(self.drain.serial, tuple(sorted(fes)), tuple(sorted(names.intersection(silenced))))
        if wanted != self.drain:
            self._adopt(replace(wanted, serial=max(wanted.serial + 1, time.time_ns())))
        await self._placed()
        await self._edit_frr()

    async def _placed(self) -> None:
        if self._context.reach.present():
            await self._context.placed()

    async def _set(self, name: str, on: bool) -> Items:
        fe = self._find(name)
        await self._placed()  # the FEs may know of a later list
        if on != (fe in self.drain.fes):
            self._context.journal.note("drain", f"{name} is {'drained' if on else 'in use again'}", name)
        others = set(self._fes().values()).intersection(self.drain.fes) - {fe}
        await self._change(others | ({fe} if on else set()), self.drain.silenced)
        yield []

    async def _further(self, name: str) -> Items:
        """Silences the links that no route needs any more, and says what needs the others."""
        fe, known = self._find(name), self._known()
        if fe not in self.drain.fes:
            raise ForzError(f"{name} has been undrained meanwhile.")
        others = remaining.links_of(set(self.drain.fes) - {fe}, known)
        drained = remaining.links_of(self.drain.fes, known)
        needs = await remaining.dependents(self._table, known, drained)
        own = sorted(drained - others)
        free = [known[index].name for index in own if known[index].carrier and not needs[index]["routes"]]
        await self._change(self.drain.fes, [*self.drain.silenced, *free])
        yield [{"link": known[index].name, **needs[index]} for index in own]

    async def _tell(self) -> Items:
        yield [msgspec.to_builtins(self.drain)]

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY)
            if sum(each.role == CE for each in self._context.reach.profiles().values()) > 1:
                with contextlib.suppress(ForzError, Rejected, TimeoutError):  # the lead is away, or older
                    async with asyncio.timeout(_PATIENCE):
                        async for rows in self._context.reach.ask_lead("drained"):
                            for row in rows:
                                self._adopt(payload.convert(Drain, row))
            if self._links or self._overrides:
                await self._edit_frr()

    async def _edit_frr(self) -> None:
        with contextlib.suppress(
            OSError, KeyError, ValueError
        ):  # a daemon is away, so the next round tries again
            async with self._turn, asyncio.timeout(_PATIENCE):
                await self._configurations.read_all()
                names = sorted(filter(_PLAIN.fullmatch, self.names()))
                wanted = list(edits.for_igps(self._configurations.texts, names, self.drain.silenced))
                await self._overrides.keep(wanted + await self._bgp_edits())

    async def _bgp_edits(self) -> list[Edit]:
        """For the neighbours that are directly on a drained link."""
        text, addresses = self._configurations.texts.get("bgpd", ""), self._context.devices.addresses()
        if not (self._links and "\nrouter bgp" in text):
            return []
        known, subnets = self._known(), []
        for index, link in self._links.items():
            vrf = known[link.master].name if link.master_kind == stacking.VRF else "default"
            subnets += [(vrf, link.name, Address.parse(each).subnet) for each in addresses.get(index, [])]

        def is_drained(vrf: str, neighbor: str) -> bool:
            with contextlib.suppress(ValueError):  # it is named by its interface
                address = ipaddress.ip_address(neighbor)
                if address.version == 4 or not address.is_link_local:
                    return any(vrf == where and address in subnet for where, _, subnet in subnets)
            on = re.search(rf"^ neighbor {re.escape(neighbor)} interface (\S+)$", text, re.M)
            return bool(self.names() & {neighbor, on and on[1]})

        if self._for_bgp[0] != (text, subnets):
            shown = json.loads(await self._daemons.vtys["bgpd"].ask("show bgp vrf all neighbors json"))
            self._for_bgp = (text, subnets), list(edits.for_bgp(text, shown, is_drained))
        return self._for_bgp[1]
