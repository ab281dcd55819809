"""The contract in fe/backends/ixp/api.py, for every device."""

# mypy: allow-untyped-calls

import asyncio
import ipaddress
import random
import select
import socket
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from fe.backends.ixp.api import (
    DROP,
    FATES,
    FIRST_HOP,
    LOCAL,
    LOOSE,
    SLOW,
    STRICT,
    Device,
    Match,
    Path,
    Port,
    Verdict,
    prefix_key,
)
from forz.naming import port_index
from forz.netlink.codec import INET, INET6
from forz.plugins import DEVICES
from nem.bench.traffic import devices_of
from nem.contracts.support import ip, socket_in, wired
from nem.lab.node import Node

IN, OUT, FAR = port_index(1, 1), port_index(1, 2), port_index(2, 1)
MACS = {
    IN: bytes.fromhex("020000000001"),
    OUT: bytes.fromhex("020000000002"),
    FAR: bytes.fromhex("020000000003"),
}
NEIGHBOR = bytes.fromhex("00005e005301")


def packed(text: str) -> bytes:
    return ipaddress.ip_address(text).packed


def key(text: str) -> int:
    network = ipaddress.ip_network(text)
    return prefix_key(network.network_address.packed, network.prefixlen)


def ports(**changes: dict[str, Any]) -> list[Port]:
    def one(index: int) -> dict[str, Any]:
        return {
            "index": index,
            "mac": MACS[index],
            "mtu": 1500,
            "sends": True,
            "receives": (INET, INET6) * (index != FAR),
        }

    return [
        Port(**one(IN) | changes.get("ingress", {})),
        Port(**one(OUT) | changes.get("egress", {})),
        Port(**one(FAR)),
    ]


class Bench(NamedTuple):
    device: Device
    box: Node
    run: Callable[[], None]
    """Gives the device's event loop a turn."""


@pytest.fixture
def box() -> Iterator[Node]:
    """Two real ports, whose cables end in the same namespace."""
    with wired({"host": {"box": {}}}) as lab:
        box = lab.hosts["box"]
        for name, index in (("in", IN), ("out", OUT)):
            mac = MACS[index].hex(":")
            ip(box, f"link add {name} index {index} address {mac} up type veth peer name {name}-far")
            # Or the device counts the far end's DAD and MLD.
            box.run("sysctl", "-w", f"net.ipv6.conf.{name}-far.disable_ipv6=1")
            ip(box, f"link set {name}-far up")
        yield box


@pytest.fixture(params=list(DEVICES))
def bench(request: pytest.FixtureRequest, box: Node) -> Iterator[Bench]:
    with asyncio.Runner() as runner, devices_of(box) as inner:

        async def create() -> Any:
            return DEVICES.load(request.param)(SimpleNamespace(id=1, inner=inner, device_capacity=0))

        device = runner.run(create())
        device.set_ports(ports())
        for gateway in ("10.0.2.2", "fe80::2"):
            device.set_neighbor(OUT, packed(gateway), NEIGHBOR)
        device.set_next_hop(FIRST_HOP, [Path(OUT, packed("10.0.2.2"))])
        yield Bench(device, box, lambda: runner.run(asyncio.sleep(0.01)))
        device.close()


def fate(device: Device, destination: str, source: str = "10.0.1.2", port: int = IN) -> str:
    return device.look_up(packed(destination), packed(source), port).fate


