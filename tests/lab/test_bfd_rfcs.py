"""RFC 5880, 5881, 5883 and 7130, as a neighbour that was written from them sees the router."""

import hashlib

import pytest

from tests.lab.harness import PORTS, becomes, eventually, standard
from tests.lab.neighbor import ADMIN_DOWN, DOWN, INIT, UP, A, D, F, IpNeighbor, M, P, mac_of

TIMERS = {"interval_ms": 100, "multiplier": 10}
PRIORITY_TAG = bytes.fromhex("8100e000")


def router(build, *sessions):
    return build(standard() | {"dead_interval": 20, "bfd": [TIMERS | each for each in sessions]})


def neighbor(lab, n, **options):
    return IpNeighbor(lab.hosts[f"h{n}"], n, mac_of(lab.ce, PORTS[n]), **options)


def session(lab, n):
    return next(each for each in lab.ce.client.stream("bfd") if each["peer"] == f"10.0.{n}.2")


def test_the_packets_states_and_timers_of_one_session(build):
    lab = router(build, {"peer": "10.0.1.2"})
    peer = neighbor(lab, 1)
    peer.speaks, peer.state = False, ADMIN_DOWN
    with peer:
        first = peer.next()  # 5880 6.1, 6.8.1, 6.8.3
        assert (first.version, first.state, first.diagnostic, first.yours, first.length) == (
            1,
            DOWN,
            0,
            0,
            24,
        )
        assert first.mine and first.desired >= 1_000_000 and first.multiplier == 10
        peer.send(peer.packet(state=DOWN, yours=0))  # 6.8.6
        assert peer.next(state=INIT).yours == peer.mine
        peer.answers_polls, peer.state, peer.speaks = False, INIT, True
        assert peer.next(state=UP, desired=100_000).flags & P  # 6.8.3, 6.5
        assert peer.synchronise().flags & (P | F) == F
        peer.answers_polls = True
        eventually(lambda: not peer.next().flags & P)

        peer.required = 400_000  # 6.8.7
        peer.synchronise()
        packets, seconds = peer.during(2)
        assert len(packets) <= seconds / 0.3 + 2
        for quiet in ({"required": 0}, {"flags": D}):  # 6.8.7, 6.8.14
            vars(peer).update({"required": 100_000} | quiet)
            peer.synchronise()
            assert peer.during(1.2)[0] == []
            peer.required, peer.flags = 100_000, 0
            peer.next(state=UP)

        down = peer.packet(state=DOWN)
        for invalid in (  # 6.8.6
            b"\x40" + down[1:], down[:3] + b"\x17" + down[4:], down[:3] + b"\x40" + down[4:],
            peer.packet(state=DOWN, multiplier=0), peer.packet(state=DOWN, flags=M),
            peer.packet(state=DOWN, flags=A),
            peer.packet(state=DOWN, mine=0), peer.packet(state=DOWN, yours=first.mine ^ 1),
        ):  # fmt: skip
            peer.send(invalid)
        peer.send(down, ttl=254)  # 5881 5
        assert (peer.synchronise().state, session(lab, 1)["flaps"]) == (UP, 0)
        peer.send(down, source=[10, 0, 1, 77])  # 5881 6: only the discriminator counts
        eventually(lambda: (DOWN, 3) in [(each.state, each.diagnostic) for each in peer.heard])
        peer.next(state=UP)

        peer.tag = PRIORITY_TAG
        assert peer.synchronise().state == UP
        peer.speaks, peer.required, peer.multiplier = False, 0, 3  # 6.8.4, 6.8.18: its timers lapse
        peer.send(peer.packet())
        assert peer.next(state=DOWN, diagnostic=1, yours=0).desired >= 1_000_000
        peer.next(state=DOWN, yours=0)
        assert session(lab, 1)["remote"]["transmit_ms"] == 0

    assert {(e.ttl, e.ends, e.to, e.mine) for e in peer.heard} == {  # 5881 4, 5, 6
        (255, bytes([10, 0, 1, 1, 10, 0, 1, 2]), peer.mac, first.mine)
    }
    assert {each.source_port for each in peer.heard} == {first.source_port} and first.source_port >= 49152
    assert not any(each.flags & (M | D) or each.flags & (P | F) == P | F for each in peer.heard)


