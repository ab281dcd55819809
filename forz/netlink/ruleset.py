"""A ruleset that any kernel can be given again: with no counts, and nothing that only a dump has."""

import hashlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

from forz.errors import malformed
from forz.netlink import codec, nftables
from forz.netlink.nftables import CHAIN, ELEMENTS, FLOWTABLE, OBJECT, RULE, SET, TABLE, Expression, Item

SetName = tuple[int, str, str]
"""A set's family, table and name."""
ORDER = (TABLE, CHAIN, OBJECT, FLOWTABLE, SET, ELEMENTS, RULE)
"""Each refers only to those before it."""
_KEPT = {
    TABLE: (1, 2, 4, 6),
    CHAIN: (1, 3, 4, 5, 7, 12),  # with no flags, an anonymous chain becomes an ordinary one
    OBJECT: (1, 2, 3, 4, 8),
    FLOWTABLE: (1, 2, 3, 7),
    SET: (1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 13, 15, 17, 18),
    RULE: (1, 2, 3, 4, 7),
}
_HANDLES = {TABLE: nftables.TABLE_HANDLE, RULE: nftables.RULE_HANDLE}
_STATE = {"counter": (1, 2, 3), "quota": (3, 4), "last": (1, 2, 3)}
_STATEFUL_OBJECTS = {1: "counter", 2: "quota"}
_IDENTITY = (nftables.KEY, nftables.KEY_END, nftables.ELEMENT_FLAGS)
_NOT_OF_AN_ELEMENT = (nftables.EXPIRATION, nftables.ELEMENT_EXPRESSION, 8, nftables.ELEMENT_EXPRESSIONS)
_STATEMENTS = (b"limit\0", b"quota\0")
_EXTHDR_FLAGS, _EXTHDR_SOURCE = 5, 7
_LAYER_4, _PROTOCOL_FIELDS = 16, {nftables.IPV4: (1, 9, 1), nftables.IPV6: (1, 6, 1)}


@dataclass
class Ruleset:
    items: list[Item] = field(default_factory=list)
    """All but the elements, in the order of the kernel's dumps. Tables and rules keep their handles."""
    elements: dict[SetName, dict[bytes, bytes]] = field(default_factory=dict)
    """Each set's, by what identifies them."""
    stateful: set[SetName] = field(default_factory=set)
    """The sets in which some element has a limit or a quota of its own."""

    @staticmethod
    def parse(messages: Iterable[bytes]) -> "Ruleset":
        """From a kernel's dumps, or from `pack`."""
        ruleset = Ruleset()
        for item in map(Item.parse, messages):
            if item.type == ELEMENTS:
                ruleset.change(item)
            elif item.type in _KEPT:
                ruleset.items.append(_canonical(item))
                ruleset.elements |= {set_name(item): {}} if item.type == SET else {}
            else:
                raise malformed(f"a ruleset has a message of type {item.type}")
        return ruleset

    def of(self, kind: int) -> list[Item]:
        return [each for each in self.items if each.type == kind]

    def tables(self) -> list[tuple[int, str]]:
        return [each.table for each in self.of(TABLE)]

    def change(self, item: Item) -> list[bytes]:
        """Add or remove the elements of a message. Returns the requests that do the same."""
        held = self.elements.get(set_name(item))
        if held is None or item.type not in (ELEMENTS, ELEMENTS + nftables.DELETE):
            raise malformed("elements are for a set that is not there")
        changed = []
        for element in nftables.items_of(item.attributes.get(nftables.ELEMENT_LIST, b"")):
            found = {k: v for k, v in codec.attributes(element).items() if k not in _NOT_OF_AN_ELEMENT}
            if any(name in element for name in _STATEMENTS):
                self.stateful.add(set_name(item))
            identity = codec.pack({k: found[k] for k in _IDENTITY if k in found})
            if item.type == ELEMENTS:
                held[identity] = identity if found.keys() <= set(_IDENTITY) else codec.pack(found)
                changed.append(held[identity])
            elif held.pop(identity, None):
                changed.append(identity)
        return nftables.element_messages(item.type, item, changed)

    def stamps(self) -> dict[int, str]:
        """A word for each rule and object, by its place in `items`. It lasts as long as its counts do."""
        handles = {each.table: each.attributes.get(nftables.TABLE_HANDLE, b"") for each in self.of(TABLE)}
        return {
            place: hashlib.sha256(handles.get(item.table, b"") + item.message()).hexdigest()[:16]
            for place, item in enumerate(self.items)
            if item.type in (RULE, OBJECT)
        }

    def pack(self) -> bytes:
        """To be sent, and parsed again."""
        return b"".join(message for kind in ORDER for message in self._messages(kind, self.of(kind)))

    def requests(self) -> list[bytes]:
        """Those that create it."""
        numbers = itertools.count(1)
        ready = [
            each.having({nftables.SET_ID: nftables.u32(next(numbers))}) if each.type == SET else _ready(each)
            for each in self.items
        ]
        return [
            m for kind in ORDER for m in self._messages(kind, [each for each in ready if each.type == kind])
        ]

    def _messages(self, kind: int, items: list[Item]) -> list[bytes]:
        if kind != ELEMENTS:
            return [each.message(codec.CREATE | codec.APPEND * (kind == RULE)) for each in items]
        return [
            message
            for owner in self.of(SET)
            for message in nftables.element_messages(
                ELEMENTS, owner, _in_order(self.elements[set_name(owner)])
            )
        ]


