"""Linear protection and balancing under real traffic, ten times slower and thinner than a carrier's."""

import contextlib
import json
import os
import signal
import subprocess

import pytest

from forz.api import ForzError, Router
from nem.bench import flows, traffic
from nem.files.tomlfile import Section
from nem.lab.commands import DEMO
from nem.lab.radio import Radio
from tests.lab.harness import becomes, eventually, unique_name
from tests.lab.test_bfd import Capture
from tests.lab.test_mpls import declare, drop, lsp, network, protect, rows, start, working

EVERYTHING = "ether type 0x8847"


def states(lab, name="g"):
    return tuple(rows(each, "protection")[name]["psc_state"] for each in (lab.fe2, lab.fe4))


def await_states(lab, *wanted, name="g"):
    becomes(lambda: states(lab, name), wanted, 30)


def flowing(stream):
    count = len(stream.received)
    return eventually(lambda: len(stream.received) > count + 20)


@pytest.mark.parametrize(
    ("mode", "kinds"), [("1:1", ("bpf", "pcap")), ("1+1", ("bpf", "pcap")), ("1+1", ("pcap", "bpf"))]
)
def test_commands_switch_without_loss_and_a_cut_is_survived_with_the_ces_dead(build, mode, kinds):
    tables = network(kinds[0], kinds[0], "bpf", kinds[1])
    working(tables, "trunk", 1)
    declare(
        tables,
        "lsp",
        lsp("a", "trunk", 21, 22, prefixes="10.0.2.0/24", multiplier=50),
        lsp("a", "trunk", 22, 21, prefixes="10.0.1.0/24", multiplier=50),
    )
    protect(tables, "g", "trunk", 1, mode=mode)
    lab = start(build, tables)
    assert eventually(lambda: lab.h1.pings("10.0.2.2"))
    with lab.traffic("h1", "h2", "10.0.2.2") as stream:
        for command, wanted in (("manual", "PA:M"), ("force", "PA:F"), ("lockout", "UA:LO")):
            assert f"({wanted}:L)" in lab.ce1.forz("lsp", command, "g").stdout
            await_states(lab, f"{wanted}:L", f"{wanted}:R")
            assert flowing(stream)
        with pytest.raises(ForzError, match="g is in the state UA:LO:R, which 'force' does not outrank"):
            Router(lab.ce3.client.path).lsp_command("force", "trunk")
        lab.ce1.forz("lsp", "clear", "g")
        await_states(lab, "N", "N")
    assert mode == "1+1" or stream.lost == 0  # a selector between two copies may miss or repeat one
    becomes(lambda: rows(lab.ce3)["g-spare"]["received"] >= stream.sent, mode == "1+1")

    for each in (lab.ce1, lab.ce2, lab.ce3):
        each.stop(signal.SIGKILL)
    with lab.traffic("h1", "h2", "10.0.2.2") as stream:
        drop(lab, EVERYTHING)
        await_states(lab, "PF:W:R", "PF:W:L")
        assert flowing(stream) and "DUP" not in lab.h1.run("ping -n -c3 -i0.01 -W5 10.0.2.2")
        drop(lab)
        await_states(lab, "N", "N")
        drop(lab, EVERYTHING, "left")
        await_states(lab, "UA:P:R", "UA:P:L")
        assert flowing(stream)
    assert rows(lab.fe2)["a"]["flaps"] == 0


def bandwidth_fields():
    """Debian 12's and Debian 13's tshark have different names for them."""
    known = subprocess.run(["tshark", "-G", "fields"], capture_output=True, text=True, check=True).stdout
    name = "cfm.bnm.{}_bw" if "cfm.bnm.nominal_bw" in known else "cfm.gnm.bnm.{}.bw"
    return name.format("nominal"), name.format("current")


def test_a_restarted_daemon_or_engine_keeps_the_traffic_on_the_protection_path(build):
    tables = network("bpf", "bpf", "bpf", "bpf")
    working(tables, "a", 1, entering=True)
    protect(tables, "g", "a", 1, revertive=False, hold_off_ms=200)
    for router in tables["router"].values():  # a busy machine takes seconds to start a daemon or an engine
        router["dead_interval"] = 30
        for each in router["mpls"].get("lsp", ()):
            each["multiplier"] = 200 if each["name"] == "g-spare" else 10
    lab = start(build, tables)
    drop(lab, EVERYTHING)
    await_states(lab, "PF:W:R", "PF:W:L")
    assert eventually(lambda: lab.h1.pings("10.0.2.2"))
    with lab.traffic("h1", "h2", "10.0.2.2") as stream:
        for each in (lab.fe1, lab.fe2, lab.fe4):
            each.restart()
        await_states(lab, "PF:W:R", "PF:W:L")
        eventually(lambda: rows(lab.fe2)["g-spare"]["sent"] > 20)
        os.kill(next(lab.fe2.client.stream("bfd", engine=True))["pid"], signal.SIGKILL)
        await_states(lab, "PF:W:L", "PF:W:L")
    assert stream.lost == 0
    drop(lab)
    await_states(lab, "DNR", "DNR")


