"""Which nftables expressions give the same result on an FE as on the CE."""

from typing import NamedTuple

from forz.netlink import nftables
from forz.netlink.nftables import Expression

_PLAIN = {
    "immediate", "cmp", "bitwise", "byteorder", "range", "counter", "exthdr", "fib", "reject", "notrack",
}  # fmt: skip
_META_READ = {0, 1, 3, 4, 5, 6, 7, 8, 9, 13, 15, 16, 19}
"""The length, protocols, mark, interfaces, realm and packet type."""
_META_WRITTEN = {2, 3, 12}
"""The priority, mark and trace flag."""
_FIELDS_WRITTEN = {(0, 1), (0, 2), (0, 4), (1, 1), (1, 3), (7, 1), (8, 1), (8, 2)}
"""The offsets and lengths with which DSCP, ECN, the flow label and the TTL are set."""
_NETWORK_HEADER, _RANDOM, _IPSEC = 1, 1, 4
_XTABLES = {
    "addrtype", "ah", "comment", "dccp", "dscp", "ecn", "esp", "frag", "hl", "icmp", "icmp6", "iprange",
    "length", "mac", "mark", "multiport", "pkttype", "rpfilter", "sctp", "tcp", "tcpmss", "tos", "ttl", "u32",
    "udp", "udplite", "DSCP", "HL", "MARK", "REJECT", "TCPMSS", "TOS", "TTL",
}  # fmt: skip
_ONE_WAY = {
    "dup", "dynset", "fwd", "hash", "last", "limit", "log", "lookup", "masq", "meta", "numgen", "osf",
    "payload", "queue", "quota", "rt", "hashlimit", "recent", "set", "statistic", "string", "time", "LOG",
    "MASQUERADE", "NFLOG", "NFQUEUE", "SET",
}  # fmt: skip
"""These need to see only the packets that reach them.

The answers to masquerade come to the router's address.
"""
_TRACKING = {"ct", "nat", "masq", "redir", "connlimit", "conntrack", "state", "connmark", "CONNMARK", "CT"}
_WORDS = {
    "ct": "connection tracking", "nat": "NAT", "masq": "masquerade", "redir": "redirect",
    "dynset": "a set that rules fill", "lookup": "a set that keeps state", "flow_offload": "a flowtable",
    "meta": "a meta key that FEs lack", "payload": "a change to a header",
    "objref": "an object that keeps state",
}  # fmt: skip


class Obstacle(NamedTuple):
    what: str
    is_one_way: bool
    """If not, the packets of the other direction must pass the CE too, and they may use any port."""


def name_of(expression: Expression) -> str:
    return expression.text(1) if expression.name in ("match", "target") else expression.name


def obstacle(expression: Expression, family: int, *, has_state: bool) -> Obstacle | None:
    """`has_state` says whether the set that it looks in, if any, changes by itself."""
    if _is_known(expression, family) and not has_state:
        return None
    name = name_of(expression)
    return Obstacle(_WORDS.get(name, name), name in _ONE_WAY)


def tracks_connections(expression: Expression) -> bool:
    return name_of(expression) in _TRACKING


def has_effect(expression: Expression) -> bool:
    """Whether it does more than to match, count, accept or jump."""
    if expression.name == "immediate":
        return (nftables.verdict(expression.attributes.get(2, b"")) or (nftables.ACCEPT,))[0] == nftables.DROP
    source = {"meta": 3, "payload": 5, "exthdr": 7}.get(expression.name)
    return expression.name in ("reject", "target", "notrack") or source in expression.attributes


def _is_known(expression: Expression, family: int) -> bool:
    number, written = expression.number, has_effect(expression)
    match expression.name:
        case "meta":
            return number(2) in (_META_WRITTEN if written else _META_READ)
        case "payload":
            known_field = number(2) == _NETWORK_HEADER and (number(3), number(4)) in _FIELDS_WRITTEN
            return not written or (known_field and family != nftables.NETDEV)
        case "match" | "target":
            return name_of(expression) in _XTABLES
        case "numgen":
            return number(3) == _RANDOM
        case "rt":
            return number(2) != _IPSEC
        case "objref":
            return number(1) == nftables.COUNTER_OBJECT and 3 not in expression.attributes
        case "lookup":
            return True
    return expression.name in _PLAIN
