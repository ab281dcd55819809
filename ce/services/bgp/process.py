"""Watches this CE's bgpd, and keeps a report of it for the session manager."""

import asyncio
import contextlib
import ipaddress
import json
import math
import time
from pathlib import Path

import msgspec

from ce.frr import bgpd
from ce.frr.configuration import Configurations
from ce.frr.daemons import Daemons, Place
from forz.linux.devices import Devices
from forz.netlink import describe, routes, stacking
from forz.netlink.addresses import Address
from forz.protocol.neighbors import Report

_IN_VRFS = "show bgp vrf all summary json"
_AGAIN, _IN_COSTS, _AT_MOST = 0.4, 10, 3.0
_IDLE_AND_SILENT, _SILENT = 9, 120
"""After so many seconds with no answer a bgpd is hung: the first if it has used no CPU either."""


class Process:
    def __init__(self, devices: Devices, daemons: Daemons, configurations: Configurations) -> None:
        self.changed = asyncio.Event()
        self._devices, self._daemons, self._configurations = devices, daemons, configurations
        self._report, self._asked = Report(), -math.inf
        self._parsed = "", bgpd.Configuration()

    def report(self) -> Report:
        age = time.monotonic() - self._asked if self._report.is_known else 0.0
        return msgspec.structs.replace(self._report, age=age)

    async def run(self) -> None:
        while True:
            self._daemons.look()
            start = time.monotonic()
            if vty := self._daemons.vtys.get("bgpd"):
                with contextlib.suppress(OSError, KeyError):  # it has ended
                    self._report, self._asked = await self._patiently(vty), start
            else:
                self._report = Report()
            self.changed.set()
            await asyncio.sleep(min(max(_AGAIN, _IN_COSTS * (time.monotonic() - start)), _AT_MOST))

    async def _patiently(self, vty: Place) -> Report:
        """It counts single seconds, so that a stall of this process counts as one."""
        asking, silent, idle, used = asyncio.create_task(self._ask(vty)), 0, 0, ""
        try:
            while not (await asyncio.wait([asking], timeout=1))[0]:
                before, used = used, _activity(vty.pid)
                silent, idle = silent + 1, idle + 1 if used and used == before else 0
                if idle >= _IDLE_AND_SILENT or silent >= _SILENT:
                    self._report = msgspec.structs.replace(self._report, is_hung=True)
            return asking.result()
        finally:
            asking.cancel()

    async def _ask(self, vty: Place) -> Report:
        shown = _json(await vty.ask("show bgp neighbors json"))
        is_behind = any(name not in self._parsed[1].lines and name[0].isdigit() for name in shown)
        text = await self._configurations.read("bgpd", now=is_behind and not self._parsed[1].undivided)
        if text != self._parsed[0]:
            self._parsed = text, bgpd.Configuration.parse(text)
        known = {link.index: link for link in self._devices.all()}
        held = {
            known[index].name: [describe.address(Address.parse(each).local) for each in found]
            for index, found in self._devices.addresses().items()
            if index in known
        }
        report = bgpd.report(self._parsed[1], shown, lambda peer, link: self._source(peer, held.get(link)))
        wanting = self._configurations.redistributing("bgp")
        in_vrfs = [link.name for link in known.values() if link.master_kind == stacking.VRF]
        by_vrf = _json(await vty.ask(_IN_VRFS)) if in_vrfs else {}
        serves_vrfs = any("Established" in str(each) for name, each in by_vrf.items() if name != "default")
        return msgspec.structs.replace(
            report,
            addresses=[each for name in held.keys() - set(in_vrfs) for each in held[name]],
            other_links=in_vrfs,
            has_own_sessions=report.has_own_sessions or serves_vrfs,
            undivided=report.undivided + [f"FRR's 'redistribute bgp' in {wanting}"] * bool(wanting),
        )

    def _source(self, peer: str, on_the_link: list[str] | None) -> str:
        address = ipaddress.ip_address(peer)
        if on_the_link is not None:
            own = map(ipaddress.ip_address, on_the_link)
            alike = (
                e for e in own if (e.version, e.is_link_local) == (address.version, address.is_link_local)
            )
            return str(next(alike, ""))
        try:
            return describe.address(
                self._devices.route_to(address.packed).attributes.get(routes.PREFSRC, b"")
            )
        except OSError:  # there is no route
            return ""


def _json(text: str) -> dict[str, object]:
    """With no `router bgp`, it answers in words."""
    try:
        found = json.loads(text)
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def _activity(pid: int) -> str:
    """The CPU time of the main thread, which is the one that works. Empty while that waits for a core."""
    fields = Path(f"/proc/{pid}/task/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
    return "" if fields[0] == "R" else " ".join(fields[11:13])
