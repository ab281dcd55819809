"""Reads bgpd's configuration and its neighbors' state, for the session manager. Does no I/O.

A neighbor that needs more than the manager can do is left out, and bgpd then serves it by itself.
"""

import ipaddress
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from forz.protocol.neighbors import MAX_NEIGHBORS, Limit, Neighbor, Report, Settings

_FAMILIES = {"ipv4 unicast": (1, "ipv4Unicast"), "ipv6 unicast": (2, "ipv6Unicast")}
_NEEDS_THE_TABLE = re.compile(
    r"aggregate-address .*\b(as-set|matching-MED-only)\b|neighbor \S+ (advertise-map|maximum-prefix-out)\b"
    r"|neighbor \S+ default-originate route-map|(import|export) (vpn|vrf)\b|advertise ipv[46] unicast"
    r"|bgp listen range|bmp targets"
)
_NEEDS_BGPD = re.compile(r"addpath-tx|capability orf|port \d|dont-capability-negotiate|override-capability")
_OF_ALL_NEIGHBORS = re.compile(r"bgp long-lived-graceful-restart")
_CUT = ("Interface down", "Neighbor address lost", "Waiting for NHT", "No path to", "BFD down")
_MAX_REASONS = 10


@dataclass
class Configuration:
    """Of the default VRF."""

    lines: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    """For each neighbor or group, what follows its name, with the address family if it is under one."""
    undivided: list[str] = field(default_factory=list)
    for_all: str = ""

    @staticmethod
    def parse(text: str) -> "Configuration":
        found, is_ours, family = Configuration(), False, ""
        for whole in text.split("\n"):
            line, words = whole.strip(), whole.split(maxsplit=2)
            if whole[:1] != " ":
                is_ours, family = bool(re.fullmatch(r"router bgp \S+( as-notation \S+)?", line)), ""
            elif line.startswith(("address-family ", "exit-address-family")):
                family = line.partition(" ")[2]
            elif line == "import vrf default" or (is_ours and _NEEDS_THE_TABLE.match(line)):
                found.undivided.append(f"FRR's '{line}'")
            elif is_ours and _OF_ALL_NEIGHBORS.match(line):
                found.for_all = line
            if is_ours and len(words) == 3 and words[0] == "neighbor":
                found.lines.setdefault(words[1], []).append((family, words[2]))
        return found

    def find(self, name: str, pattern: str, family: str = "") -> re.Match[str] | None:
        """A neighbor's own line, or else its group's."""
        own = self.lines.get(name, [])
        groups = (re.search(r"\bpeer-group (\S+)$", line) for _, line in own if not line.startswith("descr"))
        lines = own + [each for group in groups if group for each in self.lines.get(group[1], [])]
        matches = (re.match(pattern, line) for where, line in lines if family in (where, "*"))
        return next(filter(None, matches), None)


Source = Callable[[str, str], str]
"""The router's address for a peer, given the link that it is to be on, if any."""


def report(config: Configuration, shown: dict[str, Any], source: Source) -> Report:
    """As far as bgpd tells it. `shown` is from `show bgp neighbors json`."""
    rows = {name: row for name, row in shown.items() if isinstance(row, dict) and "bgpState" in row}
    addresses = {name: _address(row.get("bgpNeighborAddr", name)) for name, row in rows.items()}
    uses, found, reasons = Counter(addresses.values()), list[Neighbor](), dict[str, str]()
    for name, row in rows.items():
        if not addresses[name]:  # an unnumbered one that has yet to be heard
            continue
        if why := next(_obstacles(config, name, row, uses[addresses[name]], len(found)), ""):
            reasons[name] = f"neighbor {name}, {why}"
        else:
            found.append(_neighbor(config, name, addresses[name], row, source))
    return Report(
        is_known=True,
        neighbors=found,
        direct=[addresses[name] for name in reasons],
        has_own_sessions=any(rows[name]["bgpState"] == "Established" for name in reasons),
        undivided=[*config.undivided, *reasons.values()][:_MAX_REASONS],
    )


def _obstacles(config: Configuration, name: str, row: dict[str, Any], uses: int, count: int) -> Iterator[str]:
    others = row.get("addressFamilyInfo", {}).keys() - {shown for _, shown in _FAMILIES.values()}
    yield from (f"which has the family {each}" for each in sorted(others))
    if line := config.find(name, _NEEDS_BGPD.pattern, "*"):
        yield f"which has '{line.string}'"
    if config.for_all:
        yield f"which has '{config.for_all}'"
    if "peerSubnetRangeGroup" in row:
        yield "which is dynamic"
    if uses > 1:
        yield "whose address another has too"
    if count >= MAX_NEIGHBORS:
        yield f"which comes after the first {MAX_NEIGHBORS:,}"


def _neighbor(
    config: Configuration, name: str, address: str, row: dict[str, Any], source: Source
) -> Neighbor:
    def value(pattern: str) -> str:
        return found[1] if (found := config.find(name, pattern)) else ""

    chosen = value(r"update-source (\S+)") or value(r"interface (\S+)$") * bool(_address(name))
    hops = value(r"ttl-security hops (\d+)")
    local = _address(chosen) or source(address, chosen if _address(name) else name)
    settings = Settings(
        address,
        local if (":" in local) == (":" in address) else "",
        row.get("remoteAs", 0),
        value(r"password (\S+)"),
        bool(config.find(name, r"passive$")),
        256 - int(hops) if hops else 0,
    )
    limits = []
    for family, (number, key) in _FAMILIES.items():
        limit = config.find(name, r"maximum-prefix (\d+)(.*)", family)
        if limit and "warning-only" not in limit[2]:
            accepted = row.get("addressFamilyInfo", {}).get(key, {}).get("acceptedPrefixCounter", 0)
            limits.append(Limit(number, int(limit[1]), accepted, "force" in limit[2]))
    is_up = row["bgpState"] == "Established"
    is_enabled = not (row.get("adminShutDown") or row.get("prefixesConfigExceedMax"))
    is_cut = not is_up and row.get("lastResetDueTo", "").startswith(_CUT)
    return Neighbor(settings, is_enabled, is_up, is_cut, tuple(limits))


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        return ""