def test_echoes_obey_the_neighbor_and_their_loss_takes_the_session_down(build):
    lab = router(build, {"peer": "10.0.1.2", "echo_ms": 50, "multiplier": 40})
    with neighbor(lab, 1) as peer:
        assert peer.next(state=UP).echo == 10_000
        eventually(lambda: "wants no echoes" in " ".join(lab.ce.status("fe1")["warnings"]))
        assert peer.echoes == []  # 5880 6.8.9
        peer.echo = 200_000
        eventually(lambda: session(lab, 1)["echoes_received"])
        echoes, seconds = peer.during(1.5, peer.echoes)
        assert len(echoes) <= seconds / 0.15 + 2 and peer.echoes[0][30:34] == bytes([10, 0, 1, 1])
        peer.echo, peer.tag = 50_000, PRIORITY_TAG
        before = session(lab, 1)["echoes_received"]
        eventually(lambda: session(lab, 1)["echoes_received"] > before + 3)
        peer.loops_echoes = False
        peer.next(state=DOWN, diagnostic=2)  # 6.8.5
        peer.echo = 0
        peer.next(state=UP)
        peer.synchronise()
        assert peer.during(0.5, peer.echoes)[0] == []


def test_authentication_passivity_and_shutdown(build):
    lab = router(
        build,
        {"peer": "10.0.1.2", "key": "open sesame"},
        {"peer": "10.0.2.2", "passive": True},
        {"peer": "10.0.3.2", "shutdown": True},
    )
    passive = neighbor(lab, 2)
    passive.speaks = False
    with neighbor(lab, 1, key=b"open sesame") as peer, passive, neighbor(lab, 3) as refused:
        signed = peer.next(state=UP).raw  # 5880 6.7.4
        assert (signed[1] & A, signed[3], signed[24:28]) == (A, 52, bytes([5, 28, 1, 0]))
        assert signed[32:] == hashlib.sha1(signed[:32] + b"open sesame".ljust(20, b"\0")).digest()
        peer.speaks, down = False, peer.packet(state=DOWN)
        peer.synchronise()
        for sequence in (peer.sequence - 1, peer.sequence + 400):
            peer.send(down, sequence=sequence)
        for peer.key in (b"another", b""):
            peer.send(down)
        peer.key = b"open sesame"
        assert peer.synchronise().state == UP
        numbers = [int.from_bytes(each.raw[28:32]) for each in peer.heard]
        assert len(set(numbers)) == len(numbers)

        assert (refused.next().state, refused.next().diagnostic) == (ADMIN_DOWN, 7)  # 6.8.16
        assert passive.heard == []  # 6.1
        passive.speaks = True
        assert passive.next(state=UP).mine not in (peer.yours, refused.yours)  # 6.3


def test_micro_bfd_keeps_each_session_to_its_member(build):
    lab = router(build, {"peer": "10.0.1.2", "local": "10.0.1.1", "bundle": [PORTS[1], PORTS[2]]})
    dedicated = bytes.fromhex("01005e900001")
    first, second = (IpNeighbor(host, 1, dedicated, 6784) for host in (lab.h1, lab.h2))
    second.tag = PRIORITY_TAG  # 7130 2.3
    with first, second:
        assert first.next(state=UP).mine != second.next(state=UP).mine
        second.send(first.packet(state=DOWN))  # 2.2
        first.port = 3784
        first.send(first.packet(state=DOWN))
        first.port = 6784
        assert (second.synchronise().state, first.synchronise().state) == (UP, UP)
        assert {each.to for each in first.heard} == {dedicated}
        eventually(lambda: lab.ce.has_carrier(PORTS[2]))
        second.speaks, second.multiplier = False, 1
        second.send(second.packet())
        becomes(lambda: [lab.ce.has_carrier(PORTS[n]) for n in (1, 2)], [True, False])  # 5


@pytest.mark.parametrize("backend", ["kernel", "pcap"])
def test_a_multihop_session_takes_replies_at_any_fe_follows_its_route_and_outlives_its_fe(build, backend):
    tables = standard(fe_flags=["--backend", backend]) | {"dead_interval": 20}
    tables["ce"]["ce1"]["routes"] = ["10.0.9.2 via 10.0.1.2"]
    lab = build(tables | {"bfd": [TIMERS | {"peer": "10.0.9.2", "local": "10.0.4.1", "multihop": True}]})
    near, far = (neighbor(lab, n, port=4784) for n in (1, 3))  # one peer, which two ways lead to
    near.ends = far.ends = bytes([10, 0, 9, 2, 10, 0, 4, 1])
    near.send, far.speaks = lambda packet: far.send(packet, ttl=60), False
    with near, far:
        first = near.next(state=UP)
        assert (first.echo, session(lab, 9)["fe"]) == (0, "fe1")  # 5883 3
        far.state = UP
        lab.ce.ip("route replace 10.0.9.2 via 10.0.3.2")
        assert far.next().mine == first.mine
        becomes(lambda: [each["fe"] for each in lab.ce.client.stream("bfd")], ["fe2"])
        lab.fe1.stop()
        near.multiplier = 20
        far.during(2.5)
        assert {each.state for each in near.heard[near.heard.index(first) :] + far.heard} == {UP}
        near.speaks = False
        far.next(state=DOWN, diagnostic=1)
