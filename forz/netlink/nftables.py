"""nftables messages as bytes. Unlike rtnetlink's, their numbers are big-endian."""

from collections.abc import Iterable
from typing import NamedTuple

from forz.errors import malformed
from forz.netlink import codec
from forz.netlink.codec import BODY, Attributes

SUBSYSTEM = 10 << 8
TABLE, CHAIN, RULE, SET, ELEMENTS, GENERATION, OBJECT, FLOWTABLE = (
    SUBSYSTEM | number for number in (0, 3, 6, 9, 12, 15, 18, 22)
)
"""The NEW types. GET is the next number, and DEL the one after."""
GET, DELETE = 1, 2
INET, IPV4, ARP, NETDEV, BRIDGE, IPV6 = 1, 2, 3, 5, 7, 10
FAMILIES = {INET: "inet", IPV4: "ip", ARP: "arp", NETDEV: "netdev", BRIDGE: "bridge", IPV6: "ip6"}

OWNER = 1
"""Every message's first attribute is the name of its table."""
TABLE_FLAGS, TABLE_HANDLE, DORMANT = 2, 4, 0x1
CHAIN_NAME, CHAIN_HOOK, CHAIN_POLICY, CHAIN_TYPE, CHAIN_FLAGS = 3, 4, 5, 7, 10
HOOK_NUMBER, HOOK_PRIORITY, HOOK_DEVICE, HOOK_DEVICES = 1, 2, 3, 4
RULE_CHAIN, RULE_HANDLE, RULE_EXPRESSIONS, RULE_COMPAT, RULE_USERDATA = 2, 3, 4, 5, 7
NAME = 2
"""Of a set, an object or a flowtable, and of the set that elements belong to."""
SET_FLAGS, SET_ID, SET_EXPRESSION, SET_EXPRESSIONS = 3, 10, 17, 18
ANONYMOUS, TIMEOUT, FILLED_BY_RULES, MAPS_TO_OBJECTS = 0x1, 0x10, 0x20, 0x40
ELEMENT_LIST = 3
KEY, DATA, ELEMENT_FLAGS, EXPIRATION, ELEMENT_EXPRESSION, KEY_END, ELEMENT_EXPRESSIONS = 1, 2, 3, 5, 7, 10, 11
OBJECT_TYPE, OBJECT_DATA, COUNTER_OBJECT = 3, 4, 1
BYTES, PACKETS = 1, 2
VALUE, VERDICT, VERDICT_CODE, VERDICT_CHAIN = 1, 2, 1, 2
DROP, ACCEPT = 0, 1
_ITEM, _HEADER = 1, 4
_SET_DATA_TYPE, _VERDICTS = 6, 0xFFFF_FF00
_LONGEST_LIST = 60_000


class Item(NamedTuple):
    """One message: a table, a chain, a rule, a set, some elements, an object or a flowtable."""

    type: int
    family: int
    attributes: Attributes

    @staticmethod
    def parse(message: bytes) -> "Item":
        if len(message) < BODY + _HEADER or message[5] != SUBSYSTEM >> 8:
            raise malformed("that is no nftables message")
        return Item(codec.kind_of(message), message[BODY], codec.attributes(message, BODY + _HEADER))

    @property
    def table(self) -> tuple[int, str]:
        return self.family, self.text(OWNER)

    def text(self, attribute: int) -> str:
        return codec.string(self.attributes.get(attribute, b""))

    def number(self, attribute: int) -> int:
        return int.from_bytes(self.attributes.get(attribute, b""))

    def having(self, changes: Attributes) -> "Item":
        return self._replace(attributes=self.attributes | changes)

    def without(self, *attributes: int) -> "Item":
        return self._replace(attributes={k: v for k, v in self.attributes.items() if k not in attributes})

    def message(self, flags: int = 0) -> bytes:
        return codec.message(self.type, flags, bytes([self.family, 0, 0, 0]) + codec.pack(self.attributes))


