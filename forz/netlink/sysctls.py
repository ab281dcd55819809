"""The sysctls of a link, as Netlink shows them. Reading their files costs fifty times as much.

Each is named by its path below /proc/sys/net, with a star for the interface. tests/lab/test_sysctl.py holds
these tables to the files.
"""

import functools
import struct
from collections.abc import Iterable, Mapping

from forz.netlink import codec
from forz.netlink.codec import BODY, INET, INET6, MPLS
from forz.netlink.links import IFINFO, IFNAME

GET_NEIGHBOR_TABLES = 66
MPLS_INPUT = "mpls/conf/*/input"
_BY_FAMILY, _PARAMETERS, _INDEX, _MPLS_INPUT = 26, 6, 1, 7
_FOLDERS = {INET: "ipv4", INET6: "ipv6"}
_ARRAYS = {INET: 1, INET6: 2}
_PLACES = {
    INET: {
        "forwarding": 0, "mc_forwarding": 1, "proxy_arp": 2, "send_redirects": 5, "shared_media": 6,
        "rp_filter": 7, "accept_source_route": 8, "log_martians": 10, "arp_filter": 12, "medium_id": 13,
        "arp_announce": 17, "arp_ignore": 18, "arp_accept": 20, "accept_local": 22, "src_valid_mark": 23,
        "proxy_arp_pvlan": 24, "route_localnet": 25, "ignore_routes_with_linkdown": 28,
        "drop_gratuitous_arp": 30, "arp_evict_nocarrier": 32,
    },
    INET6: {
        "forwarding": 0, "hop_limit": 1, "mtu": 2, "proxy_ndp": 22, "accept_source_route": 24,
        "mc_forwarding": 25, "disable_ipv6": 26, "force_tllao": 28, "suppress_frag_ndisc": 32,
        "use_oif_addrs_only": 37, "ignore_routes_with_linkdown": 39, "drop_unsolicited_na": 41,
        "keep_addr_on_down": 42, "seg6_enabled": 44, "ndisc_tclass": 50, "rpl_seg_enabled": 51,
        "ioam6_enabled": 53, "ndisc_evict_nocarrier": 56, "accept_untracked_na": 57, "force_forwarding": 59,
    },
}  # fmt: skip
_NEIGHBORS = {
    "base_reachable_time_ms": (4, 1), "retrans_time_ms": (5, 1), "gc_stale_time": (6, 1000),
    "delay_first_probe_time": (7, 1000), "app_solicit": (9, 1), "ucast_solicit": (10, 1),
    "mcast_solicit": (11, 1), "anycast_delay": (12, 10), "proxy_delay": (13, 10), "proxy_qlen": (14, 1),
    "locktime": (15, 10), "unres_qlen_bytes": (16, 1), "mcast_resolicit": (17, 1),
}  # fmt: skip
"""Each one's attribute, and how many of its units make one of the file's."""
SHOWN = frozenset(
    f"{folder}/{where}/*/{name}"
    for family, folder in _FOLDERS.items()
    for where, names in (("conf", _PLACES[family]), ("neigh", _NEIGHBORS))
    for name in names
)
_Part = tuple[int, bytes | tuple[bytes | None, ...]]


def by_interface(
    links: Iterable[bytes], neighbor_tables: Iterable[bytes], of_mpls: Iterable[bytes] = ()
) -> dict[str, Mapping[str, str]]:
    """From a dump of each. Interfaces with the same values share one mapping."""
    timers: dict[int, list[_Part]] = {}
    for index, part in (_timers(each) for each in neighbor_tables if each[BODY] in _FOLDERS):
        timers.setdefault(index, []).append(part)
    for get in (codec.attributes(each, BODY + 4).get for each in of_mpls):
        timers.setdefault(codec.number(get(_INDEX, b"")), []).append((MPLS, get(_MPLS_INPUT, b"")))
    return {name: _values((*arrays, *timers.get(index, ()))) for index, name, arrays in map(_arrays, links)}


@codec.remembered
def _timers(message: bytes) -> tuple[int, _Part]:
    get = codec.attributes(codec.attributes(message, BODY + 4).get(_PARAMETERS, b"")).get
    return codec.number(get(_INDEX, b"")), (
        message[BODY],
        tuple(get(kind) for kind, _ in _NEIGHBORS.values()),
    )


@codec.remembered
def _arrays(message: bytes) -> tuple[int, str, tuple[_Part, ...]]:
    get = codec.attributes(message, BODY + IFINFO.size).get
    families = codec.attributes(get(_BY_FAMILY, b""))
    arrays = ((n, codec.attributes(families.get(n, b"")).get(kind, b"")) for n, kind in _ARRAYS.items())
    return codec.index_of(message), codec.string(get(IFNAME, b"")), tuple(arrays)


@functools.lru_cache(maxsize=256)
def _values(parts: tuple[_Part, ...]) -> Mapping[str, str]:
    found = {}
    for family, part in parts:
        if family == MPLS and isinstance(part, bytes):
            found[MPLS_INPUT] = str(codec.number(part))
            continue
        if isinstance(part, bytes):
            array = struct.unpack(f"<{len(part) // 4}i", part)
            for name, place in _PLACES[family].items():
                if place < len(array):
                    found[f"{_FOLDERS[family]}/conf/*/{name}"] = str(array[place])
            continue
        for (name, (_, unit)), value in zip(_NEIGHBORS.items(), part, strict=True):
            if value is not None:
                found[f"{_FOLDERS[family]}/neigh/*/{name}"] = str(codec.number(value) // unit)
    return found
