"""Static LSPs between real routers: what is forwarded, and what tshark makes of it.

h1 - west:host [fe1 | fe2] west:work - transit - east:work [east] east:host - h2
h3 - west:wire                west:spare ------- east:spare       east:wire - h4
"""

import json
import signal
import socket

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Dot1Q, Ether

from forz.api import ForzError, Lsp, Protection, Pseudowire, Router, Side, Transit
from nem.bench import traffic
from nem.bench.capture import listen
from nem.lab import wiring
from tests.lab.harness import eventually, standard, unique_name
from tests.lab.lookups import KINDS
from tests.lab.test_bfd import Capture

PATIENT = {"interval_ms": 100, "multiplier": 10, "measure_ms": 100}


def lsp(name, on, send, receive, **more):
    return (
        {"name": name, "over" if on in ("trunk", "a") else "port": on, "send": send, "receive": receive}
        | PATIENT
        | more
    )


def network(entrance, core, transit, east, mtu=1600):
    """`entrance` has west's hosts, and `core` its LSPs. The host `wire` bridges both ways to east."""

    def edge(n, ce, host, fes):
        addresses = {host: [f"10.0.{n}.1/24", f"fd00:{n}::1/64"]}
        return {"ce": {ce: {"id": 201, "addresses": addresses}}, "fe": fes, "mpls": {}}

    cables = [
        ("h1:eth0", "fe1:host"),
        ("h3:eth0", "fe1:wire"),
        ("h2:eth0", "fe4:host"),
        ("h4:eth0", "fe4:wire"),
    ]
    trunks = [("fe2:work", "fe3:west"), ("fe3:east", "wire:near"), ("wire:far", "fe4:work")]
    trunks += [("fe2:spare", "wire:left"), ("wire:right", "fe4:spare")]
    hosts = {
        f"h{n}": {
            "addresses": {"eth0": [f"10.0.{n}.2/24", f"fd00:{n}::2/64"]},
            "routes": [f"default via 10.0.{n}.1", f"::/0 via fd00:{n}::1"],
        }
        for n in (1, 2)
    }
    hosts |= {f"h{n}": {"addresses": {"eth0": f"10.9.0.{n}/24"}} for n in (3, 4)}
    return {
        "name": unique_name(),
        "router": {
            "west": edge(
                1, "ce1", "fe1-host", {"fe1": {"id": 1, **KINDS[entrance]}, "fe2": {"id": 2, **KINDS[core]}}
            ),
            "transit": {"ce": {"ce2": {"id": 201}}, "fe": {"fe3": {"id": 1, **KINDS[transit]}}, "mpls": {}},
            "east": edge(2, "ce3", "fe4-host", {"fe4": {"id": 1, **KINDS[east]}}),
        },
        "host": hosts | {"wire": {}},
        "link": [{"ends": list(each)} for each in cables]
        + [{"ends": list(each), "mtu": mtu} for each in trunks],
    }


def through(name, n, **more):
    """West sends 100 + n, which arrives as 200 + n. East sends 300 + n, which arrives as 400 + n."""
    west, east = {"receive": 100 + n, "send": 400 + n}, {"send": 200 + n, "receive": 300 + n}
    return {"name": name, "west": {"port": "fe3-west", **west}, "east": {"port": "fe3-east", **east}} | more


def declare(tables, kind, west, east=None):
    tables["router"]["west"]["mpls"].setdefault(kind, []).append(west)
    tables["router"]["east"]["mpls"].setdefault(kind, []).append(east or west)


def working(tables, name, n, entering=False, **more):
    ways = [{"prefixes": [f"10.0.{n}.0/24", f"fd00:{n}::/64"]} if entering else {} for n in (2, 1)]
    declare(
        tables, "lsp", lsp(name, "fe2-work", 100 + n, 400 + n, **ways[0], **more),
        lsp(name, "fe4-work", 300 + n, 200 + n, **ways[1], **more),
    )  # fmt: skip
    tables["router"]["transit"]["mpls"].setdefault("transit", []).append(through(name, n))


def protect(tables, name, names, n, **more):
    declare(
        tables,
        "lsp",
        lsp(f"{name}-spare", "fe2-spare", 500 + n, 600 + n),
        lsp(f"{name}-spare", "fe4-spare", 600 + n, 500 + n),
    )
    declare(
        tables,
        "protection",
        {"name": name, "working": names, "protection": f"{name}-spare", "wait_to_restore": 1} | more,
    )


