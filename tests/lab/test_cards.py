"""What real network cards do and veths do not. TAPs stand in for cards, as far as their driver goes."""

import contextlib
import errno
import fcntl
import os
import signal
import socket
import struct
import subprocess
from types import SimpleNamespace

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from fe.backends.ixp.api import SLOW, Port
from fe.backends.ixp.bpf import hooks
from fe.backends.ixp.bpf.device import BpfDevice
from fe.router import ports
from fe.router.links import MirroredLinks
from forz import naming
from forz.linux import tap, xdp
from forz.linux.devices import Devices
from forz.linux.ethtool import Ethtool
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import codec, links
from forz.netlink.codec import INET
from forz.protocol.management import Assignment
from tests.lab import lookups
from tests.lab.harness import PORTS, SLOW_TO_START, becomes, eventually, standard
from tests.lab.test_team import team

CARD = naming.port_index(1, 1)


class Intel(Devices):
    """Counts the resets that an Intel card would make, and refuses what its driver does."""

    resets, most_with_xdp = 0, 3000

    def change(self, index, attributes, flags=0, mask=0):
        before = self.get(index)
        mtu = codec.number(attributes.get(links.MTU, b"")) or before.mtu
        program = codec.attributes(attributes.get(links.XDP, b"")).get(1)
        if (before.xdp if program is None else program != b"\xff" * 4) and mtu > self.most_with_xdp:
            raise OSError(errno.EINVAL, "the frame is too large for XDP")
        super().change(index, attributes, flags, mask)
        self.resets += before.xdp != self.get(index).xdp


class Bench:
    """The BPF device, and the part that sets a port's MTU, on one card."""

    def __init__(self, devices):
        self.devices, self.device = devices, None
        self.host = SimpleNamespace(
            id=1, inner=devices, device_capacity=0, data_address="192.0.2.1", progress=list
        )

    def run(self, command):
        with self.devices.netlink.namespace.entered():
            return subprocess.run(command.split(), check=True, capture_output=True, text=True).stdout

    def start(self):
        self.device, self.mirrored = BpfDevice(self.host), MirroredLinks(self.host)
        self.follow()
        self.device.update_routes(INET, {8: SLOW})

    def follow(self):
        link = self.devices.get(CARD)
        self.device.set_ports([Port(CARD, link.mac, link.mtu, (INET,), link.carrier)])

    def set_mtu(self, mtu):
        link = self.devices.get(CARD)
        refusal = self.mirrored.apply(links.Link(CARD, link.name, link.flags, mtu, link.mac).canonical())
        self.follow()
        return refusal

    def state(self):
        hook = self.device.describe()["hooks"]["card"]
        assert bool(self.devices.get(CARD).xdp) == (hook == "xdp")
        assert "forz_tc" in self.run("tc filter show dev card ingress")
        return hook, self.devices.resets, self.device.warnings()


@pytest.fixture
def bench():
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.closing(Netlink(space)) as netlink:
        yield Bench(Intel(netlink))


@pytest.fixture
def cable(bench):
    descriptor = tap.attach(bench.devices.netlink.namespace, "card", CARD, lasting=False)
    bench.devices.set_up(CARD)
    yield descriptor
    bench.device.close()
    os.close(descriptor)


@pytest.fixture
def veth_card(bench, monkeypatch):
    """A veth has the settings for VLAN stripping, which a TAP lacks."""
    monkeypatch.setattr(hooks, "_NO_XDP", ())
    bench.run(f"ip link add card index {CARD} up type veth peer name far")
    bench.run("ip link set far up")
    yield
    bench.device.close()


@pytest.mark.parametrize("kernel_tells", [True, False])
def test_no_change_of_carrier_and_no_restart_moves_an_xdp_program(bench, cable, monkeypatch, kernel_tells):
    if not kernel_tells:  # as before Linux 6.3
        monkeypatch.setattr(xdp, "_features", lambda *_: 0)
    wanted = ("xdp", 1, []) if xdp.can_redirect(bench.devices, CARD) else ("tc", 0, [])
    for _ in range(2):
        bench.start()
        for carrier in (False, True) * 2:
            tap.set_carrier(cable, carrier)
            bench.follow()
            assert bench.state() == wanted


def test_a_card_gets_its_mtu_even_if_xdp_has_to_go(bench, cable):
    bench.start()
    assert (bench.set_mtu(2000), bench.state()) == (None, ("xdp", 1, []))
    assert (bench.set_mtu(9000), bench.devices.get(CARD).mtu) == (None, 9000)
    said = "card forwards in tc, which is slower than XDP: with the MTU 9000, its driver says: the frame is"
    for carrier in (False, True):
        tap.set_carrier(cable, carrier)
        bench.follow()
        assert bench.state() == ("tc", 2, [f"{said} too large for XDP"])
    assert (bench.set_mtu(1500), bench.state()) == (None, ("xdp", 3, []))
    for _ in range(3):  # no TAP takes this one, and each comparison asks again
        assert bench.set_mtu(65535).errno == errno.EINVAL
        assert bench.state() == ("xdp", 5, [])


