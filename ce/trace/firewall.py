"""Sends a packet through a copy of the CE's nftables ruleset, and notes each rule that it matches.

The copy is in a namespace of its own, which has only the links and routes that this packet needs. So no
counter moves, no limit is used up, and nothing reaches a wire. There the packet is always the first of its
connection.
"""

import contextlib
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from forz import naming
from forz.formats import packets
from forz.formats.packets import ICMP, ICMPV6, TCP
from forz.linux import netlink, sysctl, tap
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor, Netlink
from forz.linux.nftables import Nftables
from forz.netlink import codec, links, nftables, routes
from forz.netlink.codec import INET, INET6, U32, c_string
from forz.netlink.links import Link
from forz.netlink.nftables import CHAIN, FLOWTABLE, RULE, TABLE, Expression, Item, u32
from forz.netlink.routes import Route
from forz.netlink.rules import Flow
from forz.netlink.ruleset import Ruleset
from forz.protocol.frames import OFFLOAD_BYTES

_OWN, _TRACE_GROUP, _FIRST, _LAST = "forz_trace", 9, -(2**31), 2**31 - 2
_CHAIN, _HANDLE, _TYPE, _VERDICT, _NETWORK, _TRANSPORT, _MARK, _POLICY = 2, 3, 4, 5, 8, 9, 14, 16
_BY_POLICY = 1
_META_MARK, _META_TRACE = 3, 12
_VERDICTS = {
    0: "drop",
    1: "accept",
    2: "stolen",
    3: "queue",
    -1: "continue",
    -3: "jump",
    -4: "goto",
    -5: "return",
}
_SETTINGS = {
    **{f"ipv4/conf/{each}/{key}": value for each in ("all", "default")
       for key, value in (("forwarding", "1"), ("rp_filter", "0"), ("accept_local", "1"))},
    "ipv6/conf/all/forwarding": "1", "ipv6/conf/default/accept_dad": "0",
}  # fmt: skip
_ANY_MAC, _SMALL, _SYN = bytes.fromhex("020000000001"), 64, 0x5002


@dataclass(frozen=True)
class Step:
    family: str
    table: str
    chain: str
    handle: int | None
    """None for the chain's policy."""
    verdict: str


@dataclass(frozen=True)
class Scene:
    """What the copy needs around it."""

    links: Sequence[Link]
    """The packet arrives on the first."""
    addresses: Sequence[bytes]
    ways: Mapping[bytes, int]
    """The link that each address is routed to, which is the loopback for the router's own."""


@dataclass
class Passage:
    routed: Flow
    """The packet as routing gets it."""
    steps: list[Step] = field(default_factory=list)


def run(ruleset: Ruleset, scene: Scene, flow: Flow, size: int, *, until_routing: bool) -> Passage:
    """It blocks, and may run on any thread. Raises OSError."""
    with contextlib.ExitStack() as stack:
        where = stack.enter_context(contextlib.closing(Namespace.anonymous()))
        devices = Devices(stack.enter_context(contextlib.closing(Netlink(where))))
        sysctl.write(where, _SETTINGS)
        taps = [tap.attach(where, each.name, each.index, lasting=False) for each in _noted(scene.links)]
        for each in taps:
            stack.callback(os.close, each)
        _furnish(devices, scene)
        kernel = stack.enter_context(contextlib.closing(Nftables(where)))
        own = _own_rules(scene.links[0].name, flow.mark, until_routing)
        kernel.commit(Ruleset([*own, *_fitted(ruleset, scene)], ruleset.elements).requests())
        monitor = stack.enter_context(
            contextlib.closing(Monitor(where, [_TRACE_GROUP], 2**22, netlink.NETFILTER))
        )
        packet = _packet(flow, size)
        ends = _mac(scene.links[0]) + _ANY_MAC + packets.ethertype(packet)
        os.write(taps[0], bytes(OFFLOAD_BYTES) + ends + packet)  # the kernel is done when this returns
        copied = (each.number(nftables.RULE_HANDLE) for each in _rules(kernel))
        handles = {
            (rule.table, handle): rule.number(nftables.RULE_HANDLE)
            for rule, handle in zip(ruleset.of(RULE), copied, strict=True)
        }
        return _read(
            [Item.parse(each) for note in monitor.read(10_000)[0] for each in codec.split(note)],
            handles,
            flow,
        )


def _noted(found: Sequence[Link]) -> list[Link]:
    return list({each.index: each for each in found}.values())


def _rules(kernel: Nftables) -> list[Item]:
    return [each for each in map(Item.parse, kernel.dump(RULE)) if each.table[1] != _OWN]


def _mac(link: Link) -> bytes:
    return link.mac if len(link.mac) == 6 and any(link.mac) else _ANY_MAC


def _furnish(devices: Devices, scene: Scene) -> None:
    devices.set_up(naming.LOOPBACK)
    for link in _noted(scene.links):
        settings = {
            links.ADDRESS: _mac(link),
            links.GROUP: U32.pack(link.group),
            links.MTU: U32.pack(tap.MAX_MTU),
        }
        devices.change(link.index, settings, links.UP | links.NOARP, links.UP | links.NOARP)
    requests = list(scene.addresses)
    for address, index in scene.ways.items():
        is_own, family = index == naming.LOOPBACK, INET if len(address) == 4 else INET6
        scope, kind = (routes.SCOPE_HOST, routes.LOCAL) if is_own else (routes.SCOPE_LINK, routes.UNICAST)
        table, found = routes.LOCAL_TABLE, {routes.DST: address, routes.OIF: U32.pack(index)}
        requests.append(Route(family, 8 * len(address), 0, 0, table, 4, scope, kind, 0, found).request())
    devices.netlink.write(requests)