@pytest.mark.parametrize(("family", "stem"), [(INET, "198.18.0.0"), (INET6, "2001:db8::")])
def test_the_longest_prefix_wins_through_any_updates(bench: Bench, family: int, stem: str) -> None:
    device, draw = bench.device, random.Random(family)
    held: dict[int, int] = {}
    base, bits = int.from_bytes(packed(stem)), 8 * len(packed(stem))
    for n in range(20):
        device.set_neighbor(OUT, bytes([10, 0, 2, n]), NEIGHBOR)
        device.set_next_hop(FIRST_HOP + n, [Path(OUT, bytes([10, 0, 2, n]))])

    def covering(address: int, length: int) -> int:
        return (address >> bits - length << bits - length) << 8 | length

    for _ in range(40):
        lengths = [0, 7, *range(bits - 14, bits + 1)] if draw.random() < 0.2 else range(bits - 14, bits + 1)
        changes: dict[int, int | None] = {
            covering(base + draw.getrandbits(12), draw.choice(lengths)): draw.randrange(
                FIRST_HOP, FIRST_HOP + 20
            )
            for _ in range(draw.choice([1, 20]))
        } | dict.fromkeys(draw.sample(sorted(held), len(held) // 5))
        device.update_routes(family, changes)
        held = {prefix: hop for prefix, hop in (held | changes).items() if hop}
        for address in (base + draw.getrandbits(13) for _ in range(60)):
            hops = (held.get(covering(address, length)) for length in range(bits, -1, -1))
            hop = next(filter(None, hops), None)
            right = (
                Verdict("fast", OUT, bytes([10, 0, 2, hop - FIRST_HOP]), NEIGHBOR) if hop else Verdict("slow")
            )
            assert device.look_up(address.to_bytes(bits // 8), b"", 0) == right
    assert device.audit() == []


def test_what_it_cannot_be_sure_of_is_slow(bench: Bench) -> None:
    device = bench.device
    hops = {"198.18.0.0/16": FIRST_HOP, "198.18.1.0/24": SLOW, "198.18.2.0/24": DROP, "198.18.3.1/32": LOCAL}
    device.update_routes(
        INET, {key(text): hop for text, hop in hops.items()} | {key("198.18.4.0/24"): FIRST_HOP + 9}
    )
    assert [fate(device, f"198.18.{n}.1") for n in range(5)] == ["fast", "slow", "dropped", "local", "slow"]
    assert fate(device, "198.18.0.1", source="198.18.3.1") == fate(device, "198.18.0.1", port=OUT) == "slow"
    for spoilt in (ports(egress={"sends": False}), ports(ingress={"receives": (INET6,)})):
        device.set_ports(spoilt)
        assert fate(device, "198.18.0.1") == "slow"
    device.set_ports(ports())
    for match, result in (
        (Match(), "slow"),
        (Match(source=(packed("10.0.1.0"), 24), port=IN), "slow"),
        (Match(source=(packed("10.0.1.0"), 24), port=OUT), "fast"),
        (Match(destination=(packed("198.18.0.2"), 31)), "fast"),
        (Match(destination=(packed("198.18.0.0"), 31)), "slow"),
    ):
        device.set_exceptions(
            INET, [Match(port=OUT)] * (device.capacity.exceptions - 1) + [match], hash_ports=False
        )
        assert fate(device, "198.18.0.1") == result
    device.set_exceptions(INET, [], hash_ports=False)
    device.set_neighbor(OUT, packed("10.0.2.2"), b"")
    assert fate(device, "198.18.0.1") == "slow"


def test_a_source_is_checked_by_its_own_route(bench: Bench) -> None:
    device = bench.device
    if not device.capacity.checks_sources:
        pytest.skip("this device leaves ports with rp_filter to Linux")
    unresolved = packed("10.0.9.9")
    ways = {
        "connected": [Path(IN, b"")],
        "last of many": [Path(FAR, unresolved)] * (device.capacity.paths - 1) + [Path(IN, unresolved)],
        "elsewhere": [Path(FAR, unresolved)],
        "no paths": [],
    }
    hops = {name: FIRST_HOP + 1 + n for n, name in enumerate(ways)} | {"blackhole": DROP, "own": LOCAL}
    for name, paths in ways.items():
        device.set_next_hop(hops[name], paths)
    routes = {key(f"10.1.{n}.0/24"): hop for n, hop in enumerate(hops.values())}
    device.update_routes(INET, routes | {key("198.18.0.0/16"): FIRST_HOP})

    def fast(check: int, *, far_sends: bool = True) -> list[str]:
        *own, far = ports(ingress={"source_check": check})
        device.set_ports([*own, replace(far, sends=far_sends)])
        names = [*hops, "no route"]
        return [name for n, name in enumerate(names) if fate(device, "198.18.0.1", f"10.1.{n}.1") == "fast"]

    assert fast(0) == [*ways, "blackhole", "no route"]
    assert fast(LOOSE) == ["connected", "last of many", "elsewhere"]
    assert fast(STRICT) == fast(LOOSE, far_sends=False) == ["connected", "last of many"]


def test_flows_are_spread_by_weight_and_connected_hosts_need_their_own_entry(bench: Bench) -> None:
    device = bench.device
    device.set_neighbor(FAR, packed("10.0.3.2"), NEIGHBOR)
    device.set_next_hop(FIRST_HOP, [Path(OUT, packed("fe80::2")), Path(FAR, packed("10.0.3.2"), 3)])
    device.set_next_hop(FIRST_HOP + 1, [Path(FAR, b"")])
    device.update_routes(INET, {key("198.18.0.0/16"): FIRST_HOP, key("10.0.3.0/24"): FIRST_HOP + 1})
    chosen = [device.look_up(bytes([198, 18, n >> 8, n & 255]), b"", 0).port for n in range(2000)]
    assert (400 < chosen.count(OUT) < 600, chosen.count(OUT) + chosen.count(FAR)) == (True, 2000)
    assert device.look_up(packed("10.0.3.2"), b"", 0) == Verdict("fast", FAR, b"", NEIGHBOR)
    assert fate(device, "10.0.3.3") == "slow"
    assert (device.used_neighbors(), device.counters()) == ([], dict.fromkeys(FATES, 0))


def test_a_real_frame_is_rewritten_and_an_exception_reaches_linux_as_it_came(bench: Bench) -> None:
    device, box = bench.device, bench.box
    device.update_routes(INET, {key("198.18.0.0/16"): FIRST_HOP})
    ip(box, "addr add 198.18.0.1/32 dev lo", "addr add 10.0.1.1/24 dev in")
    with (
        socket_in(box, socket.AF_PACKET, socket.SOCK_RAW) as cable,
        socket_in(box, socket.AF_PACKET, socket.SOCK_RAW) as egress,
        socket_in(box, socket.AF_INET, socket.SOCK_DGRAM) as linux,
    ):
        cable.bind(("in-far", 0))
        egress.bind(("out-far", 0x0800))
        linux.bind(("198.18.0.1", 9))

        def frame(destination: bytes, source: bytes, ttl: int) -> bytes:
            packet = IP(src="10.0.1.2", dst="198.18.0.1", ttl=ttl) / UDP(dport=9) / bytes([ttl % 2] * 20)
            return bytes(Ether(dst=destination.hex(":"), src=source.hex(":")) / packet)

        def arrival(sock: socket.socket) -> bytes:
            for _ in range(1000):
                bench.run()
                if select.select([sock], [], [], 0)[0]:
                    return sock.recv(2000)
            return b""

        cable.send(frame(MACS[IN], NEIGHBOR, 64))
        forwarded = Ether(arrival(egress))
        assert (forwarded.dst, forwarded.src, forwarded.ttl) == (NEIGHBOR.hex(":"), MACS[OUT].hex(":"), 63)
        assert forwarded.chksum == Ether(frame(NEIGHBOR, MACS[OUT], 63)).chksum
        cable.send(frame(MACS[IN], NEIGHBOR, 1))
        assert arrival(linux) == b"\1" * 20
    assert (device.counters()["fast"], device.counters()["slow"]) == (1, 1)
    assert (device.used_neighbors(), device.used_neighbors()) == ([(OUT, packed("10.0.2.2"))], [])
