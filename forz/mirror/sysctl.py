"""Every network sysctl is in one of three classes: FEs copy it, it has no effect on transit, or it diverts.

A name is a path below /proc/sys/net. One that is in no list diverts, once it differs from a new namespace's.
Sysctls have no Netlink requests, so each comparison and each write brings the values of all that are
mirrored. A star in place of the interface gives the value for every port that is not named.
"""

import fnmatch
import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from forz.mirror.base import Key, Kind, Memory, Notice
from forz.mirror.effect import Effect
from forz.netlink import codec
from forz.netlink.describe import Names

FEATURE = "sysctl-stars"
_GLOBAL = {
    "ipv4": """
        fib_multipath_hash_fields fib_multipath_hash_policy fib_multipath_hash_seed fib_multipath_use_neigh
        fwmark_reflect icmp_errors_extension_mask icmp_errors_use_inbound_ifaddr icmp_msgs_burst
        icmp_msgs_per_sec icmp_ratelimit icmp_ratemask ip_default_ttl ip_forward_update_priority
        ip_forward_use_pmtu ipfrag_high_thresh ipfrag_max_dist ipfrag_time nexthop_compat_mode
    """,
    "ipv6": """
        auto_flowlabels fib_multipath_hash_fields fib_multipath_hash_policy fwmark_reflect
        icmp/error_anycast_as_unicast icmp/errors_extension_mask icmp/ratelimit icmp/ratemask
        max_hbh_length max_hbh_opts_number seg6_flowlabel
    """,
    "mpls": "default_ttl ip_ttl_propagate platform_labels",
}
_TIMERS = "base_reachable_time_ms delay_first_probe_time gc_stale_time retrans_time_ms unres_qlen_bytes"
_ONLY_ON_THE_OWNER = "locktime mcast_resolicit mcast_solicit proxy_delay proxy_qlen ucast_solicit"
_BY_INTERFACE = {
    "ipv4/conf": """
        forwarding accept_local accept_source_route arp_accept arp_announce arp_evict_nocarrier arp_filter
        arp_ignore drop_gratuitous_arp ignore_routes_with_linkdown medium_id proxy_arp proxy_arp_pvlan
        route_localnet rp_filter send_redirects shared_media src_valid_mark
    """,
    "ipv6/conf": """
        forwarding accept_untracked_na drop_unsolicited_na force_forwarding force_tllao hop_limit
        ignore_routes_with_linkdown keep_addr_on_down ndisc_evict_nocarrier ndisc_tclass proxy_ndp
        suppress_frag_ndisc use_oif_addrs_only
    """,
}
_BY_PORT = {
    "ipv6/conf": "disable_ipv6 mtu",
    "mpls/conf": "input",
    **dict.fromkeys(("ipv4/neigh", "ipv6/neigh"), f"{_TIMERS} {_ONLY_ON_THE_OWNER} anycast_delay"),
}
_NO_EFFECT = """
    bridge/* core/* mptcp/* netfilter/* sctp/* smc/* unix/* vsock/* rds/* tipc/* ipv4/vs/* */xfrm?_gc_thresh
    ipv4/tcp_* ipv4/udp_* ipv4/raw_* ipv4/igmp_* ipv4/ip_local_* ipv4/icmp_echo_* ipv4/icmp_ignore_bogus_*
    ipv4/ping_* ipv4/ip_autobind_reuse ipv4/ip_dynaddr ipv4/ip_early_demux ipv4/ip_forward
    ipv4/ip_no_pmtu_disc ipv?/ip_nonlocal_bind ipv4/ip_unprivileged_port_start ipv4/ipfrag_low_thresh
    ipv?/fib_notify_on_flag_change ipv?/route/* ipv6/anycast_src_echo_reply ipv6/bindv6only ipv6/flowlabel_*
    ipv6/icmp/echo_* ipv6/idgen_* ipv6/ioam6_id* ipv6/ip6frag_* ipv6/max_dst_opts_*
"""
_NO_EFFECT_BY_INTERFACE = """
    accept_dad accept_ra* accept_redirects addr_gen_mode arp_notify autoconf bc_forwarding bootp_relay
    dad_transmits disable_policy disable_xfrm drop_unicast_in_l2_multicast enhanced_dad force_*_version igmpv*
    ioam6_id* max_addresses max_desync_factor mldv* ndisc_notify optimistic_dad promote_secondaries ra_*
    regen_* router_* secure_redirects seg6_require_hmac stable_secret tag temp_* use_optimistic use_tempaddr
    base_reachable_time retrans_time unres_qlen interval_probe_time_ms
"""
"""They act on the router's own packets and addresses, or on frames that go to the CE anyway, or they are
another name for one that is mirrored."""
_WRITE_THROUGH = ("ipv6/conf/all/", "ipv6/conf/default/")
_NOT_FOR_PORTS = re.compile(r"[^/]+/conf/(all|default)/mc_forwarding")


