"""Works out which packets the main table alone cannot decide. Too many is always safe: Linux is right."""

from collections.abc import Iterable, Mapping

from fe.backends.ixp.api import LOCAL, Match, prefix_key
from forz.mirror.sysctl import OF_THE_FIRST_RELEASE
from forz.netlink import routes, rules
from forz.netlink.addresses import Address
from forz.netlink.rules import Rule
from forz.protocol.messages import Filter
from forz.protocol.steering import prefix_of
from forz.protocol.treatment import ADDRESS_LABELS

EVERYTHING = (Match(),)
_HONOURED = OF_THE_FIRST_RELEASE - {
    "ipv4/ip_forward_use_pmtu",
    "ipv4/fib_multipath_hash_fields",
    "ipv6/fib_multipath_hash_fields",
}


def is_honoured(ability: str) -> bool:
    """Whether the fast path is right with this in use. Neighbours and ICMP errors are the kernel's work."""
    is_kernels = any(word in ability for word in ("/neigh/", "arp", "icmp", "ndisc", "_na", "redirects"))
    return is_kernels or ability == ADDRESS_LABELS or ability in _HONOURED


def for_rules(held: Iterable[Rule], ports: Mapping[str, int]) -> list[Match]:
    """`held` are one family's in their order, and `ports` are those that packets come in by, by name."""
    matches, seen_local = list[Match](), False
    for rule in held:
        plain = rule.universal and rule.understood and rule.action == rules.TO_TABLE and rule.suppress < 0
        if plain and rule.table == routes.MAIN_TABLE and seen_local:
            return matches  # what misses there is an exception anyway
        if plain and rule.table == routes.LOCAL_TABLE:
            seen_local = True
        elif rule.invert or rule.universal:
            break
        elif rule.possible and rule.interface in ("", *ports):
            matches.append(Match(rule.destination, rule.source, ports.get(rule.interface, 0)))
    return list(EVERYTHING)


def backwards(matches: Iterable[Match]) -> list[Match]:
    """For a check of the source, which Linux routes as a reply that came in by the packet's own way out."""
    return list(dict.fromkeys(Match(each.source, each.destination) for each in matches))


def for_addresses(held: Iterable[Address]) -> tuple[dict[int, int], list[Match]]:
    """Host routes for the router's own addresses, and matches for whole prefixes of them."""
    pinned, matches = {}, []
    for address in held:
        for start, length, _ in address.own_prefixes():
            if length == 8 * len(start):
                pinned[prefix_key(start, length)] = LOCAL
            elif start[0] != 127:
                matches += [Match(destination=(start, length)), Match(source=(start, length))]
    return pinned, matches


def for_filters(filters: Iterable[Filter], size: int, own: Mapping[int, int]) -> list[Match]:
    """For addresses of `size` bytes. What is for one of the router's `own` is an exception already."""
    matches = {Match(prefix_of(each.destination), prefix_of(each.source)): None for each in filters}
    return [
        match
        for match in matches
        if len(match.destination[0] or match.source[0]) in (0, size)
        and prefix_key(*match.destination) not in own
    ]