def start(build, tables):
    lab = build(tables, start=False)
    for name, ends in (("working", ("near", "far")), ("spare", ("left", "right"))):
        wiring.join(lab.wire.node, name, ends)
    lab.lab.start()
    for ce in (lab.ce1, lab.ce3):
        eventually(
            lambda ce=ce: {each.state for each in Router(ce.client.path).lsps().values()} == {"up"}, 30
        )
    return lab


def drop(lab, match="", side="near"):
    """Silently, of what arrives on one side of the wire. No match mends it."""
    chain = f'chain in {{ type filter hook ingress device "{side}" priority 0; {match} drop; }};' * bool(
        match
    )
    table = f"table netdev {side}"
    lab.wire.run("nft -f -", f"{table}\ndelete {table}\n{table} {{ {chain} }}\n")


def rows(element, kind="lsp"):
    return {each["name"]: each for each in element.client.stream("lsps") if each["kind"] == kind}


@pytest.mark.parametrize(
    "kinds",
    [("bpf", "bpf", "bpf", "pcap"), ("pcap", "pcap", "pcap", "bpf"), ("bpf", "pcap", "bpf", "bpf")],
    ids="-".join,
)
def test_push_swap_and_pop_with_trunks_classes_and_pseudowires(build, tmp_path, kinds):
    tables = network(*kinds)
    working(tables, "trunk", 1, entering=True, ttl=9)
    declare(
        tables, "lsp", lsp("a", "trunk", 21, 22, prefixes="10.0.2.0/24", dscp=46), lsp("a", "trunk", 22, 21)
    )
    wires = [
        {"name": "w", "port": f"fe{n}-wire", "over": "a", "send": 30 + n, "receive": 35 - n} for n in (1, 4)
    ]
    declare(tables, "pseudowire", *(each | {"traffic_class": 3} for each in wires))
    tagged = [
        {"name": "v", "port": f"fe{n}-host", "vlan": n, "over": "trunk", "send": 40 + n, "receive": 45 - n}
        for n in (1, 4)
    ]
    declare(tables, "pseudowire", *tagged)
    tables["router"]["west"]["mpls"]["classes"] = {"46": 6}
    lab = start(build, tables)
    capture = Capture(lab.wire, tmp_path / "wire", "near")

    for target, options in (("10.0.2.2", ""), ("fd00:2::2", "-Q 0x20"), ("10.0.2.2", "-Q 0xb8 -s 1472")):
        assert eventually(lambda t=target, o=options: "ttl=62" in lab.h1.ping(t, o))
    assert lab.h1.is_answered("10.0.1.1") and "Time to live exceeded" in lab.h1.reply("10.0.2.2", "-t 1")
    assert "Hop limit" in lab.h1.reply("fd00:2::2", "-t 1")
    assert eventually(lambda: "ttl=64" in lab.h3.ping("10.9.0.4", "-s 1472"))

    def crosses(source, sink, frame):
        with listen(sink.node, "eth0") as near, source.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
            near.setsockopt(263, 8, 1)  # PACKET_AUXDATA, which has the outer tag
            out.sendto(bytes(frame), ("eth0", 0))

            def arrived():
                try:
                    got, notes, _, _ = near.recvmsg(2000, 256)
                except BlockingIOError:
                    return None
                return b"marker" in got and (int.from_bytes(notes[-1][2][16:18], "little"), got)

            return eventually(arrived)

    head, body = (
        Ether(src="02:00:00:00:00:07", dst="02:00:00:00:00:08"),
        IP(src="10.9.0.3", dst="10.9.0.4") / UDP(sport=7777, dport=7777) / b"marker",
    )
    assert crosses(lab.h1, lab.h2, head / Dot1Q(vlan=1) / body) == (4, bytes(head / body))
    assert crosses(lab.h2, lab.h1, head / Dot1Q(vlan=4) / Dot1Q(vlan=9) / body) == (
        1,
        bytes(head / Dot1Q(vlan=9) / body),
    )
    for ends in ((lab.h3, lab.h4), (lab.h4, lab.h3)):
        assert crosses(*ends, head / Dot1Q(vlan=7) / Dot1Q(vlan=8) / body) == (
            7,
            bytes(head / Dot1Q(vlan=8) / body),
        )

    stacks = capture.fields(
        "mpls.label == 201 && !pwach",
        "mpls.label",
        "mpls.exp",
        "mpls.ttl",
        options=["-dmpls.label==31,pwethcw", "-dmpls.label==41,pwethcw"],
    )
    assert stacks == {
        ("201", "0", "8"), ("201", "1", "8"), ("201,21", "6,6", "8,255"), ("201,21,31", "3,3,3", "8,255,255"),
        ("201,41", "0,0", "8,255"),
    }  # fmt: skip
    for source, sink, address in (
        (lab.h1, lab.h2, "10.0.2.2"),
        (lab.h2, lab.h1, "10.0.1.2"),
        (lab.h3, lab.h4, "10.9.0.4"),
    ):
        assert traffic.tcp_rate(source.node, sink.node, address, 0.1) > 0
    assert {row["action"] for row in lab.ce1.client.stream("trace", address="10.0.2.2")} == {"label"}


