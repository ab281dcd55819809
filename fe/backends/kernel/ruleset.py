"""The nftables rules that hand the router's own traffic to the CE, and put the fabric's on the wire."""

import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass

from fe.backends.kernel import datagrams
from fe.router import policers
from fe.router.nftables import TABLE
from fe.router.policers import RATES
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


def _match(wanted: Filter) -> str:
    words = ["meta protocol { ip, ip6 }", f"meta l4proto {wanted.protocol}" * bool(wanted.protocol)]
    for field, text in (("saddr", wanted.source), ("daddr", wanted.destination)):
        words += [f"{'ip6' if ':' in text else 'ip'} {field} {ipaddress.ip_network(text)}"] if text else []
    for field, port in (("sport", wanted.source_port), ("dport", wanted.destination_port)):
        words += [f"th {field} {port}"] if port else []
    return " ".join(words[bool(wanted.source or wanted.destination) :])


def _port(wiring: Wiring, filters: list[Filter]) -> Iterable[str]:
    index, urgent = wiring.index, wiring.urgent_tap
    for name, rate in RATES.items():
        yield f"limit {name}{index} {{ rate over {rate}/second burst {policers.burst(rate)} packets }}"
        tap = urgent if name in ("routing", "neighbor") else wiring.bulk_tap
        yield f'chain {name}{index} {{ {_police(name, index)}; fwd to "{tap}"; }}'
    yield f"chain punt{index} {{"
    yield from (f"{match} goto {name}{index}" for match, name in _CLASSES)
    yield "}"
    redirects = "\n".join(f"{_match(each)} goto punt{index}" for each in filters)
    # This kernel answers ARP and neighbour solicitations. Both kernels need the replies to their own.
    yield f"""chain copy{index} {{
        limit name neighbor{index} counter name over_neighbor accept
        dup to "{urgent}" accept
    }}
    chain in{index} {{
        type filter hook ingress device "{wiring.port}" priority 0;
        meta pkttype other accept
        arp operation reply goto copy{index}
        meta protocol arp accept
        icmpv6 type nd-neighbor-advert goto copy{index}
        icmpv6 type nd-neighbor-solicit accept
        {redirects}
        meta pkttype != host goto punt{index}
        meta protocol != {{ ip, ip6 }} goto punt{index}
        ip6 daddr fe80::/10 goto punt{index}
        fib daddr type {{ local, broadcast, anycast, multicast }} goto punt{index}
        ip frag-off & 0x3fff != 0 meta priority set {_FRAGMENTED}
    }}
    chain out{index} {{
        type filter hook ingress device "{wiring.fabric}" priority 0;
        fwd to "{wiring.port}"
    }}"""


def _slow_path(ports: list[Wiring], stand_ins: dict[int, str]) -> Iterable[str]:
    """A packet routed to a link that only the CE has goes there by the port it came in on."""
    yield f"table netdev {TABLE} {{"
    yield "chain slow {"
    yield from (f"meta mark {wiring.index} goto tcp{wiring.index}" for wiring in ports)
    yield "}"
    for index, name in stand_ins.items():
        yield f'chain slow{index} {{ type filter hook egress device "{name}" priority 0; goto slow; }}'
    yield "}"
    yield f"table inet {TABLE} {{ chain slow {{ type filter hook forward priority 0;"
    names = ", ".join(f'"{name}"' for name in stand_ins.values())
    yield from (
        f'oifname {{ {names} }} iifname "{wiring.port}" meta mark set {wiring.index}' for wiring in ports
    )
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


def build(ports: list[Wiring], stand_ins: dict[int, str], filters: list[Filter], *, can_log: bool) -> str:
    lines = [f"table netdev {TABLE} {{", *(f"counter over_{name} {{ }}" for name in RATES)]
    for wiring in ports:
        lines += _port(wiring, filters)
    lines += ["}", *_other_tables(ports, can_log)]
    if stand_ins:
        lines += _slow_path(ports, stand_ins)
    return "\n".join(lines)