def set_name(item: Item) -> SetName:
    return *item.table, item.text(nftables.NAME)


def _in_order(elements: dict[bytes, bytes]) -> list[bytes]:
    """An interval's end must follow its start, and come before another's start at the same value."""

    def place(identity: bytes) -> tuple[bytes, bool]:
        key = identity[: (codec.number(identity[:2]) + 3) & ~3]
        return key, len(key) == len(identity)

    return [elements[identity] for identity in sorted(elements, key=place)]


def _canonical(item: Item) -> Item:
    item = item._replace(attributes={k: v for k, v in item.attributes.items() if k in _KEPT[item.type]})
    if item.type == TABLE:  # the other flags tie it to a process
        return item.having(
            {nftables.TABLE_FLAGS: nftables.u32(item.number(nftables.TABLE_FLAGS) & nftables.DORMANT)}
        )
    if item.type == RULE:
        return nftables.with_expressions(item, map(_fresh, nftables.expressions(item)))
    if item.type == OBJECT and (name := _STATEFUL_OBJECTS.get(item.number(nftables.OBJECT_TYPE))):
        data = Expression(name, codec.attributes(item.attributes.get(nftables.OBJECT_DATA, b"")))
        return item.having({nftables.OBJECT_DATA: codec.pack(_fresh(data).attributes)})
    if item.type == CHAIN and nftables.CHAIN_HOOK in item.attributes:
        hook = codec.attributes(item.attributes[nftables.CHAIN_HOOK])
        if hook.get(nftables.HOOK_DEVICES):  # a lone device is dumped in both forms
            hook.pop(nftables.HOOK_DEVICE, None)
        return item.having({nftables.CHAIN_HOOK: codec.pack(hook)})
    return item


def _fresh(expression: Expression) -> Expression:
    dropped = _STATE.get(expression.name, ())
    if expression.name == "exthdr" and _EXTHDR_SOURCE in expression.attributes:
        dropped = (_EXTHDR_FLAGS,)  # a kernel dumps this for a statement, and then refuses it
    return expression._replace(
        attributes={k: v for k, v in expression.attributes.items() if k not in dropped}
    )


def _ready(item: Item) -> Item:
    if item.type == RULE and (protocol := _protocol_for_xtables(item)):
        item = item.having(
            {nftables.RULE_COMPAT: codec.pack({1: nftables.u32(protocol), 2: nftables.u32(0)})}
        )
    return item.without(_HANDLES.get(item.type, 0))


def _protocol_for_xtables(rule: Item) -> int:
    """iptables' extensions insist on being told the rule's protocol, which no dump says."""
    found = nftables.expressions(rule)
    if not any(each.name in ("match", "target") for each in found):
        return 0
    for load, test in itertools.pairwise(found):
        by_meta = load.name == "meta" and load.number(2) == _LAYER_4
        by_field = load.name == "payload" and tuple(map(load.number, (2, 3, 4))) == _PROTOCOL_FIELDS.get(
            rule.family
        )
        if (by_meta or by_field) and test.name == "cmp" and not test.number(2):
            return int.from_bytes(test.value(3))
    return 0
