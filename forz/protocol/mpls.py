"""Static MPLS-TP as the router file and the API declare it. The fields are the file's keys."""

import dataclasses
import ipaddress
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from forz import naming
from forz.errors import ForzError
from forz.protocol.payload import LATER, Whole
from forz.text import suggest

MAX_ITEMS, MAX_PREFIXES, MAX_WORKING = 2000, 20_000, 255
LABELS = 2**20
SWITCHES = ("lockout", "force", "manual", "clear")
CAPABILITY = "mpls"
INCAPABLE = "cannot switch labels: that takes the pcap backend, or ixp with the bpf device"
RANGES: dict[str, tuple[float, float]] = {
    "send": (16, LABELS - 1), "receive": (16, LABELS - 1), "ttl": (1, 255), "priority": (0, 255),
    "interval_ms": (3.3, 60_000), "multiplier": (1, 255), "measure_ms": (10, 60_000),
    "max_delay_ms": (0, 60_000), "max_loss": (0, 1), "vlan": (0, 4094), "traffic_class": (0, 7),
    "wait_to_restore": (0, 86_400), "hold_off_ms": (0, 10_000), "rate_mbps": (0.1, 400_000),
    "protection_mbps": (0, 400_000), "queue_ms": (1, 5000), "sample_ms": (1, 1000), "damping": (0, 3600),
}  # fmt: skip
CHOICES = {"mode": ("1:1", "1+1", "1:n"), "policy": ("rate", "queue", "none")}
_MAC = re.compile(r"[0-9A-Fa-f]{2}([:-][0-9A-Fa-f]{2}){5}")


@dataclass(frozen=True, kw_only=True)
class Side:
    """One pair of labels, on a `port` or groomed into the LSP `over`."""

    send: int
    receive: int
    port: str = ""
    over: str = ""
    next_mac: str = ""


@dataclass(frozen=True, kw_only=True)
class Lsp(Side):
    """This router's end of an LSP."""

    name: str
    prefixes: list[str] = field(default_factory=list)
    dscp: list[int] = field(default_factory=list)
    ttl: int = 255
    priority: int = 0
    active: bool = True
    interval_ms: float = 100.0
    multiplier: int = 3
    measure_ms: float = 1000.0
    max_delay_ms: float = 0.0
    max_loss: float = 0.0
    measure_loss: bool = field(default=True, metadata=LATER)
    measure_delay: bool = field(default=True, metadata=LATER)
    mep: str = field(default="", metadata=LATER)
    peer_mep: str = field(default="", metadata=LATER)
    uniform: bool = field(default=False, metadata=LATER)
    """The label's TTL is the packet's, so that traceroute shows the routers inside."""


@dataclass(frozen=True, kw_only=True)
class Transit:
    name: str
    west: Side
    east: Side
    priority: int = 0
    sheddable: bool = True


@dataclass(frozen=True, kw_only=True)
class Pseudowire:
    name: str
    port: str
    over: str
    send: int
    receive: int
    vlan: int = 0
    traffic_class: int = 0


@dataclass(frozen=True, kw_only=True)
class Protection:
    name: str
    working: list[str]
    protection: str
    mode: str = "1:1"
    revertive: bool = True
    wait_to_restore: float = 300.0
    hold_off_ms: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Radio:
    name: str
    port: str
    rate_mbps: float
    policy: str = "rate"
    protection_mbps: float = 0.0
    damping: float = 2.0
    queue_ms: float = 50.0
    sample_ms: float = 3.33


Item = Lsp | Transit | Pseudowire | Protection | Radio
KINDS: dict[str, type[Item]] = {
    kind.__name__.lower(): kind for kind in (Lsp, Transit, Pseudowire, Protection, Radio)
}
_T = TypeVar("_T", bound=Item | Side)


@dataclass(frozen=True)
class Mpls:
    lsp: list[Lsp] = field(default_factory=list)
    transit: list[Transit] = field(default_factory=list)
    pseudowire: list[Pseudowire] = field(default_factory=list)
    protection: list[Protection] = field(default_factory=list)
    radio: list[Radio] = field(default_factory=list)
    classes: dict[str, Whole] = field(default_factory=dict)
    """A traffic class by DSCP, where it is not the DSCP's top three bits."""
    synchronised: bool = False

    def items(self) -> list[Item]:
        return [each for kind in KINDS for each in getattr(self, kind)]

    def holding(self, items: list[Item]) -> "Mpls":
        """With these in place of its own."""
        lists: dict[str, Any] = {
            name: [each for each in items if type(each) is kind] for name, kind in KINDS.items()
        }
        return replace(self, **lists)


