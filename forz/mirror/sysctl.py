"""The sysctls that FEs copy. They have no Netlink requests, so each comparison brings all their values."""

from collections.abc import Iterable, Iterator

from forz.mirror.base import Key, Kind, Memory, Notice
from forz.mirror.effect import Effect
from forz.netlink import codec
from forz.netlink.describe import Names

_GLOBAL = (
    "ipv4/fib_multipath_hash_fields",
    "ipv4/fib_multipath_hash_policy",
    "ipv4/fib_multipath_use_neigh",
    "ipv4/icmp_errors_use_inbound_ifaddr",
    "ipv4/icmp_ratelimit",
    "ipv4/icmp_ratemask",
    "ipv4/ip_default_ttl",
    "ipv4/ip_forward_use_pmtu",
    "ipv4/nexthop_compat_mode",
    "ipv6/fib_multipath_hash_fields",
    "ipv6/fib_multipath_hash_policy",
    "ipv6/icmp/ratelimit",
)
_BY_INTERFACE = {
    "ipv4": (
        "accept_local", "accept_source_route", "arp_accept", "arp_announce", "arp_filter", "arp_ignore",
        "ignore_routes_with_linkdown", "proxy_arp", "rp_filter", "send_redirects",
    ),
    "ipv6": ("ignore_routes_with_linkdown", "keep_addr_on_down", "proxy_ndp"),
}  # fmt: skip


def mirrored(interfaces: Iterable[str]) -> Iterator[str]:
    """In the order to write them: "all" can overwrite an interface's own value."""
    yield from _GLOBAL
    for interface in ("all", "default", *interfaces):
        for family, names in _BY_INTERFACE.items():
            yield from (f"{family}/conf/{interface}/{name}" for name in names)


class Sysctls(Kind):
    name, new, header = "sysctl", codec.NEWNETCONF, 4
    groups = (24, 25)
    effect = Effect.UNSURE
    core = True
    shared = False
    examples = ("sysctl -qw net.ipv4.conf.{port}.rp_filter=2",)

    def canonical(self, message: bytes) -> None:
        return None

    def key(self, request: bytes) -> Key:
        return (self.new,)

    def line(self, request: bytes, names: Names) -> str:
        return "sysctls"

    def dumps(self) -> list[bytes]:
        return []

    def notice(self, note: bytes, memory: Memory) -> Notice:
        return Notice(b"", self.effect if is_change(note) else 0)


def is_change(note: bytes) -> bool:
    """Such a notification has a link's index and one value. That of a new link has them all."""
    return len(codec.attributes(note, codec.BODY + 4)) == 2
