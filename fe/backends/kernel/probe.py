"""Keeps out the rules that this kernel would hold differently.

A kernel ignores a selector that is newer than it is, so the rule would catch more than it should. Each new
set of selectors is therefore tried in a namespace of its own. A rule that fails is replaced by one that does
nothing.
"""

import contextlib
from zlib import crc32

from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.table import KernelTable
from forz.mirror import kinds
from forz.mirror.rule import Rules
from forz.netlink import codec, rules
from forz.netlink.codec import BODY, U32

_RULES = Rules()
_IN_EVERY_KERNEL = frozenset(range(25))


class RuleProbe:
    def __init__(self) -> None:
        self._holds: dict[tuple[int, frozenset[int]], bool] = {}
        self._originals: dict[bytes, bytes] = {}
        """Each placeholder's rule."""
        self._present: set[bytes] = set()

    def gaps(self) -> list[str]:
        lines = sorted(kinds.line(self._originals[each], {}) for each in self._present)
        return [f"this FE's kernel is too old for a selector of the {line}" for line in lines]

    def to_install(self, request: bytes) -> bytes:
        """Of a request that adds or removes a rule."""
        rule = _RULES.comparable(request)
        if self._is_held(rule):
            return request
        found = {rules.FRA_PRIORITY: _RULES.attributes(rule).get(rules.FRA_PRIORITY, bytes(4))}
        found[rules.FRA_TABLE] = U32.pack(crc32(rule) | 1 << 31)
        body = rules.RULE.pack(rule[BODY], 0, 0, 0, 0, 0, 0, rules.NOP, 0) + codec.pack(found)
        self._originals[body] = rule
        (self._present.add if request[4] == codec.NEWRULE else self._present.discard)(body)
        return codec.message(request[4], codec.flags_of(request), body)

    def as_wanted(self, held: list[bytes]) -> list[bytes]:
        """A dump of objects, with each placeholder shown as its rule."""
        if not self._originals:
            return held
        places = {_identity(body): body for body in self._originals}
        found = [places.get(_identity(each[BODY:])) if each[4] == codec.NEWRULE else None for each in held]
        self._present = set(filter(None, found))
        return [self._originals[body] if body else each for each, body in zip(held, found, strict=True)]

    def _is_held(self, rule: bytes) -> bool:
        key = rule[BODY], frozenset(_RULES.attributes(rule)) - _IN_EVERY_KERNEL
        if key[1] and key not in self._holds:
            with (
                contextlib.closing(Namespace.anonymous()) as scratch,
                contextlib.closing(Netlink(scratch)) as netlink,
            ):
                netlink.write([rule])
                held = map(_RULES.attributes, KernelTable(netlink).objects_of(codec.NEWRULE))
                self._holds[key] = any(key[1] <= each.keys() for each in held)
        return self._holds.get(key, True)


def _identity(body: bytes) -> tuple[int, int, bytes | None, bytes | None]:
    found = codec.attributes(body, rules.RULE.size)
    return body[0], body[7], found.get(rules.FRA_PRIORITY), found.get(rules.FRA_TABLE)
