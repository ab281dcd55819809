"""The declarations, the tables made from them, and the measurements."""

import ipaddress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fe.mpls.measure import Delay, Loss
from fe.mpls.tables import Tables
from forz.errors import ForzError
from forz.formats.packets import Malformed
from forz.protocol import declared, mpls
from forz.protocol.mpls import Additions, Lsp, Mpls, Pseudowire
from nem.files import router
from nem.files.tomlfile import Section

FILE = """
backend = "ixp"
ce.ce1.id = 9
fe.fe1 = { id = 1, ports = ["p1", "p2", "p3"] }
fe.fe2 = { id = 2, ports = ["p1"], backend = "pcap" }
fe.fe3 = { id = 3, ports = ["p1"], device = "x10" }
[mpls]
classes = { 46 = 6 }
[[mpls.lsp]]
name = "a"
port = "fe1-p1"
send = 100
receive = 200
prefixes = ["10.1.0.0/16"]
[[mpls.lsp]]
name = "b"
port = "fe1:p2"
send = 101
receive = 201
[[mpls.protection]]
name = "g"
working = "a"
protection = "b"
[[mpls.transit]]
name = "t"
west = { port = "fe2-p1", send = 300, receive = 301 }
east = { over = "a", send = 302, receive = 303 }
[[mpls.pseudowire]]
name = "w"
port = "fe1-p3"
over = "a"
send = 400
receive = 401
[[mpls.radio]]
name = "r"
port = "fe1-p1"
rate_mbps = 140
"""


def read(text):
    return declared.load(router.read(Section.parse(text, "router.toml"))["ce1"].declared).mpls


def test_a_file_is_read():
    found = read(FILE)
    assert [each.port for each in found.lsp] == ["fe1:p1", "fe1:p2"]
    assert (found.transit[0].west.port, found.protection[0].working) == ("fe2:p1", ["a"])
    assert (found.classes, found.radio[0].policy) == ({"46": 6}, "rate")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            'port = "fe2-p1"',
            'port = "fe3-p1"',
            "transit 1.west.port: fe3-p1 is on fe3, which cannot switch labels",
        ),
        ('"fe1:p2"', '"fe1-p9"', "lsp 2.port: the router has no port fe1-p9. Did you mean"),
        ('"fe1:p2"', '"fe2:p1"', "protection 1.protection: its LSPs must leave by one FE"),
        ("send = 100", "send = 13", "lsp 1.send: 13 is not from 16 to 1048575"),
        ("send = 100", "sned = 100", "lsp 1.sned: unknown key. Did you mean send?"),
        ("send = 100\n", "", "lsp 1.send: missing"),
        ("receive = 303", "receive = 200", "east.receive: the label 200 is taken by lsp a"),
        ('name = "t"', 'name = "a"', "the name a is taken by lsp a"),
        ('name = "t"', 'name = "a b"', "transit 1.name: must be 1 to 63"),
        ('{ over = "a"', '{ over = "b"', "b is a protection path"),
        ('{ over = "a"', '{ over = "t"', "no LSP t ends here"),
        ('port = "fe1-p1"\nsend', 'over = "a"\nsend', "a trunk must be on a port"),
        ("10.1.0.0/16", "10.1.0.1/16", "lsp 1.prefixes: 10.1.0.1/16 has host bits set"),
        (
            "receive = 201",
            'receive = 201\nprefixes = "10.2.0.0/16"',
            "carries only the traffic of its working",
        ),
        ("receive = 200", "receive = 200\ndscp = [64]", "lsp 1.dscp: must be values from 0 to 63"),
        ("receive = 200", "receive = 200\ninterval_ms = nan", "interval_ms: must be a number from 3.3"),
        ("receive = 200", 'receive = 200\nnext_mac = "zz"', "is not a MAC address"),
        ('working = "a"', 'working = "b"', "carries only|taken by protection g|protection path"),
        ('working = "a"', 'working = "a"\nmode = "1:2"', "there is no mode '1:2'"),
        ('"fe1-p3"', '"fe1-p1"', "with no vlan it takes all of fe1:p1"),
        ("46 = 6", "64 = 6", "classes.64: must be a DSCP"),
        ("rate_mbps = 140", 'rate_mbps = "fast"', "radio 1.rate_mbps: must be a number"),
    ],
)
def test_a_fault_is_named_with_its_place(old, new, said):
    assert FILE.count(old) == 1
    with pytest.raises(ForzError, match=said.replace("?", r"\?")):
        read(FILE.replace(old, new))