@dataclass(frozen=True)
class Additions:
    """What the API and the operator have changed. The FEs store it, and the highest `serial` counts."""

    serial: Whole = 0
    mpls: Mpls = field(default_factory=Mpls)
    active: dict[str, bool] = field(default_factory=dict)


class Fault(ForzError):
    def __init__(self, item: Item, key: str, problem: str) -> None:
        super().__init__(f"{type(item).__name__.lower()} {item.name}: {key}: {problem}")
        self.item, self.key, self.problem = item, key, problem


def pack_mep(text: str) -> bytes:
    """The Source MEP-ID TLV of an LSP's end (RFC 6428). Raises ValueError."""
    first, node, *last = text.split("::")
    numbers = [first, *last]
    if not all(re.fullmatch("[0-9]{1,10}", each) for each in numbers):
        raise ValueError(text)
    whole, tunnel, lsp = map(int, numbers)
    identity = int(ipaddress.IPv4Address(int(node) if re.fullmatch("[0-9]{1,10}", node) else node))
    if whole >= 2**32 or max(tunnel, lsp) >= 2**16 or not identity:
        raise ValueError(text)
    return struct.pack("!HHIIHH", 1, 12, whole, identity, tunnel, lsp)


def with_ports(item: Item, find: Callable[[str], str]) -> Item:
    """With each port as `find` names it. That raises ForzError for one that will not do."""

    def named(part: _T, key: str) -> _T:
        try:
            changes: dict[str, Any] = {"port": find(port)} if (port := getattr(part, "port", "")) else {}
        except ForzError as error:
            raise Fault(item, key, str(error)) from None
        return replace(part, **changes)

    if isinstance(item, Transit):
        return replace(item, west=named(item.west, "west.port"), east=named(item.east, "east.port"))
    return named(item, "port")


def ports_of(mpls: Mpls) -> set[str]:
    ports = {side.port for _, _, side in _sides(mpls) if side.port}
    return ports | {each.port for each in mpls.pseudowire} | {each.port for each in mpls.radio}


def merge(declared: Mpls, additions: Additions) -> tuple[Mpls, list[str]]:
    """And a sentence for each addition that is left out, since it no longer fits the file."""
    added, left_out = additions.mpls.items(), []
    while added:
        try:
            check(declared.holding(declared.items() + added))
            break
        except Fault as fault:
            left_out.append(f"what the API declared does not fit the router file: {fault}")
            kept = [each for each in added if each is not fault.item]
            added = kept if len(kept) < len(added) and len(left_out) < 20 else []
    merged = declared.holding(declared.items() + added)
    lsps = [replace(each, active=additions.active.get(each.name, each.active)) for each in merged.lsp]
    return replace(merged, lsp=lsps), left_out


def check(mpls: Mpls) -> None:
    """Raises `Fault`, for the later of two that clash. Ports must be altnames."""
    items, holders = mpls.items(), dict[str, Item]()
    if len(items) > MAX_ITEMS:
        raise Fault(items[-1], "name", f"a router has up to {MAX_ITEMS:,} of these declarations.")

    def claim(item: Item, key: str, what: str) -> None:
        if other := holders.get(what):
            raise Fault(item, key, f"{what} is taken by {type(other).__name__.lower()} {other.name}.")
        holders[what] = item

    for item in items:
        _check_values(item, item, "")
        claim(item, "name", f"the name {item.name}")
    lsps = {each.name: each for each in mpls.lsp}
    spares = {each.protection for each in mpls.protection}
    for item, stem, side in _sides(mpls):
        _check_side(item, stem, side, lsps, spares)
        claim(item, f"{stem}receive", f"the label {side.receive}")
        claim(item, f"{stem}send", f"the label {side.send} on {side.over or side.port}")
    count = 0
    for lsp in mpls.lsp:
        for key, text in ((key, text) for key in ("mep", "peer_mep") if (text := getattr(lsp, key))):
            try:
                claim(lsp, key, "the {} {}::{}::{}::{}".format(key, *_mep_parts(pack_mep(text))))
            except ValueError:
                form = "Global_ID::Node_ID::Tunnel_Num::LSP_Num, such as 65000::10.0.0.1::7::1"
                raise Fault(lsp, key, f"'{text}' is not {form}.") from None
        if (count := count + len(lsp.prefixes)) > MAX_PREFIXES:
            raise Fault(lsp, "prefixes", f"a router's LSPs have up to {MAX_PREFIXES:,} in all.")
        for prefix in _prefixes(lsp, spares):
            for dscp in set(map(str, lsp.dscp)) or {"any"}:
                claim(lsp, "prefixes", f"{prefix} with DSCP {dscp}")
    for group in mpls.protection:
        _check_group(group, lsps)
        for key, name in (*(("working", each) for each in group.working), ("protection", group.protection)):
            claim(group, key, f"the LSP {name}")
    for radio in mpls.radio:
        claim(radio, "port", f"the radio on {radio.port}")
    used = {side.port for _, _, side in _sides(mpls)} | {each.port for each in mpls.pseudowire if each.vlan}
    for wire in mpls.pseudowire:
        claim(wire, "port", f"VLAN {wire.vlan} of {wire.port}" if wire.vlan else f"the port {wire.port}")
        if not wire.vlan and wire.port in used:
            raise Fault(wire, "port", f"with no vlan it takes all of {wire.port}, which has other uses.")


