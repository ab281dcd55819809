"""What each of FRR's daemons runs with, and what the CEs have to know of that."""

import asyncio
import hashlib
import re
import time

from ce.frr import zapi
from ce.frr.daemons import Daemons

_FRESH, _IN_COSTS = 0.5, 20
_PERSONAL = re.compile(
    r"\s*(!|$|(no )?(hostname|domainname|log|debug|password|enable password|service|banner)\b|Current conf)"
)
_REDISTRIBUTED = re.compile(r"^ +redistribute (?:ipv[46] )?(\S+)", re.M)
_NOT_TOLD = re.compile(
    r"^ *(redistribute (?:ipv[46] )?(?:table\S*|ospf \d+)\b.*|ip(?:v6)? import-table .*)", re.M
)
_STATIC = re.compile(r"^ *ip(?:v6)? route .*", re.M)
_OF_NO_PROTOCOL = ("staticd", "mgmtd", "bfdd")


class Configurations:
    def __init__(self, daemons: Daemons) -> None:
        self.texts: dict[str, str] = {}
        """By daemon, as last read."""
        self._daemons = daemons
        self._due: dict[str, float] = {}

    async def read(self, daemon: str, *, now: bool = False) -> str:
        """A long one is read seldom. Raises OSError, or KeyError if the daemon has gone."""
        if now or daemon not in self.texts or time.monotonic() > self._due[daemon]:
            start = time.monotonic()
            text = await self._daemons.vtys[daemon].ask("show running-config")
            self._due[daemon] = time.monotonic() + min(
                max(_FRESH, _IN_COSTS * (time.monotonic() - start)), 30
            )
            self.texts[daemon] = text
        return self.texts[daemon]

    async def read_all(self) -> None:
        """One that hangs keeps its last."""
        self._daemons.look()
        self.texts = {name: text for name, text in self.texts.items() if name in self._daemons.vtys}
        reads = (asyncio.wait_for(self.read(name), 10) for name in self._daemons.vtys.keys() - {"watchfrr"})
        await asyncio.gather(*reads, return_exceptions=True)

    def redistributed(self) -> set[int]:
        """The protocols, by zebra's numbers for them."""
        names = {name for text in self.texts.values() for name in _REDISTRIBUTED.findall(text)}
        return {zapi.NAMES[name] for name in names & zapi.NAMES.keys()} - {zapi.SHARP}

    def static_distances(self) -> frozenset[int]:
        """Every number that may be one."""
        lines = (line for text in self.texts.values() for line in _STATIC.findall(text))
        return frozenset({1} | {int(e) for line in lines for e in re.findall(r" (\d{1,3})(?!\S)", line)})

    def redistributing(self, protocol: str) -> str:
        """The daemons that want its routes, as text."""
        return " and ".join(
            name for name, text in self.texts.items() if protocol in _REDISTRIBUTED.findall(text)
        )

    def warnings(self) -> list[str]:
        lines = sorted({line for text in self.texts.values() for line in _NOT_TOLD.findall(text)})
        return [
            f"FRR's '{line}' sees only this CE's routes, and none of the other CEs'" for line in lines[:5]
        ]

    def digests(self, *, is_sharded: bool) -> dict[str, str]:
        """Of the daemons that stand in for those of other CEs, by name and version."""
        found = {}
        for name, text in self.texts.items():
            if "\nrouter " in text or (is_sharded and name in _OF_NO_PROTOCOL):
                kept = "\n".join(line for line in text.split("\n") if not _PERSONAL.match(line))
                version = "".join(re.findall(r"^frr version (\S+)", text, re.M)[:1])
                found[f"{name} {version}"] = hashlib.sha256(kept.encode()).hexdigest()[:16]
        return found
