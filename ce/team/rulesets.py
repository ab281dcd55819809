"""Shares the nftables ruleset.

Its entry is only a token, and a CE that lacks that ruleset fetches it whole.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ce.team.configuration import NotYet, Reach
from forz.linux import nftables as kernel
from forz.linux.namespace import Namespace
from forz.netlink import codec, nftables
from forz.netlink.nftables import Item
from forz.netlink.ruleset import Ruleset
from forz.protocol import services
from forz.runtime.api import Command, Items
from forz.runtime.views import Row

_NAME, _COMMAND = "ruleset", "shared-ruleset"


@dataclass(frozen=True)
class _Fetched:
    token: bytes
    ruleset: bytes


class Rulesets:
    prefixes: tuple[str, ...] = (_NAME,)

    def __init__(
        self,
        namespace: Namespace,
        lineage: str,
        taken: tuple[int, str],
        ask: Callable[..., Awaitable[list[Row]]],
        wake: Callable[[], None],
    ) -> None:
        """`ask` runs a command on the other CEs until one has rows."""
        self.taken = taken
        """The generation here that came from another CE, and its token."""
        self._kernel, self._lineage = kernel.Nftables.if_present(namespace), lineage
        self._ask, self._wake = ask, wake
        self._generation = 0
        self._fetching: asyncio.Future[list[Row]] | None = None

    def commands(self) -> dict[str, Command]:
        return {_COMMAND: self._give}

    def has_changed(self) -> bool:
        return bool(self._kernel and self._kernel.generation() != self._generation)

    def read(self) -> dict[str, bytes]:
        if self._kernel is None:
            return {}
        self._generation = self._kernel.generation()
        return {_NAME: self._token(self._generation)} if self._kernel.dump(nftables.TABLE) else {}

    def reach(self, name: str, value: bytes) -> Reach:
        return lambda other: False

    def write(self, name: str, value: bytes) -> None:
        if self._kernel is None:
            raise OSError(0, "this CE's kernel has no nftables")
        wanted = Ruleset.parse(codec.split(self._fetch(value) if value else b""))
        if self.has_changed():  # an operator's change here is later, and is about to be noticed
            raise NotYet
        held = map(Item.parse, self._kernel.dump(nftables.TABLE))
        self._kernel.commit([*map(kernel.removal, held), *wanted.requests()])
        self.taken = self._kernel.generation(), value.decode(errors="replace")

    def _token(self, generation: int) -> bytes:
        return (self.taken[1] if generation == self.taken[0] else f"{self._lineage} {generation}").encode()

    def _fetch(self, token: bytes) -> bytes:
        if self._fetching and self._fetching.done():
            for each in services.from_rows(_Fetched, self._fetching.result()):
                if each.token == token:
                    return each.ruleset
            self._fetching = None
        if self._fetching is None:
            self._fetching = asyncio.ensure_future(self._ask(_COMMAND, token=token.decode(errors="replace")))
            self._fetching.add_done_callback(self._fetched)
        raise NotYet

    def _fetched(self, fetching: asyncio.Future[list[Row]]) -> None:
        if not fetching.cancelled() and fetching.result():
            self._wake()

    async def _give(self, token: str) -> Items:
        if self._kernel and self._token(self._kernel.generation()) == token.encode():
            generation, ruleset = self._kernel.read()
            yield [vars(_Fetched(self._token(generation), ruleset.pack()))]