def test_one_path_protects_the_more_important_of_two(build):
    tables = network("bpf", "pcap", "pcap", "bpf")
    working(tables, "low", 1, entering=True)
    working(tables, "high", 2, entering=True, dscp=46, priority=5)
    protect(tables, "g", ["low", "high"], 1, mode="1:n")
    lab = start(build, tables)

    def check(protected, *answers):
        eventually(
            lambda: {rows(fe, "protection")["g"]["protected"] for fe in (lab.fe2, lab.fe4)} == {protected}
        )
        eventually(lambda: tuple(lab.h1.pings("10.0.2.2", f"-Q {tos}") for tos in (0, 0xB8)) == answers)

    drop(lab, "@ll,112,20 == 201")
    check("low", True, True)
    drop(lab, EVERYTHING)
    check("high", False, True)
    drop(lab)
    check(None, True, True)


@contextlib.contextmanager
def fading(build, policy):
    """Voice has 3 Mbit/s and bulk 5. Yields the lab, the radio, and a check of where their packets go."""
    tables = network("bpf", "bpf", "bpf", "bpf")
    for n, (name, more) in enumerate((("voice", {"dscp": 46}), ("bulk", {})), 1):
        working(tables, name, n, entering=True, multiplier=5, measure_ms=1000, **more)
        protect(tables, f"{name}-pair", name, n)
    radio = {"name": "r", "port": "fe3-east", "rate_mbps": 14, "policy": policy, "queue_ms": 3000}
    tables["router"]["transit"]["mpls"]["radio"] = [radio | {"sample_ms": 200, "damping": 0.5}]
    lab = start(build, tables)
    assert eventually(lambda: lab.h1.pings("10.0.2.2"))
    load = [flows.Flow(46, 2.9e6, 1000), flows.Flow(0, 5e6, 1000)]
    with (
        traffic.devices_of(lab.wire.node) as devices,
        # Before the flows: a link drops what it is given while it gets its shaper.
        contextlib.closing(Radio(devices, "near", "far", 14, period=60)) as radio,
        flows.running(lab.h1.node, lab.h2.node, "10.0.2.2", load, 200) as sink,
    ):

        def moved(*names):
            def check():
                sink.read()
                before = rows(lab.fe2)
                eventually(
                    lambda: sum(each["sent"] - before[n]["sent"] for n, each in rows(lab.fe2).items()) > 200
                )
                used = {name for name, each in rows(lab.fe2).items() if each["sent"] > before[name]["sent"]}
                assert used == {f"{n}-pair-spare" if n in names else n for n in ("voice", "bulk")}
                return True

            eventually(check, 30)

        moved()
        yield lab, radio, moved, sink


def test_the_four_published_patterns(build):
    with fading(build, "queue") as (lab, radio, moved, _):
        for rates in ((7,), (3,), (7, 3)):
            for rate in rates:
                radio.set_rate(rate)
                moved(*(["voice"] if rate == 7 else ["voice", "bulk"]))
            radio.set_rate(14)
            moved()
        becomes(lambda: lab.ce1.log.count("protection voice-pair is WTR"), 3)


def test_the_rate_policy_keeps_what_fits_and_it_loses_nothing(build, tmp_path):
    with fading(build, "rate") as (lab, radio, moved, sink):
        capture = Capture(lab.wire, tmp_path / "near", "near")
        eventually(lambda: rows(lab.fe3, "transit")["bulk"]["sent"] > 1000)
        radio.set_rate(3)
        moved("bulk")
        assert capture.fields("cfm", "cfm.opcode", *bandwidth_fields()) == {("32", "14", "3")}
        becomes(lambda: json.loads(lab.ce2.forz("lsp", "--json").stdout)["radios"][0]["shed"], ["bulk"])
        eventually(lambda: "radio r sheds bulk" in lab.ce2.log)
        assert "rate 3Mbit" in lab.fe3.run("tc class show dev fe3-east")
        radio.set_rate(14)
        moved()
        assert sink.lost(46) == 0 and rows(lab.fe2, "protection")["voice-pair"]["switches"] == 0


def test_an_edge_router_sheds_its_own_lsp_and_gives_the_port_back(build):
    tables = network("pcap", "pcap", "bpf", "bpf")
    working(tables, "a", 1, entering=True)
    protect(tables, "g", "a", 1)
    tables["router"]["east"]["mpls"]["radio"] = [
        {"name": "r", "port": "fe4-work", "rate_mbps": 14, "damping": 0.1}
    ]
    lab = start(build, tables)
    with (
        traffic.devices_of(lab.wire.node) as devices,
        flows.running(lab.h2.node, lab.h1.node, "10.0.1.2", [flows.Flow(0, 3e6, 1000)], 100),
    ):
        with contextlib.closing(Radio(devices, "far", "near", 14)) as radio:
            eventually(lambda: radio.set_rate(1) and states(lab) == ("PF:W:L", "PF:W:L"))
            eventually(lambda: radio.set_rate(1) and rows(lab.fe4)["a"]["state"] == "shed")
        await_states(lab, "N", "N")  # the radio has fallen silent
    assert lab.fe4.stop() == 0 and "htb" not in lab.fe4.machine.run("tc qdisc")


def test_the_shipped_lab_plays_its_schedule(build):
    tables = dict(Section.read(DEMO.with_name("microwave.toml"), "lab").values) | {"name": unique_name()}
    tables["host"]["radio"]["radio"]["schedule"] = [[1, 140], [1.5, 70]]
    lab = build(tables)
    assert eventually(lambda: lab.h1.pings("10.0.2.2") and lab.h1.pings("10.0.2.2", "-Q 0xb8"))
    for rate in (70, 140):
        eventually(lambda rate=rate: f"{rate} of 140" in lab.elements["transit-ce"].forz("lsp").stdout)
