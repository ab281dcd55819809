"""The nftables rules that hand the router's own traffic to the CE, and put the fabric's on the wire."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from fe.backends.contract import Paths
from fe.backends.kernel import datagrams
from fe.backends.kernel.seats import LOOPBACK, Layout, Seat
from fe.router import lanes, policers
from fe.router.links import BULK, URGENT
from fe.router.nftables import TABLE
from fe.router.policers import RATES
from forz import naming
from forz.netlink import describe
from forz.netlink.addresses import Address
from forz.netlink.stacking import BOND, BRIDGE, MACVLAN, VRF, Outer
from forz.protocol.messages import Filter
from forz.protocol.treatment import LABELS


def _set(numbers: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, numbers))} }}"


_NO_GATEWAY = "169.254.70.90"  # the TAP resolves no neighbours, so any address will do
_FRAGMENTED = "465a:0"
"""A priority, which outlasts reassembly. A mark would too, but routing rules can see marks."""
_ROUTING = (
    f"meta l4proto {_set(policers.ROUTING_PROTOCOLS)}",
    f"tcp dport {_set(policers.ROUTING_TCP)} tcp flags & (syn | ack) != syn",
    f"tcp sport {_set(policers.ROUTING_TCP)}",
    f"udp dport {_set(policers.ROUTING_UDP)}",
    "meta protocol 0x0004",  # LLC, which carries IS-IS
    "meta protocol 0x8870",  # and its jumbo frames
)
_PLAIN_TRANSIT = (
    f"ip frag-off & 0x3fff == 0 meta pkttype host th dport != {policers.DHCP_CLIENT} "
    "fib daddr type unicast accept",
    "ip6 nexthdr { 6, 17 } meta pkttype host ip6 daddr != fe80::/10 fib daddr type unicast accept",
)
"""A short cut for most packets. The rules after it would accept them too."""
_OWN = ("fib daddr type { local, broadcast, anycast, multicast }",)
_OWN_IN_A_VRF = (
    "ip daddr 224.0.0.0/3",
    "ip6 daddr ff00::/8",
    "ip daddr @own4 fib daddr oif missing",
    "ip6 daddr @own6 fib daddr oif missing",
)
"""Before Linux 6.16 only the lookup of a way out knows the VRF. It finds none for an own address."""
_OTHER = {"ip": "ip6", "ip6": "ip"}
_SPANNING_TREE, _SLOW_PROTOCOLS = "01:80:c2:00:00:00", "01:80:c2:00:00:02"
_LINK_CONTROL = "01:80:c2:00:00:00-01:80:c2:00:00:0f"
_BY_TOS = [f"ip dscp & 6 == {dscp} meta priority set 0:{band}" for dscp, band in ((2, 2), (4, 6), (6, 4))]
"""The priority that the FE which routed the packet gave it, and that the fabric has lost."""
_DEVICES_A_CHAIN = 255
_CLASSES = (
    *((match, "routing") for match in _ROUTING),
    (f"icmpv6 type {_set(policers.NEIGHBOR_ICMPV6)}", "neighbor"),
    ("meta l4proto { 1, 58 }", "icmp"),  # by number: a minimal system has no /etc/protocols
    ("tcp flags & (syn | ack) == syn", "connect"),
    ("meta l4proto 6", "tcp"),
    ("", "other"),
)


@dataclass(frozen=True)
class Wiring:
    """The devices of one port. Names come from `naming.interface_name`, so they need no quoting."""

    index: int
    port: str
    fabric: str
    urgent_tap: str
    bulk_tap: str


class _Sink(NamedTuple):
    """The way to the daemon. `key` tells its policers and chains from others'."""

    key: str
    urgent: str
    bulk: str
    is_shared: bool = False
    """By many devices, so that a frame needs its device's index as its mark."""


def _police(name: str, key: str) -> str:
    return f"limit name {name}{key} counter name over_{name} drop"


