"""The nftables table, in the machine's own namespace, that keeps strangers' frames out of the fabric.

It drops only what is for one of the router's VNIs, so the machine's other VXLAN networks are left alone.
It is written through Netlink, since a change should not hold up the daemon for a run of `nft`.
"""

import contextlib
import socket
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from forz import naming
from forz.formats.packets import UDP
from forz.linux.nftables import Nftables, removal
from forz.netlink import codec, nftables
from forz.netlink.codec import U32, c_string
from forz.netlink.nftables import ACCEPT, DROP, NAME, OWNER, Expression, Item, u32

STRANGER, INTERFACE, UNENCRYPTED = CAUSES = ("stranger", "interface", "unencrypted")
_SET = c_string("members")
_REGISTER, _INPUT_HOOK, _PRIORITY, _IPV4_ADDRESS = u32(1), 1, -10, 7
_EQUAL, _UNEQUAL, _AT_MOST, _AT_LEAST = 0, 1, 3, 5
_GOTO = -4


class Rules(NamedTuple):
    port: int
    interface: int
    addresses: frozenset[str]
    vnis: tuple[tuple[int, int], ...]
    """The first and the last of each range."""
    encrypted: bool


def _meta(key: int) -> Expression:
    return Expression("meta", {1: _REGISTER, 2: u32(key)})


def _payload(base: int, offset: int, size: int) -> Expression:
    return Expression("payload", {1: _REGISTER, 2: u32(base), 3: u32(offset), 4: u32(size)})


def _is(value: bytes, how: int = _EQUAL) -> Expression:
    return Expression("cmp", {1: _REGISTER, 2: u32(how), 3: codec.attribute(nftables.VALUE, value)})


def _from_member(*, negated: bool = False) -> list[Expression]:
    return [_payload(1, 12, 4), Expression("lookup", {1: _SET, 2: _REGISTER, 4: u32(1), 5: u32(negated)})]


def _verdict(code: int, chain: str = "") -> Expression:
    found = {nftables.VERDICT_CODE: code.to_bytes(4, signed=True)}
    found |= {nftables.VERDICT_CHAIN: c_string(chain)} if chain else {}
    return Expression("immediate", {1: u32(0), 2: codec.attribute(nftables.VERDICT, codec.pack(found))})


def _drop(cause: str) -> list[Expression]:
    return [Expression("objref", {1: u32(nftables.COUNTER_OBJECT), 2: c_string(cause)}), _verdict(DROP)]


def _chains(rules: Rules) -> dict[str, list[list[Expression]]]:
    interface, protocol, has_ipsec = _meta(4), _meta(16), _meta(25)
    port, vni = _payload(2, 2, 2), _payload(2, 12, 3)
    data, secured = U32.pack(rules.interface), [has_ipsec, _is(b"\1")] * rules.encrypted
    ours = [[_is(low.to_bytes(3), _AT_LEAST), _is(high.to_bytes(3), _AT_MOST)] for low, high in rules.vnis]
    return {
        "refuse": [
            [*_from_member(negated=True), *_drop(STRANGER)],
            [interface, _is(data, _UNEQUAL), *_drop(INTERFACE)],
            _drop(UNENCRYPTED),
        ],
        "fabric": [
            [interface, _is(data), *_from_member(), *secured, _verdict(ACCEPT)],
            [interface, _is(U32.pack(naming.LOOPBACK)), *_from_member(), _verdict(ACCEPT)],
            *([vni, *each, _verdict(_GOTO, "refuse")] for each in ours),
        ],
        "input": [
            [protocol, _is(bytes([UDP])), port, _is(rules.port.to_bytes(2)), _verdict(_GOTO, "fabric")]
        ],
    }


class Guard:
    def __init__(self, kernel: Nftables, element: str) -> None:
        self.name = c_string(f"forz-{element}")
        self._kernel, self._counts = kernel, Counter(dict.fromkeys(CAUSES, 0))
        self._table = self._item(nftables.TABLE, {})
        self._set = self._item(nftables.SET, {NAME: _SET})

    def addresses(self) -> set[str] | None:
        """Those that the kernel's table takes frames from, if it has the table."""
        try:
            self._kernel.get(self._table)
        except FileNotFoundError:
            return None
        found = set()
        with contextlib.suppress(FileNotFoundError):
            for item in map(Item.parse, self._kernel.dump(nftables.ELEMENTS, self._set)):
                for each in nftables.items_of(item.attributes.get(nftables.ELEMENT_LIST, b"")):
                    key = codec.attributes(codec.attributes(each)[nftables.KEY])[nftables.VALUE]
                    found.add(socket.inet_ntoa(key[:4]))
        return found

    def counts(self) -> dict[str, int]:
        """They go on from where they were when the table is written again, even after a flush."""
        with contextlib.suppress(FileNotFoundError):
            for cause in CAUSES:
                packets, _ = nftables.counts(self._kernel.get(self._counter(cause)))
                self._counts[cause] = max(self._counts[cause], packets)
        return dict(self._counts)

    def write(self, rules: Rules | None) -> None:
        """In place of what was there, in one step. None removes the table."""
        self.counts()
        made = (each.message(codec.CREATE | codec.APPEND) for each in (self._items(rules) if rules else ()))
        keys = (
            codec.attribute(nftables.VALUE, socket.inet_aton(a)) for a in (rules.addresses if rules else ())
        )
        elements = [codec.attribute(nftables.KEY, each) for each in keys]
        self._kernel.commit(
            [
                self._table.message(codec.CREATE),
                removal(self._table),
                *made,
                *nftables.element_messages(nftables.ELEMENTS, self._set, elements),
            ]
        )

    def _item(self, kind: int, attributes: codec.Attributes) -> Item:
        return Item(kind, nftables.IPV4, {OWNER: self.name} | attributes)

    def _counter(self, cause: str) -> Item:
        kind = u32(nftables.COUNTER_OBJECT)
        return self._item(nftables.OBJECT, {NAME: c_string(cause), nftables.OBJECT_TYPE: kind})

    def _items(self, rules: Rules) -> Iterator[Item]:
        yield self._table
        yield self._set.having({4: u32(_IPV4_ADDRESS), 5: u32(4), nftables.SET_ID: u32(1)})
        for cause, count in self._counts.items():
            start = codec.attribute(nftables.PACKETS, count.to_bytes(8))
            yield self._counter(cause).having({nftables.OBJECT_DATA: start})
        hook = {
            nftables.HOOK_NUMBER: u32(_INPUT_HOOK),
            nftables.HOOK_PRIORITY: _PRIORITY.to_bytes(4, signed=True),
        }
        hooked = {nftables.CHAIN_HOOK: codec.pack(hook), nftables.CHAIN_TYPE: c_string("filter")}
        for name, lines in _chains(rules).items():
            chain = self._item(nftables.CHAIN, {nftables.CHAIN_NAME: c_string(name)})
            yield chain.having(hooked) if name == "input" else chain
            rule = self._item(nftables.RULE, {nftables.RULE_CHAIN: c_string(name)})
            yield from (nftables.with_expressions(rule, line) for line in lines)
