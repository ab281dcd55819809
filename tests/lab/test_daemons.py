"""Programs on the CE hear what they would on Linux, and the router answers only once."""

import socket
import subprocess

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Ether

from tests.lab.harness import PORTS, eventually

MAC = "02:00:00:00:00:09"


def listener(box, device):
    sock = box.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(3))
    with box.node.entered():
        sock.bind((device, 0))
    return sock


def heard(sock, frames):
    while True:
        try:
            frames.append(Ether(sock.recv(2000)))
        except BlockingIOError:
            return frames


@pytest.mark.parametrize("backend", ["kernel", "pcap"])
def test_questions_are_heard_and_answered_once(build, backend):
    lab = build(fe_flags=["--backend", backend])
    lab.ce.run(f"sysctl -w net.ipv6.conf.{PORTS[3]}.dad_transmits=100")
    lab.ce.ip(f"addr add fd00:3::5/64 dev {PORTS[3]}")
    lab.settle()
    asks = [ARP(hwsrc=MAC, psrc="10.0.3.9", pdst=each) for each in ("10.0.3.1", "10.0.3.77")]
    for last in (1, 5, 77):
        head = IPv6(src="fd00:3::9", dst=f"ff02::1:ff00:{last}")
        asks.append(head / ICMPv6ND_NS(tgt=f"fd00:3::{last}") / ICMPv6NDOptSrcLLAddr(lladdr=MAC))
    frames = [
        bytes(Ether(src=MAC, dst="ff:ff:ff:ff:ff:ff" if ARP in each else "33:33:ff:00:00:01") / each)
        for each in asks
    ]
    with listener(lab.ce, PORTS[3]) as daemon, listener(lab.h3, "eth0") as wire:
        for frame in frames:
            wire.send(frame)
        seen, answers = [], []
        eventually(lambda: set(frames) <= set(map(bytes, heard(daemon, seen))))
        assert lab.h3.is_answered("10.0.3.1")  # which comes after whatever the CE has answered
        answers = [each for each in heard(wire, answers) if each.dst == MAC]
    assert [each.psrc for each in answers if ARP in each and each.op == 2] == ["10.0.3.1"]
    assert [each.tgt for each in answers if ICMPv6ND_NA in each] == ["fd00:3::1"]


@pytest.mark.parametrize("backend", ["kernel", "ixp"])
def test_a_dhcp_client_gets_an_address_and_dnsmasq_gives_one(build, backend, tmp_path):
    lab = build(fe_flags=["--backend", backend])
    lab.ce.ip(f"addr flush dev {PORTS[3]}", "route add default via 10.0.4.2")
    lab.settle()
    for n, server, device, client, port in (
        (3, lab.h3, "eth0", lab.ce, PORTS[3]),
        (1, lab.ce, PORTS[1], lab.h1, "eth0"),
    ):
        options = f"-k -C /dev/null -p0 -i {device} --no-ping -l {tmp_path}/{n} --pid-file="
        options += f" --dhcp-range 10.0.{n}.77,10.0.{n}.77"
        server.spawn(f"dnsmasq {options}", stderr=subprocess.DEVNULL)
        assert (
            f"lease of 10.0.{n}.77"
            in client.attempt(f"busybox udhcpc -fqn -t 30 -T 1 -s /bin/true -i {port}").stderr
        )


def test_keepalived_serves_its_address_with_a_virtual_mac(lab, tmp_path):
    (tmp_path / "conf").write_text(
        f"vrrp_instance a {{\nstate MASTER\ninterface {PORTS[1]}\nuse_vmac\nvirtual_router_id 7\n"
        "priority 200\nvirtual_ipaddress {\n10.0.1.254/24\n}\n}\n"
    )
    lab.ce.spawn(
        f"keepalived -n -P -f {tmp_path}/conf -p {tmp_path}/pid -r {tmp_path}/vrrp", stderr=subprocess.DEVNULL
    )
    lab.h1.ip("route replace default via 10.0.1.254")
    eventually(
        lambda: lab.h1.pings("10.0.3.2") and "00:00:5e:00:01:07" in lab.h1.run("ip neigh show 10.0.1.254"), 60
    )


def test_frrs_vrrpd_becomes_master_and_forwards(lab):
    lab.ce.ip(
        f"link add vrrp4 link {PORTS[1]} address 00:00:5e:00:01:07 type macvlan mode bridge",
        "link set vrrp4 addrgenmode random",
        "addr add 10.0.1.254/24 dev vrrp4 metric 1024",
        "link set vrrp4 up",
    )
    lab.ce.run("sysctl -w net.ipv4.conf.all.arp_ignore=1")
    lab.ce.frr(f"interface {PORTS[1]}\n vrrp 7\n vrrp 7 ip 10.0.1.254\n")
    lab.h1.ip("route replace default via 10.0.1.254")
    eventually(lambda: lab.ce.vtysh("show vrrp")[0]["v4"]["status"] == "Master", 60)
    eventually(
        lambda: lab.h1.pings("10.0.3.2") and "00:00:5e:00:01:07" in lab.h1.run("ip neigh show 10.0.1.254"), 60
    )
