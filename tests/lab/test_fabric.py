"""The fabric takes frames only from members, on the data interface."""

import contextlib
import json
import socket

from forz import naming
from forz.linux import vxlan
from tests.lab.harness import PORTS, becomes, eventually, standard

FILTER = "table inet t { chain c { type filter hook forward priority 0; ct state invalid drop; }; }\n"


def refused(element):
    return element.status()["counters"]["fabric"]


def injects(lab, sender, source, target, port=vxlan.FABRIC_PORT, source_port=0):
    """Whether a frame that is sent as an element would send it comes out: at h3, or in the CE's VIF."""
    frame = b"\xff" * 6 + b"\x02" * 6 + b"\x88\xb6" + b"not from a member".ljust(50)
    vni = naming.vni_of(lab.ce.link(PORTS[3])["ifindex"])
    box, name = (lab.h3, "eth0") if port == vxlan.FABRIC_PORT else (lab.ce, PORTS[3])
    with (
        box.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x88B6)) as wire,
        sender.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock,
    ):
        wire.bind((name, 0x88B6))
        wire.settimeout(0.5)
        sock.bind((source, source_port))
        sock.sendto(b"\x08\0\0\0" + (vni << 8).to_bytes(4) + frame, (target, port))
        with contextlib.suppress(TimeoutError):
            return wire.recv(999) == frame
    return False


def with_stranger(lab):
    """Its address is a second one of fe1's machine."""
    lab.fe1.machine.ip("addr add 172.31.0.99/16 dev data0")
    return lab.fe1.machine, "172.31.0.99"


def test_a_strangers_frames_are_dropped_and_counted_whatever_happens_to_the_rules(build):
    lab = build(fe_flags=["--metrics", "9470", "--dead-interval", "30"])
    stranger, machine = with_stranger(lab), lab.fe2.machine
    eventually(lambda: injects(lab, lab.fe1.machine, "172.31.0.1", "172.31.0.2"))
    assert not injects(lab, *stranger, "172.31.0.2")
    machine.run("sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.ctl0.rp_filter=0")
    assert not injects(lab, lab.fe1.machine, "172.31.0.1", "172.30.0.2")
    becomes(lambda: refused(lab.fe2), {"stranger": 1, "interface": 1, "unencrypted": 0})
    assert 'forz_refused_fabric_frames_total{cause="stranger"} 1' in lab.fe2.metrics()
    assert "Refused fabric frames: stranger 1, interface 1" in lab.fe2.forz("status").stdout

    with lab.traffic() as stream:
        saved = machine.run("nft list ruleset")
        machine.run("nft -f -", f"flush ruleset\n{saved}")
        machine.run("nft flush ruleset")
        eventually(lambda: "forz-fe2" in machine.run("nft list tables"))
        assert lab.fe2.forz("stop", "--keep-forwarding").returncode == 0
        assert not injects(lab, *stranger, "172.31.0.2")
        lab.fe1.restart()  # it does not hear of fe2 now
        eventually(lambda: lab.fe1.status()["in_sync"] or lab.fe1.status()["lead"])
        stream.await_sending(100)
        assert lab.h1.is_answered("10.0.3.2")
        lab.fe2.start()
        lab.settle()
    assert stream.lost == 0
    becomes(lambda: refused(lab.fe2)["stranger"], 2)
    lab.fe1.stop()
    eventually(lambda: not injects(lab, lab.fe1.machine, "172.31.0.1", "172.31.0.2"))
    assert lab.fe1.machine.run("nft list ruleset") == ""


def test_the_ces_lanes_are_closed_too_and_the_machines_own_vxlan_is_left_alone(lab):
    stranger = with_stranger(lab)
    assert lab.ce.machine.run("nft list ruleset") == ""
    lab.ce.run("nft -f -", FILTER)
    eventually(lambda: injects(lab, lab.fe2.machine, "172.31.0.2", "172.31.0.201", vxlan.CE_PORT))
    assert not injects(lab, *stranger, "172.31.0.201", vxlan.CE_PORT)
    assert refused(lab.ce)["stranger"] == 1
    for n, fe in enumerate(lab.fes, 1):
        fe.machine.ip(
            f"link add own up type vxlan id 900000 dstport 4789 local 172.30.0.{n} remote 172.30.0.{3 - n}",
            f"addr add 192.0.2.{n}/24 dev own",
        )
    eventually(lambda: lab.fe1.machine.pings("192.0.2.2"))


def test_an_open_fabric_is_as_the_first_release_had_it(build):
    lab = build(standard() | {"fabric": "open"})
    stranger = with_stranger(lab)
    eventually(lambda: injects(lab, *stranger, "172.31.0.2"))
    assert json.loads(lab.ce.forz("status", "--json").stdout)["fabric"] == "open"