@functools.cache
def _matcher(patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(map(fnmatch.translate, patterns.split())))


def split(name: str) -> tuple[str, str]:
    """The name with a star for its interface, and that interface, if it has one."""
    parts = name.split("/")
    if len(parts) == 4 and parts[1] in ("conf", "neigh"):
        return "/".join((*parts[:2], "*", parts[3])), parts[2]
    return name, ""


def mirrored(interfaces: Iterable[str]) -> Iterator[str]:
    """In the order to write them: "all" can overwrite an interface's own value."""
    yield from (f"{folder}/{name}" for folder, names in _GLOBAL.items() for name in names.split())
    for interface in ("all", "default", *interfaces):
        for lists in (_BY_INTERFACE,) if interface in ("all", "default") else (_BY_INTERFACE, _BY_PORT):
            yield from (
                f"{folder}/{interface}/{name}" for folder, names in lists.items() for name in names.split()
            )


def of_ports(ports: Mapping[str, Mapping[str, str]], *, spelt_out: bool) -> dict[str, str]:
    """The mirrored ones by name, given each port's values by pattern.

    Release 0.1.0 knows no star, so for it those that it copies are `spelt_out`.
    """
    if not ports:
        return {}
    alike = {id(each): each for each in ports.values()}
    common = alike[Counter(map(id, ports.values())).most_common(1)[0][0]]
    named = OF_THE_FIRST_RELEASE if spelt_out else frozenset()
    own = {
        identity: [(p, v) for p, v in values.items() if p in _MIRRORED and (p in named or common.get(p) != v)]
        for identity, values in alike.items()
    }
    return {pattern: value for pattern, value in common.items() if pattern in _MIRRORED} | {
        pattern.replace("*", port): value
        for port, values in ports.items()
        for pattern, value in own[id(values)]
    }


def value_of(name: str, settings: Mapping[str, str]) -> str:
    """Empty if a comparison has not brought it."""
    pattern, interface = split(name)
    return settings.get(name) or ("" if interface in ("all", "default") else settings.get(pattern, ""))


def is_for_a_proxy(name: str) -> bool:
    """A proxy asks the port's owner for neighbours, in a way of its own."""
    return "/neigh/" not in name or name.rpartition("/")[2] in _TIMERS.split()


_MIRRORED = frozenset(split(name)[0] for name in mirrored(["port"]))


OF_THE_FIRST_RELEASE = frozenset(
    f"{folder}/{name}"
    for folder, names in {
        "ipv4": """
            fib_multipath_hash_fields fib_multipath_hash_policy fib_multipath_use_neigh
            icmp_errors_use_inbound_ifaddr icmp_ratelimit icmp_ratemask ip_default_ttl ip_forward_use_pmtu
            nexthop_compat_mode
        """,
        "ipv6": "fib_multipath_hash_fields fib_multipath_hash_policy icmp/ratelimit",
        "ipv4/conf/*": """
            accept_local accept_source_route arp_accept arp_announce arp_filter arp_ignore
            ignore_routes_with_linkdown proxy_arp rp_filter send_redirects
        """,
        "ipv6/conf/*": "ignore_routes_with_linkdown keep_addr_on_down proxy_ndp",
    }.items()
    for name in names.split()
)
"""Those that an FE of any version copies."""


def is_mirrored(name: str) -> bool:
    return split(name)[0] in _MIRRORED


def has_no_effect(name: str) -> bool:
    pattern, interface = split(name)
    if not interface:
        return bool(_matcher(_NO_EFFECT).match(name))
    if pattern in _MIRRORED:  # for these, "all" and "default" only set each interface's own value
        return name.startswith(_WRITE_THROUGH) and name.rpartition("/")[2] in _BY_PORT["ipv6/conf"].split()
    return bool(
        _NOT_FOR_PORTS.match(name) or _matcher(_NO_EFFECT_BY_INTERFACE).match(name.rpartition("/")[2])
    )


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
