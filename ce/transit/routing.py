"""Makes sure that an FE can tell, as a packet arrives, whether it would leave by the CE. Does no I/O.

The FE asks its table early, before any firewall rule has changed the packet. That answer knows only the
addresses, and only a route's first hop. Where more could matter, more ports are diverted.
"""

from collections.abc import Collection, Iterable, Mapping

from ce.kernel.shapes import Use
from forz import naming
from forz.netlink import codec, nexthops, rules
from forz.netlink.codec import BODY, number
from forz.netlink.links import Link
from forz.netlink.rules import FRA_MARK, Rule
from forz.protocol.treatment import Gap

_MASK, _SUPPRESS_GROUP, _OIFNAME = 16, 13, 17
_SEEN_EARLY = {1, 2, 4, 6, 11, 12, 14, 15, _OIFNAME, 19, 20, 21}
"""Addresses, what is no selector, and what no forwarded packet has."""


def unmirrored_rules(held: Iterable[bytes], links: Mapping[int, Link]) -> list[Gap]:
    """FEs have neither the links' groups nor names with odd characters."""
    found, by_name = [], {link.name: link for link in links.values()}
    for request in held:
        rule, selectors = Rule.parse(request), _selectors(request)
        link = by_name.get(rule.interface)
        if _SUPPRESS_GROUP in selectors:
            found.append(
                Gap(f"rule {rule.priority} suppresses a group of interfaces", [], f"rule {rule.priority}")
            )
        elif link and naming.is_port(link.index) and naming.interface_name(link.name, "") != link.name:
            reason = f"rule {rule.priority} names {link.name}, and FEs cannot use that name"
            found.append(Gap(reason, [link.index], f"rule {rule.priority}"))
    return found


def consequences(
    exits: set[int],
    uses: Collection[Use],
    objects: list[bytes],
    links: Mapping[int, Link],
    *,
    has_marks: bool,
) -> list[Gap]:
    """`exits` are the links that only the CE may send by, and `objects` has the nexthops and the rules."""
    groups = {
        nexthops.identity(each): nexthops.attributes(each) for each in objects if each[4] == codec.NEWNEXTHOP
    }
    ways = {(use.table, use.devices | _devices(use.nexthop, groups)) for use in uses}
    policies = [each for each in objects if each[4] == codec.NEWRULE and _is_late(each, has_marks=has_marks)]
    ports, exits = {link.name: index for index, link in links.items()}, set(exits)
    found: list[Gap] = []
    while True:
        more = []
        for devices in sorted({each for _, each in ways if each & exits}, key=sorted):
            if others := sorted((devices & links.keys()) - exits - {naming.LOOPBACK}):
                name = links[min(devices & exits)].name
                more.append(Gap(f"a multipath route also leads through {name}, which goes by the CE", others))
        tables = {table for table, devices in ways if devices & exits}
        for rule in map(Rule.parse, policies):
            reason = f"rule {rule.priority} may choose a route that goes by the CE"
            if (
                rule.invert
                or rule.interface == "lo"
                or rule.action == rules.GOTO
                or (rule.table in tables and not rule.interface)
            ):
                return [*found, Gap(reason)]
            if rule.table in tables and rule.interface in ports and ports[rule.interface] not in exits:
                more.append(Gap(reason, [ports[rule.interface]]))
        if not more:
            return found
        found += more
        exits |= {port for gap in more for port in gap.ports}


def _devices(identity: int, groups: Mapping[int, codec.Attributes]) -> frozenset[int]:
    members = [member for member, _ in nexthops.members(groups.get(identity, {}))] or [identity]
    return frozenset(
        number(found[nexthops.OIF]) for n in members if nexthops.OIF in (found := groups.get(n, {}))
    )


def _selectors(request: bytes) -> set[int]:
    found = codec.attributes(request, BODY + rules.RULE.size)
    return {
        kind for kind, value in found.items() if (kind, value) != (_SUPPRESS_GROUP, b"\xff" * 4)
    } - _SEEN_EARLY


def _is_late(request: bytes, *, has_marks: bool) -> bool:
    """Whether a rule selects by more than the early answer knows."""
    return bool(_selectors(request) - (set() if has_marks else {FRA_MARK, _MASK}) or request[BODY + 3])