def _policers(sink: _Sink) -> Iterable[str]:
    key = sink.key
    mark, unmark = ("meta mark set meta iif map @indexes", "meta mark set 0") if sink.is_shared else ("", "")
    for name, rate in (RATES | {"asking": RATES["neighbor"]}).items():
        yield f"limit {name}{key} {{ rate over {rate}/second burst {policers.burst(rate)} packets }}"
    for name in RATES:
        device = sink.urgent if name in ("routing", "neighbor") else sink.bulk
        yield f'chain {name}{key} {{ {_police(name, key)}; {mark} fwd to "{device}"; }}'
    yield f"chain punt{key} {{"
    yield from (f"{match} goto {name}{key}" for match, name in _CLASSES)
    yield "}"
    for chain, limit in (("copy", "neighbor"), ("hear", "asking")):
        over = f"limit name {limit}{key} counter name over_neighbor accept"
        yield f'chain {chain}{key} {{ {over}; {mark} dup to "{sink.urgent}" {unmark} accept; }}'


def _port(wiring: Wiring, filters: list[Filter], paths: Paths, layout: Layout) -> Iterable[str]:
    index, seat, lane = wiring.index, layout.ports.get(wiring.index, Seat()), f'fwd to "{wiring.fabric}"'
    yield from _policers(_Sink(str(index), wiring.urgent_tap, wiring.bulk_tap))
    yield f'chain in{index} {{ type filter hook ingress device "{wiring.port}" priority {lanes.FIRST};'
    if paths.diverts(index) and not paths.closed:
        learn = f"goto copy{index}" if paths.several_ces else "accept"
        yield from lanes.to_the_ce(wiring.fabric, paths, filters, f"goto punt{index}", learn)
    elif seat.master == BOND:
        yield f"ether daddr {_SLOW_PROTOCOLS} {_police('neighbor', str(index))}"
        yield f"ether daddr {_SLOW_PROTOCOLS} {lane}"
        yield f"ether daddr {_LINK_CONTROL} ether daddr != {_SPANNING_TREE} goto punt{index}"
    else:
        tentative = [each.local for each in map(Address.parse, paths.tentative) if each.index == index]
        yield from _arrival(str(index), seat, lane, tentative, filters, paths, layout)
    yield "}"
    yield f'chain out{index} {{ type filter hook ingress device "{wiring.fabric}" priority 0;'
    yield from _BY_TOS if index in paths.shaped else ()
    yield f"{lanes.onto_the_wire(wiring.port)}; }}"
    if index in layout.bases and paths.exits:
        yield f'chain down{index} {{ type filter hook egress device "{wiring.port}" priority {lanes.FIRST};'
        yield f"meta mark {lanes.BACK_DOWN} {lane}; }}"


def _on_devices(name: str, hook: str, names: list[str], action: str) -> Iterable[str]:
    for start in range(0, len(names), _DEVICES_A_CHAIN):
        listed = ", ".join(f'"{each}"' for each in names[start : start + _DEVICES_A_CHAIN])
        head = f"type filter hook {hook} devices = {{ {listed} }} priority {lanes.FIRST}"
        yield f"chain {name}_{start} {{ {head}; {action}; }}"


def _uppers(filters: list[Filter], paths: Paths, layout: Layout) -> Iterable[str]:
    tentative = [each.local for each in map(Address.parse, paths.tentative) if each.index in layout.built]
    if layout.uppers:  # nft takes no index for a mark
        pairs = _set(f"{each} : {each}" for each in sorted({naming.LOOPBACK, *layout.built}))
        yield f"map indexes {{ type iface_index : mark; elements = {pairs}; }}"
    for base, seats in layout.uppers.items():
        key = f"_over{base}"
        yield from _policers(_Sink(key, URGENT[1], BULK[1], is_shared=True))
        for number, (seat, names) in enumerate(seats.items()):
            way_down = f"meta mark set {lanes.BACK_DOWN} fwd to {seat.way_down}"
            yield f"chain in{key}_{number} {{"
            yield from _arrival(
                key, seat, way_down if seat.way_down else f"goto tcp{key}", tentative, filters, paths, layout
            )
            yield "}"
            yield from _on_devices(f"on{key}_{number}", "ingress", names, f"goto in{key}_{number}")
    is_bridged = f"meta mark != {lanes.SENT} ether daddr != {_LINK_CONTROL}"
    yield from _on_devices("blocked", "egress", layout.blocked, f"{is_bridged} drop")
    for name, kind, size in (("own4", "ipv4_addr", 4), ("own6", "ipv6_addr", 16)) if layout.built else ():
        held = sorted(describe.address(each) for each in layout.in_vrfs if len(each) == size)
        yield f"set {name} {{ type {kind}; {f'elements = {_set(held)};' * bool(held)} }}"