def test_a_driver_that_takes_no_redirected_frames_is_tried_once(bench, veth_card):
    bench.start()
    for state in ("down", "up") * 2:
        bench.run(f"ip link set far {state}")
        bench.follow()
    hook, resets, (warning,) = bench.state()
    assert (hook, resets) == ("tc", 2) and "cannot send what XDP redirects" in warning


def test_xdp_runs_only_while_the_card_strips_no_tags(bench, veth_card, monkeypatch):
    def strips():
        shown = bench.run("ethtool -k card")
        return "rx-vlan-offload: on" in shown, "rx-vlan-stag-hw-parse: on" in shown

    bench.run("ethtool -K far gro on")  # with which it takes redirected frames
    assert strips() == (True, True)
    bench.start()
    assert (bench.state(), strips()) == (("xdp", 1, []), (False, False))
    bench.run("ethtool -K card rxvlan on")
    bench.follow()
    assert (bench.state(), strips()) == (("xdp", 1, []), (False, False))
    bench.run("ethtool -K card rxvlan on")
    monkeypatch.setattr(Ethtool, "set_offloads", lambda *_: None)  # as a driver does where it is fixed
    bench.follow()
    hook, _, (warning,) = bench.state()
    assert hook == "tc" and "cannot stop stripping VLAN tags" in warning


def test_lro_is_off_while_a_port_is_in_the_router(bench, monkeypatch):
    """No virtual device that can change namespaces has LRO, so another offload stands in for it."""
    monkeypatch.setattr(ports, "LRO", "rx-checksum")
    monkeypatch.setattr(ports, "_OFFLOADS", ("rx-checksum",))
    bench.run("ip link add card type veth peer name far")
    network = SimpleNamespace(link=bench.devices.get(naming.LOOPBACK))
    disk = SimpleNamespace(load=lambda file: file.kind(), save=lambda *_: None)
    options = SimpleNamespace(name="fe1", id=1, assignment=Assignment())
    element = SimpleNamespace(
        outer=Devices(bench.devices.netlink), options=options, disk=disk, control=network, data=network
    )
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.closing(Netlink(space)) as netlink:
        router, taken = Bench(Devices(netlink)), ports.Ports(element, Devices(netlink))
        taken.choose(["card"])
        assert taken.refresh() == taken.warnings() == []
        assert "rx-checksumming: off" in router.run("ethtool -k fe1-card")
        taken.give_back()
        assert "rx-checksumming: on" in bench.run("ethtool -k card")
        monkeypatch.setattr(Ethtool, "set_offloads", lambda *_: None)  # as a driver does where it is fixed
        assert taken.refresh() == []
        assert taken.warnings() == [
            "the driver of fe1-card cannot switch LRO off, so TCP through it may be lost"
        ]


def test_a_port_is_given_back_with_its_offloads_even_by_another_run(build):
    lab = build(fe_flags=SLOW_TO_START)
    before = lab.fe1.run("ethtool -k fe1-p1")
    lab.fe1.run("ethtool -K fe1-p1 rxvlan off rx-vlan-stag-hw-parse off")  # as for XDP
    lab.fe1.restart()
    eventually(lambda: lab.fe1.status()["in_sync"])
    lab.fe1.stop()
    assert lab.fe1.machine.run("ethtool -k p1").split("\n")[1:] == before.split("\n")[1:]


def test_a_vif_has_its_ports_speed_and_ospf_takes_its_cost_from_it(build):
    tables = standard()
    tables["fe"]["fe1"]["flags"] += ["--port", "t1"]
    lab = build(tables, start=False)
    with lab.fe1.machine.node.entered():
        cable = os.open("/dev/net/tun", os.O_RDWR)

    def shown():
        lines = map(str.strip, lab.ce.attempt("ethtool fe1-t1").stdout.split("\n"))
        return [line.split()[1] for line in lines if line.startswith(("Speed:", "Duplex:"))]

    def cost():
        return lab.ce.vtysh("show ip ospf interface")["interfaces"]["fe1-t1"]["cost"]

    try:
        fcntl.ioctl(cable, 0x400454CA, struct.pack("16sH22x", b"t1", 0x1002))
        lab.fe1.machine.run("ethtool -s t1 speed 100 duplex half autoneg off")
        lab.lab.start()
        becomes(shown, ["100Mb/s", "Half"])
        lab.ce.ip("link set fe1-t1 up", "addr add 10.1.1.1/24 dev fe1-t1")
        lab.ce.frr("interface fe1-t1\n ip ospf area 0\nrouter ospf\n auto-cost reference-bandwidth 200000\n")
        becomes(cost, 2000)

        tap.set_carrier(cable, False)  # it negotiates anew
        becomes(lambda: lab.ce.has_carrier("fe1-t1"), False)
        lab.fe1.run("ethtool -s fe1-t1 speed 4294967295")
        becomes(lambda: shown()[0], "Unknown!")
        lab.fe1.run("ethtool -s fe1-t1 speed 1000 duplex full")
        tap.set_carrier(cable, True)
        becomes(cost, 200)

        lab.fe1.run("ethtool -s fe1-t1 speed 100000")  # with no loss of carrier
        becomes(cost, 2)
        assert shown() == ["100000Mb/s", "Full"]
        lab.ce.ip("link del fe1-t1")
        becomes(shown, ["100000Mb/s", "Full"])
    finally:
        os.close(cable)