def _mep_parts(packed: bytes) -> tuple[object, ...]:
    whole, node, *numbers = struct.unpack("!4xIIHH", packed)
    return whole, ipaddress.IPv4Address(node), *numbers


def _sides(mpls: Mpls) -> Iterator[tuple[Item, str, Side]]:
    yield from ((each, "", each) for each in mpls.lsp)
    for transit in mpls.transit:
        yield from ((transit, "west.", transit.west), (transit, "east.", transit.east))
    for wire in mpls.pseudowire:
        yield wire, "", Side(send=wire.send, receive=wire.receive, over=wire.over)


def _check_values(item: Item, part: Item | Side, stem: str) -> None:
    for key, value in vars(part).items():
        if dataclasses.is_dataclass(value):
            _check_values(item, getattr(part, key), f"{key}.")
        elif key in RANGES and not RANGES[key][0] <= value <= RANGES[key][1]:
            raise Fault(item, stem + key, "{} is not from {} to {}.".format(value, *RANGES[key]))
        elif key in CHOICES and value not in CHOICES[key]:
            raise Fault(item, key, f"there is no {key} '{value}'. {suggest(value, CHOICES[key])}")
        elif key == "name" and not naming.ELEMENT_NAME.fullmatch(value):
            raise Fault(item, key, f"must be {naming.NAME_RULE}.")
        elif key == "next_mac" and value and not _MAC.fullmatch(value):
            raise Fault(item, stem + key, f"'{value}' is not a MAC address, such as 02:00:00:00:00:01.")
        elif key == "port" and not value and not isinstance(part, Side):
            raise Fault(item, key, "must name a port.")


def _check_side(item: Item, stem: str, side: Side, lsps: dict[str, Lsp], spares: set[str]) -> None:
    if bool(side.port) == bool(side.over):
        raise Fault(item, f"{stem}port", "give either a port, or with 'over' the LSP that carries it.")
    if not side.over:
        return
    if side.over not in lsps:
        raise Fault(item, f"{stem}over", f"no LSP {side.over} ends here. {suggest(side.over, lsps)}")
    if side.over in spares:
        raise Fault(item, f"{stem}over", f"{side.over} is a protection path. Name the working one.")
    if lsps[side.over].over and not isinstance(item, Pseudowire):
        raise Fault(item, f"{stem}over", f"a trunk must be on a port, and {side.over} is not.")


def _prefixes(lsp: Lsp, spares: set[str]) -> list[str]:
    if lsp.prefixes and lsp.name in spares:
        raise Fault(lsp, "prefixes", "a protection path carries only the traffic of its working paths.")
    if any(not 0 <= each < 64 for each in lsp.dscp) or (lsp.dscp and not lsp.prefixes):
        raise Fault(lsp, "dscp", "must be values from 0 to 63, which narrow down the prefixes.")
    try:
        return [str(ipaddress.ip_network(each)) for each in lsp.prefixes]
    except ValueError as error:
        raise Fault(lsp, "prefixes", f"{error}. Write it as in 10.0.2.0/24.") from None


def _check_group(group: Protection, lsps: dict[str, Lsp]) -> None:
    if not 0 < len(group.working) <= (MAX_WORKING if group.mode == "1:n" else 1):
        raise Fault(group, "working", f'must name one LSP, or with mode = "1:n" up to {MAX_WORKING}.')
    fes = set()
    for name in (*group.working, group.protection):
        if name not in lsps:
            key = "protection" if name == group.protection else "working"
            raise Fault(group, key, f"no LSP {name} ends here. {suggest(name, lsps)}")
        fes.add(lsps.get(lsps[name].over, lsps[name]).port.partition(":")[0])
    if len(fes) > 1:
        raise Fault(group, "protection", f"its LSPs must leave by one FE, not {' and '.join(sorted(fes))}.")