def _arrival(
    key: str,
    seat: Seat,
    lane: str,
    tentative: list[bytes],
    filters: list[Filter],
    paths: Paths,
    layout: Layout,
) -> Iterable[str]:
    """What a frame meets on a device. If it is accepted, it climbs the stack or is routed.

    This kernel answers ARP and neighbour solicitations, and the CE's daemons hear them too. Both kernels need
    the replies to their own.
    """
    punt = f"goto punt{key}"
    if seat.master == BRIDGE:
        yield from [f"ether daddr {_SPANNING_TREE} goto routing{key}"] * seat.has_stp
        yield f"ether daddr {_LINK_CONTROL} ether daddr != {_SPANNING_TREE} {punt}"
        yield from ["drop"] * seat.is_blocked
        return
    if seat.kind in (VRF, LOOPBACK):  # only what is for the router comes to a VRF's device
        yield f"{'fib daddr type local' * (seat.kind == LOOPBACK)} {punt}"
        return
    yield from [f"{lanes.TAGGED} accept"] * seat.has_vlans
    if not filters and not paths.exits and seat.master != VRF:
        yield from _PLAIN_TRANSIT
    yield f"meta pkttype {'!= host' if seat.kind == MACVLAN else 'other'} accept"  # the lower device had it
    yield f"arp operation reply goto copy{key}"
    yield f"meta protocol arp goto hear{key}"
    yield f"icmpv6 type nd-neighbor-advert goto copy{key}"
    if tentative:
        targets = ", ".join(f"0x{each.hex()}" for each in sorted(tentative))
        yield f"icmpv6 type nd-neighbor-solicit @th,64,128 {{ {targets} }} goto neighbor{key}"
    yield f"icmpv6 type nd-neighbor-solicit goto hear{key}"
    yield from (f"{lanes.match(each)} {punt}" for each in filters)
    yield f"meta pkttype != host {punt}"
    yield from ["meta protocol 0x8847 accept"] * (LABELS in paths.needs)
    yield f"meta protocol != {{ ip, ip6 }} {punt}"
    yield f"ip6 daddr fe80::/10 {punt}"
    for is_own in _OWN_IN_A_VRF if seat.master == VRF else _OWN:
        yield from (f"{each} {is_own} accept" for each in _of_tunnels(layout.tunnels, is_own))
        yield f"{is_own} {punt}"
    yield f"meta protocol ip udp dport {policers.DHCP_CLIENT} {punt}"  # for an address that it has yet to get
    if paths.exits and not paths.closed:
        yield f"fib daddr oif @exits {lane}"
    yield f"ip frag-off & 0x3fff != 0 meta priority set {_FRAGMENTED}"


def _of_tunnels(tunnels: list[Outer], beside: str = "") -> Iterable[str]:
    """Only the first fragment of a UDP datagram shows its port, so all of them are left to the CE."""
    for family, size, is_whole in (("ip", 4, "ip frag-off & 0x3fff == 0"), ("ip6", 16, "ip6 nexthdr udp")):
        alike = {
            each
            for each in tunnels
            if len(each.remote) == size and not beside.startswith(f"{_OTHER[family]} ")
        }
        if ends := sorted(f"{describe.address(e.remote)} . {e.protocol}" for e in alike if not e.port):
            yield f"{family} saddr . meta l4proto {_set(ends)}"
        if ports := sorted({each.port for each in alike if each.port}):
            yield f"{is_whole} udp dport {_set(ports)}"


def _strays(layout: Layout) -> Iterable[str]:
    """This kernel must not answer for the router, whatever the rules above have missed."""
    yield f"table inet {TABLE} {{ chain strays {{ type filter hook input priority 1;"
    yield "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept"
    yield from (f"{each} accept" for each in _of_tunnels(layout.tunnels))
    yield "drop; }\n}"