def _fitted(ruleset: Ruleset, scene: Scene) -> Iterator[Item]:
    """Chains and flowtables keep only the devices that are there."""
    here = [c_string(each.name) for each in _noted(scene.links)]
    for item in ruleset.items:
        hook = codec.attributes(item.attributes.get(nftables.CHAIN_HOOK, b"")) if item.type == CHAIN else {}
        if item.type == FLOWTABLE:
            hook = codec.attributes(item.attributes[3])
            yield item.having(
                {3: codec.pack({k: hook[k] for k in (nftables.HOOK_NUMBER, nftables.HOOK_PRIORITY)})}
            )
        elif hook.keys() & {nftables.HOOK_DEVICE, nftables.HOOK_DEVICES}:
            names = [codec.string(e) for e in here if e.startswith(tuple(nftables.devices(hook)))]
            bare = item.without(nftables.CHAIN_HOOK, nftables.CHAIN_POLICY, nftables.CHAIN_TYPE)
            yield nftables.on_devices(item, names) if names else bare
        else:
            yield item


def _own_rules(ingress: str, mark: int, until_routing: bool) -> Iterator[Item]:
    """One chain has the packet traced from the start, and one shows it last of all before routing."""

    def assign(key: int, value: bytes) -> list[Expression]:
        data = codec.attribute(nftables.VALUE, value)
        return [Expression("immediate", {1: u32(1), 2: data}), Expression("meta", {2: u32(key), 3: u32(1)})]

    table = {nftables.OWNER: c_string(_OWN)}
    for family, priority in ((nftables.NETDEV, _FIRST), (nftables.INET, _LAST)):
        hook = {nftables.HOOK_NUMBER: u32(0), nftables.HOOK_PRIORITY: priority.to_bytes(4, signed=True)}
        policy = nftables.DROP if until_routing and priority == _LAST else nftables.ACCEPT
        settings = {
            nftables.CHAIN_NAME: b"c\0",
            nftables.CHAIN_HOOK: codec.pack(hook),
            nftables.CHAIN_POLICY: u32(policy),
        }
        chain = Item(CHAIN, family, table | settings)
        yield Item(TABLE, family, table)
        yield nftables.on_devices(chain, [ingress]) if priority == _FIRST else chain
    rule = Item(RULE, nftables.NETDEV, table | {nftables.RULE_CHAIN: b"c\0"})
    yield nftables.with_expressions(rule, assign(_META_MARK, U32.pack(mark)) + assign(_META_TRACE, b"\1"))


def _packet(flow: Flow, size: int) -> bytes:
    """A SYN, an echo request or a plain datagram."""
    length = max((size or _SMALL) - (20 if len(flow.source) == 4 else 40), 20 if flow.protocol == TCP else 8)
    ports = flow.source_port, flow.destination_port
    if flow.protocol in (ICMP, ICMPV6):
        head, place = bytes([8 if flow.protocol == ICMP else 128]), 2
    elif flow.protocol == TCP:
        head, place = struct.pack("!HHIIHH", *ports, 1, 0, _SYN, 2**16 - 1), 16
    else:
        head, place = struct.pack("!HHH", *ports, length), 6
    pseudo = packets.pseudo_header(flow.source, flow.destination, flow.protocol, length)
    body = packets.with_checksum(head.ljust(length, b"\0"), place, pseudo * (flow.protocol != ICMP))
    return packets.ip(flow.source, flow.destination, flow.protocol, body, 64, flow.tos)


def _read(events: list[Item], handles: Mapping[tuple[tuple[int, str], int], int], flow: Flow) -> Passage:
    found = Passage(flow)
    for event in events:
        where = nftables.FAMILIES.get(event.family, ""), event.table[1], event.text(_CHAIN)
        if event.table == (nftables.INET, _OWN) and _NETWORK in event.attributes:
            found.routed = _flow_in(event, flow)
        elif event.number(_TYPE) == _BY_POLICY and event.table[1] != _OWN:
            found.steps.append(Step(*where, None, _VERDICTS[event.number(_POLICY)]))
        elif handle := handles.get((event.table, event.number(_HANDLE))):
            code = int.from_bytes(
                codec.attributes(event.attributes[_VERDICT])[nftables.VERDICT_CODE], signed=True
            )
            found.steps.append(
                Step(*where, handle, _VERDICTS.get(code if code < 0 else code & 0xFF, "continue"))
            )
    return found


def _flow_in(event: Item, before: Flow) -> Flow:
    header, rest = event.attributes[_NETWORK], event.attributes.get(_TRANSPORT, b"")
    if len(before.source) == 4:
        flow = before._replace(source=header[12:16], destination=header[16:20], tos=header[1] & 0xFC)
    else:
        flow = before._replace(
            source=header[8:24], destination=header[24:40], tos=int.from_bytes(header[:2]) >> 4 & 0xFC
        )
    if before.destination_port and len(rest) >= 4:
        flow = flow._replace(source_port=int.from_bytes(rest[:2]), destination_port=int.from_bytes(rest[2:4]))
    return flow._replace(mark=event.number(_MARK))
