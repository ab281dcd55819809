"""RFC 6428, 6427, 6374 and 4950, as a far end that was written from them sees the router."""

import json
import socket
import struct

import pytest
from scapy.layers.inet import IP, UDP

from tests.lab import test_mpls
from tests.lab.harness import PORTS, becomes, eventually, standard
from tests.lab.lookups import KINDS
from tests.lab.neighbor import CV, DM, DOWN, FM, LM, UP, F, LspNeighbor, M, P
from tests.lab.test_bfd import Capture
from tests.lab.test_mpls import rows

OURS, THEIRS = (struct.pack("!HHL4BHH", 1, 12, 65000, 10, 9, 0, n, 7, 1) for n in (1, 2))
LSP = {
    "name": "one", "port": PORTS[1], "send": 101, "receive": 201, "interval_ms": 100, "multiplier": 10,
    "measure_ms": 200, "mep": "65000::10.9.0.1::7::1", "peer_mep": "65000::10.9.0.2::7::1",
}  # fmt: skip
BOTH = pytest.mark.parametrize("kind", ["pcap", "bpf"])


def router(build, kind, **mpls):
    tables = standard() | {"dead_interval": 20, "mpls": mpls}
    tables["fe"] = {name: {"id": each["id"], **KINDS[kind]} for name, each in tables["fe"].items()}
    return build(tables)


def shown(lab, *keys):
    return tuple(rows(lab.ce)["one"][key] for key in keys)


def arrives(lab, peer):
    """Whether a packet in the LSP reaches h3."""
    with lab.h3.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind(("", 7000))
        sink.settimeout(0.5)
        peer.send_labelled([201 << 12 | 0x1FF], bytes(IP(src="10.0.1.2", dst="10.0.3.2") / UDP(dport=7000)))
        try:
            return sink.recv(9) == b""
        except TimeoutError:
            return False


@BOTH
def test_connectivity_is_verified_and_alarms_are_obeyed(build, tmp_path, kind):
    lab = router(build, kind, lsp=[LSP])
    capture = Capture(lab.h1, tmp_path / "capture")
    with LspNeighbor(lab.h1) as peer:
        peer.tag = bytes.fromhex("8100e000")
        assert peer.next(state=UP).gal & 0x1FF == 0x101  # 6428 3.5
        assert peer.next_message(CV)[24:40] == OURS  # 3.5.2
        peer.send(peer.packet(state=DOWN, flags=P, diagnostic=1) + THEIRS, CV)  # 3.2, 3.6
        assert peer.synchronise().state == UP and sum(bool(each.flags & F) for each in peer.heard) == 1
        eventually(lambda: arrives(lab, peer))

        peer.tick = lambda: (peer.send(peer.packet()), peer.send(peer.packet() + OURS, CV))
        peer.next(state=DOWN, diagnostic=9)  # 3.2, 3.7.2
        assert shown(lab, "state", "defect") == ("failed", "misconnected") and not arrives(lab, peer)
        del peer.tick
        peer.next(state=UP)
        eventually(lambda: arrives(lab, peer))

        def fault(kind, flags, interface=1, version=1):
            peer.send(
                bytes([version << 4, kind, flags, 20, 10, 1, 8, 10, 9, 0, 5]) + interface.to_bytes(4), FM
            )

        fault(3, 2), fault(1, 2, version=2), fault(1, 0xFC)  # 6427 4, 5.3
        becomes(lambda: shown(lab, "state", "defect"), ("up", "alarm"))
        for message, defect in ((1, "link_down"), (2, "locked")):
            fault(message, 2)
            peer.next(state=DOWN, diagnostic=5)
            fault(message, 3, interface=2)
            assert peer.synchronise().state == DOWN and shown(lab, "state", "defect") == ("failed", defect)
            fault(message, 3)
            peer.next(state=UP)

        peer.hear = lambda packet, **more: None
        for peer.diagnostic in (1, 5, 9):
            peer.state = 0
            becomes(lambda: shown(lab, "state", "remote_diagnostic"), ("remote_defect", peer.diagnostic))
    assert len({each.mine for each in peer.heard}) == 1 and not any(
        each.flags & M for each in peer.heard
    )  # 3.7
    found = capture.fields(
        "pwach.channel_type == 0x23 && mpls.label == 101", "bfd.mep.node.id", "bfd.mep.tunnel.no"
    )
    assert found == {("10.9.0.1", "7")}