class Expression(NamedTuple):
    name: str
    attributes: Attributes

    @staticmethod
    def parse(data: bytes) -> "Expression":
        found = codec.attributes(data)
        return Expression(codec.string(found.get(1, b"")), codec.attributes(found.get(2, b"")))

    def number(self, attribute: int) -> int:
        return int.from_bytes(self.attributes.get(attribute, b""))

    def text(self, attribute: int) -> str:
        return codec.string(self.attributes.get(attribute, b""))

    def value(self, attribute: int) -> bytes:
        """Of an attribute that holds data, and not a verdict."""
        return codec.attributes(self.attributes.get(attribute, b"")).get(VALUE, b"")

    def pack(self) -> bytes:
        return codec.pack({1: codec.c_string(self.name), 2: codec.pack(self.attributes)})


def u32(number: int) -> bytes:
    return number.to_bytes(4)


def items_of(listed: bytes) -> list[bytes]:
    return [value for _, value in codec.attribute_list(listed)]


def listing(items: Iterable[bytes]) -> bytes:
    return b"".join(codec.attribute(_ITEM, each) for each in items)


def expressions(rule: Item) -> list[Expression]:
    return list(map(Expression.parse, items_of(rule.attributes.get(RULE_EXPRESSIONS, b""))))


def with_expressions(rule: Item, found: Iterable[Expression]) -> Item:
    return rule.having({RULE_EXPRESSIONS: listing(each.pack() for each in found)})


def verdict(data: bytes) -> tuple[int, str] | None:
    """The code and the chain, if this data is a verdict."""
    if (packed := codec.attributes(data).get(VERDICT)) is None:
        return None
    found = codec.attributes(packed)
    code = int.from_bytes(found.get(VERDICT_CODE, b""), signed=True)
    return code, codec.string(found.get(VERDICT_CHAIN, b""))


def maps_to_verdicts(owner: Item) -> bool:
    return owner.number(_SET_DATA_TYPE) == _VERDICTS


def devices(hook: Attributes) -> list[bytes]:
    """A hook's, each with a zero byte at its end unless it is a prefix."""
    listed = codec.attribute_list(hook.get(HOOK_DEVICES, b"")) or [(_ITEM, hook.get(HOOK_DEVICE, b"\0"))]
    return [name if kind == _ITEM else name.rstrip(b"\0") for kind, name in listed]


def on_devices(chain: Item, names: Iterable[str]) -> Item:
    hook = codec.attributes(chain.attributes[CHAIN_HOOK])
    hook = {k: hook[k] for k in (HOOK_NUMBER, HOOK_PRIORITY)} | {
        HOOK_DEVICES: listing(map(codec.c_string, names))
    }
    return chain.having({CHAIN_HOOK: codec.pack(hook)})


def counts(item: Item) -> list[int]:
    """The packets and the bytes of each counter in a kernel's rule or object."""
    if item.type == OBJECT:
        is_counter = item.number(OBJECT_TYPE) == COUNTER_OBJECT
        found = [Expression("counter", codec.attributes(item.attributes[OBJECT_DATA]))] if is_counter else []
    else:
        found = expressions(item)
    return [each.number(what) for each in found if each.name == "counter" for what in (PACKETS, BYTES)]


def element_messages(kind: int, owner: Item, elements: Iterable[bytes]) -> list[bytes]:
    """For the set that `owner` is or names. An attribute holds under 64 KB, so there may be several."""
    head = Item(kind, owner.family, {each: owner.attributes[each] for each in (OWNER, NAME)})
    batches, size = list[list[bytes]](), _LONGEST_LIST
    for element in elements:
        if size + len(element) > _LONGEST_LIST:
            batches.append([])
            size = 0
        batches[-1].append(element)
        size += len(element) + 8
    return [
        head.having({ELEMENT_LIST: listing(each)}).message(codec.CREATE * (kind == ELEMENTS))
        for each in batches
    ]


def table_text(table: tuple[int, str]) -> str:
    return f"{FAMILIES.get(table[0], table[0])} {table[1]}"