@pytest.mark.parametrize("kind", ["bpf", "pcap"])
def test_what_does_not_fit_or_belong_is_refused_and_counted(build, kind):
    tables = network(kind, kind, kind, kind, mtu=1400)
    working(tables, "a", 1, entering=True)
    working(tables, "short", 2, ttl=1)
    tables["router"]["west"]["mpls"]["lsp"][1]["prefixes"] = "10.0.2.128/25"
    declare(
        tables,
        "pseudowire",
        *({"name": "w", "port": f"fe{n}-wire", "over": "a", "send": 30, "receive": 30} for n in (1, 4)),
    )
    lab = start(build, tables)
    assert eventually(lambda: lab.h1.pings("10.0.2.2", "-s 3000 -M dont"))
    assert "mtu = 1396" in lab.h1.reply("10.0.2.2", "-s 1400 -M do")
    assert "mtu=1396" in lab.h1.reply("fd00:2::2", "-s 1400 -M do")
    assert eventually(lambda: lab.h3.pings("10.9.0.4")) and not lab.h3.pings("10.9.0.4", "-s 1472")
    assert not lab.h1.pings("10.0.2.200")
    with lab.h2.socket(
        socket.AF_PACKET, socket.SOCK_RAW
    ) as sock:  # a label of another port's, and no label at all
        for rest in (MPLS(label=201, ttl=9) / IP(dst="10.0.2.2"), b"\0"):
            sock.sendto(
                bytes(Ether(dst="01:00:5e:90:00:00", src="02:00:00:00:00:07", type=0x8847) / rest),
                ("eth0", 0),
            )

    def drops(fe):
        return {cause for cause, count in fe.status()["counters"]["mpls_dropped"].items() if count}

    assert eventually(lambda: "too_big" in drops(lab.fe2) | drops(lab.fe1))
    eventually(lambda: "expired" in drops(lab.fe3) and drops(lab.fe4) >= {"unknown_label", "malformed"})
    eventually(lambda: "need an MTU that is 130 larger" in lab.ce1.forz("status").stdout)


def test_oam_measures_reports_and_can_be_deactivated(build, tmp_path):
    tables = network("bpf", "bpf", "bpf", "pcap")
    working(tables, "a", 1, entering=True, max_loss=0.05)
    protect(tables, "g", "a", 1)
    tables["router"]["west"]["mpls"]["synchronised"] = True
    tables["router"]["west"]["ce"]["ce1"]["flags"] = ["--metrics", "9470"]
    lab = start(build, tables)
    west, east = Router(lab.ce1.client.path), Router(lab.ce3.client.path)
    capture, spare = (
        Capture(lab.wire, tmp_path / "near", "near"),
        Capture(lab.wire, tmp_path / "left", "left"),
    )
    assert eventually(lambda: lab.h1.pings("10.0.2.2") and west.lsps()["a"].delay_out_ms > 0)
    assert eventually(lambda: east.lsps()["a"].round_trip_ms) and east.lsps()["a"].delay_out_ms is None
    eventually(lambda: west.lsps()["a"].loss == east.lsps()["a"].loss == 0)

    drop(lab, "@ll,112,24 == 0x000c91 numgen inc mod 4 == 0")  # the label 201 at the bottom
    with lab.traffic("h1", "h2", "10.0.2.2") as stream:
        eventually(lambda: "the loss of LSP a is over its threshold" in lab.ce1.log)
    drop(lab)
    assert eventually(lambda: (west.lsps()["a"].lost_out, west.lsps()["a"].lost_in) == (stream.lost, 0))
    assert eventually(lambda: east.lsps()["a"].lost_in == stream.lost > 0)
    eventually(lambda: "the loss of LSP a is within its threshold" in lab.ce1.log)
    eventually(lambda: 'forz_lsp_up{name="a"} 1.0' in lab.ce1.metrics())

    drop(lab, "ether type 0x8847")
    eventually(lambda: (west.lsps()["a"].state, east.lsps()["a"].state) == ("remote_defect", "failed"))
    eventually(lambda: "LSP a is down: the far end reports a defect" in lab.ce1.log)
    drop(lab)
    eventually(lambda: west.protections()["g"].state == "normal")

    assert {("201,13", "0x03", "0x00"), ("301,13", "0x01", "0x01")} <= capture.fields(
        "pwach.channel_type == 0x22", "mpls.label", "bfd.sta", "bfd.diag"
    )
    loss = capture.fields(
        "mplspmdlm && mpls.label == 301 && mpls_pm.flags.r == 1", "mpls_pm.counter3", "mpls_pm.counter4"
    )
    assert max(int(sent) - int(arrived) for sent, arrived in loss) >= stream.lost
    assert capture.fields("mplspmdm", "mpls_pm.flags.r", "mpls_pm.qtf", "mpls_pm.length") == {
        ("0", "3", "44"),
        ("1", "3", "44"),
    }
    messages = spare.fields(
        "mpls_psc && mpls.label == 601", "mpls_psc.req", "mpls_psc.fpath", "mpls_psc.dpath", "mpls_psc.pt"
    )
    assert {("10", "1", "1", "2"), ("4", "0", "1", "2"), ("0", "0", "0", "2")} <= messages

    assert "inactive" in lab.ce3.forz("lsp", "deactivate", "a").stdout
    before = west.lsps()["a"].round_trip_ms
    eventually(
        lambda: west.lsps()["a"].state == "up" and west.lsps()["a"].round_trip_ms not in (None, before)
    )
    assert west.protections()["g"].state == "normal"
    west.lsp_command("deactivate", "a")
    eventually(lambda: {rows(each)["a"]["interval_ms"] for each in (lab.ce1, lab.ce3)} <= {0, 1000})
    assert lab.h1.is_answered("10.0.2.2")
    lab.ce3.restart()
    eventually(lambda: east.lsps()["a"].state == "inactive")
    for each in (west, east):
        each.lsp_command("activate", "g")
    eventually(lambda: west.lsps()["a"].state == east.lsps()["a"].state == "up")