def test_a_port_joins_and_leaves_the_groups_of_every_ces_vif(build):
    lab = build(team(dead_interval=30))
    macs = {"01:00:5e:00:00:05", "01:00:5e:00:00:09", "01:80:c2:00:00:15"}

    def joined(port=PORTS[1]):
        return macs & set(lab.fe1.run(f"ip maddress show dev {port}").split())

    def join(ce, group):
        sock, index = ce.socket(socket.AF_INET, socket.SOCK_DGRAM), ce.link(PORTS[1])["ifindex"]
        sock.setsockopt(0, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + struct.pack("4xi", index))
        return sock

    with join(lab.ce2, "224.0.0.9"):
        with join(lab.ce1, "224.0.0.5"):
            lab.ce1.ip(f"maddress add 01:80:c2:00:00:15 dev {PORTS[1]}")
            becomes(joined, macs)
            assert joined(PORTS[2]) == set()
            lab.fe1.stop(signal.SIGKILL)
            assert joined() == macs
        lab.fe1.start()
        becomes(joined, macs - {"01:00:5e:00:00:05"})
    becomes(joined, {"01:80:c2:00:00:15"})
    lab.fe1.stop()
    assert "01:80:c2:00:00:15" not in lab.fe1.machine.run("ip maddress show dev p1")


def test_every_kind_of_fe_filters_sources_as_linux_does_and_devices_stay_fast(build):
    """Each sends to h1. The CE's own kernel says which packets one Linux router would take."""
    lab, senders = build(lookups.mixed()), (2, 3, 4)
    lab.ce.ip("route add 198.18.1.0/24 via 10.0.1.77", "route add blackhole 198.18.2.0/24")
    lab.ce.ip("route add 198.18.3.0/24 " + " ".join(f"nexthop via 10.0.{n}.77" for n in senders))
    for n in senders:
        lab.ce.ip(f"route add 198.19.{n}.0/24 dev fe{n}-p1")
        eventually(lambda n=n: lab.hosts[f"h{n}"].pings("10.0.1.2"))
    sources = {n: [f"198.19.{n}.9", *(f"198.18.{k}.9" for k in range(4))] for n in senders}

    def by_linux(n):
        ask = f"ip route get 10.0.1.2 iif fe{n}-p1 from"
        return {each for each in sources[n] if lab.ce.attempt(f"{ask} {each}").returncode == 0}

    def by_forz(n):
        """The first source always passes, so it is sent last."""
        host, arrived = lab.hosts[f"h{n}"], set()
        ether = Ether(dst=lab.ce.link(f"fe{n}-p1")["address"], src=host.link("eth0")["address"])
        with (
            host.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire,
            lab.h1.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink,
        ):
            wire.bind(("eth0", 0))
            sink.bind(("10.0.1.2", 0))
            sink.settimeout(10)
            for source in reversed(sources[n]):
                wire.send(bytes(ether / IP(src=source, dst="10.0.1.2") / UDP(dport=sink.getsockname()[1])))
            with contextlib.suppress(TimeoutError):
                while True:
                    arrived.add(sink.recvfrom(1)[1][0])
                    sink.settimeout(0.2 if sources[n][0] in arrived else 10)
        return arrived

    def check(passing, fast=None):
        lookups.await_devices(lab)
        for n in senders:
            wanted, fe = by_linux(n), lab.elements[f"fe{n}"]
            assert len(wanted) == passing

            def agrees(n=n, wanted=wanted, fe=fe):
                before = fe.status()["counters"]["packets"].get("fast", 0)
                assert by_forz(n) == wanted
                return n == 2 or not fast or fe.status()["counters"]["packets"]["fast"] - before == fast

            eventually(agrees)

    lab.ce.run("sysctl -w net.ipv4.conf.all.rp_filter=2")
    check(3, fast=3)
    assert [lab.ce.status(f"fe{n}")["warnings"] for n in senders] == [[]] * 3
    rule = "pref 9 to 198.18.1.0/24 iif fe1-p1 prohibit"  # only the way back meets it
    lab.ce.ip(f"rule add {rule}")
    check(2, fast=2)
    lab.ce.ip(f"rule del {rule}")
    lab.ce.run(
        "sysctl -w net.ipv4.conf.all.rp_filter=1 "
        + " ".join(f"net.ipv4.conf.fe{n}-p1.rp_filter=0" for n in senders)
    )
    check(2, fast=2)
    lab.ce.run("sysctl -w net.ipv4.conf.all.rp_filter=2")
    for n in senders:  # on a port with no address, loose is strict
        lab.ce.ip(f"-4 addr flush dev fe{n}-p1", f"route replace 198.19.{n}.0/24 dev fe{n}-p1")
    check(1, fast=1)
