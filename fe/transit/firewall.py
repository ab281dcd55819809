"""Keeps this FE's copy of the CE's ruleset: all the router namespace's tables but Forz's own."""

import asyncio
from collections.abc import Callable, Mapping

from fe.backends.contract import is_real_port
from fe.router import lanes
from forz import naming
from forz.errors import Rejected
from forz.linux import nftables as kernel
from forz.linux.namespace import Namespace
from forz.netlink import codec, nftables
from forz.netlink.links import Link
from forz.netlink.nftables import CHAIN, GENERATION, OBJECT, RULE, TABLE, Expression, Item
from forz.netlink.ruleset import Ruleset
from forz.protocol.treatment import Counted

_USERDATA = {RULE: nftables.RULE_USERDATA, OBJECT: 8}
_EGRESS, _MARK = 1, 3
_MAX_REMEMBERED = 100_000


class Firewall:
    """Each change is one transaction, and keeps what the unchanged rules have counted.

    Until it is first given a ruleset, it leaves alone what an earlier run has loaded.
    """

    def __init__(self, namespace: Namespace, drifted: Callable[[], None]) -> None:
        self.is_stale = False
        """Whether the kernel may have something else than what was last loaded."""
        self._kernel, self._drifted = kernel.Nftables(namespace), drifted
        self._devices: list[list[str]] = []
        self._counts: dict[str, list[int]] = {}
        self._monitor = self._kernel.monitor(2**20)
        self._monitor.ignore(self._kernel.port)
        asyncio.get_running_loop().add_reader(self._monitor, self._read)

    def load(self, ruleset: Ruleset, links: Mapping[int, Link]) -> None:
        """Raises OSError if the kernel refuses it, which leaves the one before."""
        held = [each for each in map(Item.parse, self._kernel.dump(TABLE)) if not _is_own(each)]
        self._devices, self.is_stale = _devices(ruleset, links), False
        if held:
            self.counted()
        stamps, devices, items, guards = ruleset.stamps(), iter(self._devices), [], []
        for place, item in enumerate(ruleset.items):
            if place in stamps:
                item = self._stamped(item, stamps[place])
            elif _is_on_devices(item):
                names = next(devices)
                guards += [_guard(item)] if names and _is_egress(item) else []
                item = nftables.on_devices(item, names) if names else item.without(*_OF_A_BASE_CHAIN)
            items.append(item)
        self._kernel.commit(
            [*map(kernel.removal, held), *Ruleset(guards + items, ruleset.elements).requests()]
        )

    def change(self, requests: list[bytes]) -> None:
        """To its sets. Raises OSError."""
        self._kernel.commit(requests)

    def fits(self, ruleset: Ruleset, links: Mapping[int, Link]) -> bool:
        return not self.is_stale and self._devices == _devices(ruleset, links)

    def counted(self) -> list[Counted]:
        """Also by the rules that have gone, in case they come back when a port does."""
        found = {}
        for item in (Item.parse(each) for kind in _USERDATA for each in self._kernel.dump(kind)):
            if not _is_own(item) and (counts := nftables.counts(item)):
                found[codec.string(item.attributes.get(_USERDATA[item.type], b"")[2:])] = counts
        self._counts = (self._counts if len(self._counts) < _MAX_REMEMBERED // 2 else {}) | found
        return [Counted(*each) for each in self._counts.items()]

    def _stamped(self, item: Item, stamp: str) -> Item:
        """The stamp is its comment."""
        counts = iter(self._counts.get(stamp, ()))

        def carried() -> codec.Attributes:
            return {what: next(counts, 0).to_bytes(8) for what in (nftables.PACKETS, nftables.BYTES)}

        if stamp in self._counts and item.type == OBJECT:
            item = item.having({nftables.OBJECT_DATA: codec.pack(carried())})
        elif stamp in self._counts:
            found = nftables.expressions(item)
            item = nftables.with_expressions(
                item, (Expression(e.name, carried()) if e.name == "counter" else e for e in found)
            )
        return item.having({_USERDATA[item.type]: bytes([0, len(stamp) + 1]) + codec.c_string(stamp)})

    def _read(self) -> None:
        batches, lost = self._monitor.read(10_000)
        try:
            notes = (Item.parse(each) for batch in batches for each in codec.split(batch))
            self.is_stale |= lost or any(each.type != GENERATION and not _is_own(each) for each in notes)
        except Rejected:
            self.is_stale = True
        if self.is_stale:
            self._drifted()


_OF_A_BASE_CHAIN = (nftables.CHAIN_HOOK, nftables.CHAIN_POLICY, nftables.CHAIN_TYPE)


def _is_own(item: Item) -> bool:
    return item.table[1].startswith("forz")


def _hook(chain: Item) -> codec.Attributes:
    return codec.attributes(chain.attributes.get(nftables.CHAIN_HOOK, b""))


def _is_on_devices(item: Item) -> bool:
    return item.type == CHAIN and nftables.HOOK_DEVICES in _hook(item)


def _is_egress(chain: Item) -> bool:
    return chain.family == nftables.NETDEV and int.from_bytes(_hook(chain)[nftables.HOOK_NUMBER]) == _EGRESS


def _devices(ruleset: Ruleset, links: Mapping[int, Link]) -> list[list[str]]:
    """For each chain on devices, those that are here. The FE that routes a frame applies its egress rules."""
    found = []
    for chain in filter(_is_on_devices, ruleset.items):
        here = {
            link.name
            for link in links.values()
            if (naming.is_port(link.index) if _is_egress(chain) else is_real_port(link))
        }
        found.append([name for name in map(codec.string, nftables.devices(_hook(chain))) if name in here])
    return found


def _guard(chain: Item) -> Item:
    """The first rule of an egress chain: meta mark SENT accept."""
    one, value = nftables.u32(1), codec.attribute(nftables.VALUE, codec.U32.pack(lanes.SENT))
    accept = codec.attribute(
        nftables.VERDICT, codec.attribute(nftables.VERDICT_CODE, nftables.u32(nftables.ACCEPT))
    )
    found = (
        Expression("meta", {1: one, 2: nftables.u32(_MARK)}),
        Expression("cmp", {1: one, 2: nftables.u32(0), 3: value}),
        Expression("immediate", {1: nftables.u32(0), 2: accept}),
    )
    names = {
        nftables.OWNER: chain.attributes[nftables.OWNER],
        nftables.RULE_CHAIN: chain.attributes[nftables.CHAIN_NAME],
    }
    return nftables.with_expressions(Item(RULE, chain.family, names), found)