def test_the_api_declares_lsps_that_outlive_a_rebooted_ce(build):
    tables = standard()
    tables["fe"] = {"fe1": {"id": 1, **KINDS["bpf"]}, "fe2": {"id": 2, "ports": ["p1"]}}
    tables["host"] = {f"h{n}": {"addresses": {"eth0": f"10.9.0.{n}/24"}} for n in (1, 2)}
    tables["ce"]["ce1"]["addresses"] = {}
    cables = [("h1:eth0", "fe1:p1"), ("h2:eth0", "fe1:p2"), ("fe1:a", "fe1:b"), ("fe1:c", "fe1:d")]
    tables["link"] = [{"ends": list(each)} for each in cables]
    lab = build(tables)
    router = Router(lab.ce.client.path)
    with pytest.raises(ForzError, match="fe2-p1 is on fe2, which cannot switch labels"):
        router.set_mpls(Lsp(name="x", port="fe2-p1", send=16, receive=16))
    with pytest.raises(ForzError, match="protection g: working: no LSP x ends here"):
        router.set_mpls(Protection(name="g", working=["x"], protection="y"))
    router.set_mpls(  # out by a, back in by b, out by c, and in again by d: with a trunk, and a swap into it
        Lsp(name="near", port="fe1-a", send=16, receive=19),
        Lsp(name="in", port="fe1-c", send=50, receive=51),
        Lsp(name="out", port="fe1-d", send=51, receive=50),
        Transit(
            name="t", west=Side(port="fe1-b", receive=16, send=19), east=Side(over="in", send=17, receive=18)
        ),
        Lsp(name="far", over="out", send=18, receive=17),
        Pseudowire(name="w1", port="fe1-p1", over="near", send=31, receive=32),
        Pseudowire(name="w2", port="fe1-p2", over="far", send=32, receive=31),
    )
    assert eventually(lambda: lab.h1.pings("10.9.0.2"))
    eventually(lambda: {each.state for each in router.lsps().values()} == {"up"})
    with pytest.raises(ForzError, match="no LSP far ends here"):
        router.remove_mpls("far")
    with lab.traffic("h1", "h2", "10.9.0.2") as stream:
        lab.ce.reboot()
        eventually(lambda: len(router.lsps()) == 4, 30)
        router.set_mpls(Lsp(name="more", port="fe1-a", send=70, receive=70))
    assert stream.lost == 0
    assert len(json.loads(lab.ce.forz("lsp", "--json").stdout)["paths"]) == 9
    router.remove_mpls("near", "in", "out", "t", "far", "w1", "w2", "more")
    assert not lab.h1.pings("10.9.0.2")
    eventually(lambda: not router.lsps() and not lab.fe1.link("forz-in"))
    eventually(lambda: "PROMISC" not in lab.fe1.link("fe1-p1")["flags"])
    assert lab.fe1.stop(signal.SIGTERM) == 0