def _backstop(ports: list[Wiring], paths: Paths, layout: Layout) -> Iterable[str]:
    """Whatever the early look at the table has missed must not pass unchecked."""
    diverted = [each.index for each in ports if paths.diverts(each.index)]
    barred = paths.exits if paths.closed else paths.diverted | (paths.exits & layout.built)
    if diverted or barred:
        yield f"table inet {TABLE} {{ chain backstop {{ type filter hook forward priority {lanes.FIRST};"
        yield from (
            f"{way} {_set(sorted(each))} drop" for way, each in (("iif", diverted), ("oif", barred)) if each
        )
        yield "}\n}"
    if paths.reassembles:  # to name conntrack is to switch reassembly on
        yield f"table inet {TABLE} {{ chain whole {{ type filter hook prerouting priority -399;"
        yield "notrack; ct state invalid continue; }\n}"


def _slow_path(ports: list[Wiring], stand_ins: dict[int, str]) -> Iterable[str]:
    """A packet routed to a link that only the CE has goes there by the port it came in on."""
    yield f"table netdev {TABLE} {{"
    yield "chain slow {"
    yield from (f"meta mark {wiring.index} goto tcp{wiring.index}" for wiring in ports)
    yield "}"
    for index, name in stand_ins.items():
        yield f'chain slow{index} {{ type filter hook egress device "{name}" priority 0; goto slow; }}'
    yield "}"
    yield f"table inet {TABLE} {{ chain slow {{ type filter hook postrouting priority {-lanes.FIRST};"
    names = ", ".join(f'"{name}"' for name in stand_ins.values())
    yield from (f"oifname {{ {names} }} iif {wiring.index} meta mark set {wiring.index}" for wiring in ports)
    yield "}\n}"


def _other_tables(ports: list[Wiring], layout: Layout, can_log: bool) -> Iterable[str]:
    """At ingress, IPv4's `fib` sees only the local table. A local route in another is caught here.

    The copy is routed into the TAP, which makes it look as if it had taken the slow path.
    What came in fragments goes to `datagrams`, or failing that loses the copy's DF bit where Linux allows it.
    """
    rate, burst = RATES["other"], policers.burst(RATES["other"])
    limit = f"limit rate {rate}/second burst {burst} packets"
    log = f"{limit} limit rate {1500 * rate} bytes/second log group {datagrams.GROUP} queue-threshold 1"
    yield f"table ip {TABLE} {{ chain catch {{ type filter hook input priority 0;"
    yield from (f"{each} accept" for each in _of_tunnels(layout.tunnels, "ip "))
    for wiring in ports:
        actions = [f'{limit} dup to {_NO_GATEWAY} device "{wiring.bulk_tap}"', "drop"]
        if can_log:
            actions[:0] = (f"meta priority {_FRAGMENTED} {action}" for action in (log, "drop"))
        yield from (f'iifname "{wiring.port}" {action}' for action in actions)
    if not can_log:
        yield "}\nchain copies { type filter hook output priority 0;"
        yield from (f'oifname "{wiring.bulk_tap}" ip frag-off set 0' for wiring in ports)
    yield "}\n}"


def build(
    ports: list[Wiring],
    stand_ins: dict[int, str],
    filters: list[Filter],
    paths: Paths,
    layout: Layout,
    *,
    can_log: bool,
) -> str:
    lines = [
        f"table netdev {TABLE} {{",
        *(f"counter over_{name} {{ }}" for name in RATES),
        *lanes.sets(paths),
    ]
    if paths.exits:
        lines.append(f"set exits {{ type iface_index; elements = {_set(sorted(paths.exits))}; }}")
    for wiring in ports:
        lines += _port(wiring, filters, paths, layout)
    lines += [*_uppers(filters, paths, layout), "}"]
    lines += [*_other_tables(ports, layout, can_log), *_backstop(ports, paths, layout)]
    if layout.built:
        lines += _strays(layout)
    if stand_ins:
        lines += _slow_path(ports, stand_ins)
    return "\n".join(lines)