def test_loss_and_delay_queries_get_the_responses_and_errors_of_rfc_6374(build, tmp_path):
    quiet = LSP | {"name": "two", "port": PORTS[2], "send": 102, "receive": 202, "measure_delay": False}
    lab = router(build, "pcap", lsp=[LSP, {key: value for key, value in quiet.items() if "mep" not in key}])
    capture, sessions = Capture(lab.h1, tmp_path / "capture"), iter(range(64, 6400, 64))

    def query(channel, tlvs=b"", first=0, code=0, forms=None, length=None):
        body = (
            struct.pack("!Q4Q", 77, 2**32 + 5, 0, 0, 0) if channel == LM else struct.pack("!Q24x", 77 << 32)
        )
        forms = (0x83 if channel == LM else 0x30) if forms is None else forms
        size = length or 12 + len(body + tlvs)
        return (
            struct.pack("!BBHB3xL", first | 4 * (channel == DM), code, size, forms, next(sessions))
            + body
            + tlvs
        )

    with LspNeighbor(lab.h1) as peer, LspNeighbor(lab.h2, 2) as other:
        asked = peer.next_message(LM)  # 4.2.2
        assert (asked[:5], asked[28:52]) == (bytes([0, 0, 0, 52, 0x83]), bytes(24))
        asked = peer.next_message(DM)  # 4.3.1
        assert (asked[:8], asked[11] & 63, asked[20:44]) == (
            bytes([4, 0, 0, 44, 0x30, 0, 0, 0]),
            56,
            bytes(24),
        )
        assert peer.classes == {7}  # 4.3.6
        answer = peer.ask(LM, query(LM))  # 4.2.4, 4.2.8
        assert (answer[:5], struct.unpack("!5Q", answer[12:])) == (
            bytes([8, 1, 0, 52, 0x83]),
            (77, 0, 0, 2**32 + 5, 0),
        )
        assert peer.ask(LM, query(LM, forms=3))[36:44] == (5).to_bytes(8)
        answer = peer.ask(DM, query(DM, forms=0x20))  # 4.3.3
        assert (answer[:6], answer[20:36]) == (
            bytes([12, 1, 0, 44, 0x23, 0x30]),
            struct.pack("!8xQ", 77 << 32),
        )
        padding, interval = (bytes([0, 250]) + bytes(range(250))) * 5, bytes([2, 4, 0, 0, 0])
        for channel, size in ((LM, 52), (DM, 44)):
            for options, code, objects in (  # 3.1, 3.5
                ({"tlvs": padding + b"\x80\2ab"}, 1, padding),
                ({"tlvs": interval + b"\0"}, 1, interval + b"\x0a"),
                ({"tlvs": interval + b"\1"}, 0x18, interval + b"\x0a"),
                ({"tlvs": b"\x64\0"}, 0x17, b""),
                ({"first": 0x10}, 0x11, b""),
                ({"code": 1}, 0x12, b""),
                ({"tlvs": b"\0\x09"}, 0x1C, b""),
                ({"length": 999}, 0x1C, b""),
            ):
                answer = peer.ask(channel, query(channel, **options))
                assert (answer[0] >> 3, answer[1], answer[size:]) == (1, code, objects), options
            peer.send(unanswered := query(channel, code=2), channel)  # 4.2.3, 4.3.2
            peer.ask(channel, query(channel))
            assert unanswered[8:12] not in [each[8:12] for each in peer.messages[channel]]
        assert peer.ask(LM, query(LM, forms=0xC3))[1] == 0x13

        peer.send(bytes([12, 0x19]) + asked[2:], DM)  # 4.1
        becomes(lambda: shown(lab, "measure_error"), (0x19,))
        peer.synchronise()
        assert peer.during(0.7, peer.messages[DM])[0] == []
        other.send(query(DM), DM)  # 8
        other.ask(LM, query(LM))
        assert other.messages[DM] == other.messages[CV] == []
    assert ("0x17",) in capture.fields("mpls.label == 101 && mpls_pm.flags.r == 1", "mpls_pm.ctrl.code")


