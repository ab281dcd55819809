"""The nftables rules that hand the router's own traffic to the CE, and put the fabric's on the wire."""

from collections.abc import Iterable
from dataclasses import dataclass

from fe.backends.contract import Paths
from fe.backends.kernel import datagrams
from fe.router import lanes, policers
from fe.router.nftables import TABLE
from fe.router.policers import RATES
from forz.netlink.addresses import Address
from forz.protocol.messages import Filter


def _set(numbers: Iterable[int]) -> str:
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


def _police(name: str, index: int) -> str:
    return f"limit name {name}{index} counter name over_{name} drop"


def _port(wiring: Wiring, filters: list[Filter], paths: Paths) -> Iterable[str]:
    index, urgent = wiring.index, wiring.urgent_tap
    for name, rate in (RATES | {"asking": RATES["neighbor"]}).items():
        yield f"limit {name}{index} {{ rate over {rate}/second burst {policers.burst(rate)} packets }}"
    for name in RATES:
        tap = urgent if name in ("routing", "neighbor") else wiring.bulk_tap
        yield f'chain {name}{index} {{ {_police(name, index)}; fwd to "{tap}"; }}'
    yield f"chain punt{index} {{"
    yield from (f"{match} goto {name}{index}" for match, name in _CLASSES)
    yield "}"
    for chain, limit in (("copy", "neighbor"), ("hear", "asking")):
        over = f"limit name {limit}{index} counter name over_neighbor accept"
        yield f'chain {chain}{index} {{ {over}; dup to "{urgent}" accept; }}'
    yield f'chain in{index} {{ type filter hook ingress device "{wiring.port}" priority {lanes.FIRST};'
    if paths.diverts(index) and not paths.closed:
        learn = f"goto copy{index}" if paths.several_ces else "accept"
        yield from lanes.to_the_ce(wiring.fabric, paths, filters, f"goto punt{index}", learn)
    else:
        yield from _own_traffic(wiring, filters, paths)
    yield "}"
    yield f'chain out{index} {{ type filter hook ingress device "{wiring.fabric}" priority 0;'
    yield f"{lanes.onto_the_wire(wiring.port)}; }}"


def _own_traffic(wiring: Wiring, filters: list[Filter], paths: Paths) -> Iterable[str]:
    """This kernel answers ARP and neighbour solicitations, and the CE's daemons hear them too.

    Both kernels need the replies to their own.
    """
    index, punt = wiring.index, f"goto punt{wiring.index}"
    if not filters and not paths.exits:
        yield from _PLAIN_TRANSIT
    yield "meta pkttype other accept"
    yield f"arp operation reply goto copy{index}"
    yield f"meta protocol arp goto hear{index}"
    yield f"icmpv6 type nd-neighbor-advert goto copy{index}"
    if tentative := [each.local for each in map(Address.parse, paths.tentative) if each.index == index]:
        targets = ", ".join(f"0x{each.hex()}" for each in sorted(tentative))
        yield f"icmpv6 type nd-neighbor-solicit @th,64,128 {{ {targets} }} goto neighbor{index}"
    yield f"icmpv6 type nd-neighbor-solicit goto hear{index}"
    yield from (f"{lanes.match(each)} {punt}" for each in filters)
    yield f"meta pkttype != host {punt}"
    yield f"meta protocol != {{ ip, ip6 }} {punt}"
    yield f"ip6 daddr fe80::/10 {punt}"
    yield f"fib daddr type {{ local, broadcast, anycast, multicast }} {punt}"
    yield f"meta protocol ip udp dport {policers.DHCP_CLIENT} {punt}"  # for an address that it has yet to get
    if paths.exits and not paths.closed:
        yield f'fib daddr oif @exits fwd to "{wiring.fabric}"'
    yield f"ip frag-off & 0x3fff != 0 meta priority set {_FRAGMENTED}"


def _backstop(ports: list[Wiring], paths: Paths) -> Iterable[str]:
    """Whatever the early look at the table has missed must not pass unchecked."""
    diverted = [each.index for each in ports if paths.diverts(each.index)]
    barred = paths.exits if paths.closed else paths.diverted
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


def _other_tables(ports: list[Wiring], can_log: bool) -> Iterable[str]:
    """At ingress, IPv4's `fib` sees only the local table. A local route in another is caught here.

    The copy is routed into the TAP, which makes it look as if it had taken the slow path.
    What came in fragments goes to `datagrams`, or failing that loses the copy's DF bit where Linux allows it.
    """
    rate, burst = RATES["other"], policers.burst(RATES["other"])
    limit = f"limit rate {rate}/second burst {burst} packets"
    log = f"{limit} limit rate {1500 * rate} bytes/second log group {datagrams.GROUP} queue-threshold 1"
    yield f"table ip {TABLE} {{ chain catch {{ type filter hook input priority 0;"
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
    ports: list[Wiring], stand_ins: dict[int, str], filters: list[Filter], paths: Paths, *, can_log: bool
) -> str:
    lines = [
        f"table netdev {TABLE} {{",
        *(f"counter over_{name} {{ }}" for name in RATES),
        *lanes.sets(paths),
    ]
    if paths.exits:
        lines.append(f"set exits {{ type iface_index; elements = {_set(sorted(paths.exits))}; }}")
    for wiring in ports:
        lines += _port(wiring, filters, paths)
    lines += ["}", *_other_tables(ports, can_log), *_backstop(ports, paths)]
    if stand_ins:
        lines += _slow_path(ports, stand_ins)
    return "\n".join(lines)