def test_additions_that_no_longer_fit_the_file_are_left_out():
    clash = Lsp(name="x", port="fe1:p1", send=500, receive=200)
    fine = replace(clash, name="y", send=501, receive=501)
    rider = Pseudowire(name="z", port="fe1:p2", vlan=7, over="x", send=16, receive=16)
    added = Additions(1, Mpls(lsp=[clash, fine], pseudowire=[rider]), {"a": False})
    merged, left_out = mpls.merge(read(FILE), added)
    assert [(each.name, each.active) for each in merged.lsp] == [("a", False), ("b", True), ("y", True)]
    assert [each.name for each in merged.pseudowire] == ["w"] and len(left_out) == 2


RULES = st.dictionaries(
    st.tuples(st.integers(0, 7), st.integers(8, 11), st.sampled_from([0, 46, None])), st.none()
)


@given(RULES, st.integers(0, 7), st.sampled_from([0, 10, 46]))
def test_a_packet_enters_by_the_longest_prefix_that_takes_its_dscp(rules, third, dscp):
    networks = {(ipaddress.ip_network((10 << 24 | n << 21, size), strict=False), d) for n, size, d in rules}
    lsps = [
        Lsp(
            name=f"l{n}", port="fe1:p1", send=n, receive=n, prefixes=[str(net)], dscp=[] if d is None else [d]
        )
        for n, (net, d) in enumerate(networks, 16)
    ]
    address = ipaddress.ip_address(10 << 24 | third << 21 | 1)
    fits = [e for e in lsps if address in ipaddress.ip_network(e.prefixes[0]) and e.dscp in ([], [dscp])]
    best = max(fits, key=lambda e: (int(e.prefixes[0].split("/")[1]), bool(e.dscp)), default=None)
    assert Tables(Mpls(lsp=lsps), 1, [], []).entry(address.packed)[dscp] == (best.receive if best else 0)


def summaries(readings):
    """Each reading has the packets sent, those that arrived, those sent back, and those that returned."""
    near, far, found = Loss(1), Loss(2), []
    for sent, arrived, back, returned in readings:
        assert near.receive(far.receive(near.query(sent, 1), back, arrived), sent, returned) == b""
        found.append(near.summary())
    return found


def test_loss_is_counted_each_way_and_survives_a_restart_of_the_far_end():
    readings = [(10, 10, 5, 5)] * 2 + [(110, 103, 55, 53), (120, 0, 0, 60)] + [(220, 99, 9, 69)] * 2
    assert summaries(readings)[-1] == {"lost_out": 8, "lost_in": 2, "loss": 0.04}


@pytest.mark.parametrize("moment", range(15))
@pytest.mark.parametrize("counter", range(4))
def test_a_packet_that_only_one_end_has_counted_yet_is_not_lost(counter, moment):
    """It is on its way, or it has overtaken the message that carries the counters."""
    one_way = (1, 1, 0, 0) if counter < 2 else (0, 0, 1, 1)
    half_counted = tuple(int(n == counter) for n in range(4))
    found = summaries([(0, 0, 0, 0)] * moment + [half_counted] + [one_way] * 15)
    assert not any(value for summary in found for value in summary.values())
    assert found[-1] == {"lost_out": 0, "lost_in": 0, "loss": 0}


def test_a_single_lost_packet_shows_one_reading_later_and_for_ten_readings():
    found = summaries([(0, 0, 0, 0)] * 5 + [(1, 0, 0, 0)] * 13)
    assert [each["loss"] for each in found] == [None] * 3 + [0] * 3 + [1] * 10 + [0] * 2
    assert [each["lost_out"] for each in found] == [None] * 3 + [0] * 3 + [1] * 12


def test_delay_leaves_out_the_far_end_and_is_one_way_only_with_synchronised_clocks():
    near, far, ms = Delay(1), Delay(2), 10**6
    query = near.query(1000 * ms)
    near.left(query, 1001 * ms)
    near.receive(far.receive(query, 1004 * ms, 1050 * ms), 1055 * ms, 1060 * ms)
    figures = {"round_trip_ms": 8, "jitter_ms": None, "delay_out_ms": 3, "delay_in_ms": 5}
    assert near.summary(1060 * ms, synchronised=True) == figures
    assert near.summary(1060 * ms, synchronised=False) == figures | {
        "delay_out_ms": None,
        "delay_in_ms": None,
    }


@given(st.binary(min_size=40, max_size=60))
def test_any_measurement_message_is_answered_ignored_or_malformed(data):
    for size, receive in ((52, Loss(1).receive), (44, Delay(1).receive)):
        if len(data) < size:
            with pytest.raises(Malformed):
                receive(data, 1, 2)
        else:
            assert len(receive(data, 1, 2)) in (0, size)