@BOTH
def test_a_transit_router_tells_of_a_failed_or_locked_link_and_of_an_expired_label(build, tmp_path, kind):
    sides = {
        side: {"port": PORTS[n], "send": 100 + n, "receive": 200 + n}
        for side, n in (("west", 1), ("east", 3))
    }
    lab = router(build, kind, transit=[{"name": "through", **sides}])
    capture = Capture(lab.h1, tmp_path / "capture")
    with LspNeighbor(lab.h1) as peer:
        peer.speaks, probe = False, bytes(IP(src="192.0.2.1", dst="192.0.2.2", ttl=1) / UDP(dport=33434))
        eventually(lambda: peer.send_labelled([201 << 12 | 0x101], probe) or peer.data)
        error = peer.data[0][18:]  # 4950, 4884
        assert (error[12:22], error[25]) == (bytes([10, 0, 1, 1, 192, 0, 2, 1, 11, 0]), 32)
        assert error[28:156] == probe.ljust(128, b"\0") and error[160:] == bytes([0, 8, 1, 1, 0, 12, 0x91, 1])

        for box, link, kind, flags in ((lab.h3, "eth0", 1, 2), (lab.ce, PORTS[3], 2, 0)):  # 6427 4, 5.1, 5.2
            heard = peer.messages[FM] = []
            box.ip(f"link set {link} down")
            told = bytes([0x10, kind, flags, 1, 16, 1, 8])
            eventually(lambda: sum(each.startswith(told) for each in heard) >= 3)  # noqa: B023
            box.ip(f"link set {link} up")
            cleared = bytes([0x10, kind, flags | 1]) + next(e for e in heard if e.startswith(told))[3:15]
            eventually(lambda: sum(each.startswith(cleared) for each in heard) >= 3)  # noqa: B023
        peer.during(1.2)
        assert peer.during(1.2, heard)[0] == []
    assert capture.fields("icmp.mpls.label", "icmp.mpls.label", "icmp.ext.checksum.status") == {("201", "1")}
    assert {("1", "1"), ("2", "0")} <= capture.fields(
        "mplstp_fm", "mplstp_oam.message.type", "mplstp_oam.flag_l"
    )


@BOTH
def test_traceroute_shows_the_routers_inside_a_uniform_lsp(build, kind):
    tables = test_mpls.network(*[kind] * 4)
    tables["router"]["transit"]["ce"]["ce2"]["addresses"] = {"lo": ["192.0.2.7/32", "fd00:7::7/128"]}
    test_mpls.working(tables, "main", 1, entering=True, uniform=True)
    lab = test_mpls.start(build, tables)
    for target, hops in (
        ("10.0.2.2", ["From 10.0.1.1", "From 192.0.2.7", "from 10.0.2.2"]),
        ("fd00:2::2", ["From fd00:1::1", "From fd00:7::7", "from fd00:2::2"]),
    ):
        for ttl, hop in zip((1, 2, 4), hops, strict=True):
            eventually(lambda: hop in lab.h1.ping(target, f"-t {ttl}"))  # noqa: B023
        assert " 0 received" in lab.h1.ping(target, "-t 3")


@BOTH
def test_on_a_shaped_port_the_lowest_class_loses_first(build, kind):
    radio = {"name": "air", "port": PORTS[1], "rate_mbps": 0.5, "policy": "none"}
    lab = router(build, kind, lsp=[LSP | {"prefixes": ["198.51.100.0/24"]}], radio=[radio])
    eventually(
        lambda: (
            lab.h2.pings("10.0.2.1") and len(json.loads(lab.fe1.run(f"tc -j qdisc show dev {PORTS[1]}"))) > 8
        )
    )
    with LspNeighbor(lab.h1) as peer, lab.h2.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        peer.speaks = False
        for number in range(160):
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0xA0 if number % 16 == 15 else 0)
            sender.sendto(bytes(1000), ("198.51.100.9", 7000))

        def classes():
            return [frame[16] >> 1 & 7 for frame in peer.data]

        eventually(lambda: classes().count(5) == 10 and classes()[-1] == 0)
        assert classes().count(0) < 150
