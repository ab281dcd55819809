"""Whole routers on each transport."""

import os
import signal

import pytest

from forz.plugins import TRANSPORTS
from tests.lab import bulk
from tests.lab.harness import eventually

each_transport = pytest.mark.parametrize("transport", TRANSPORTS.own)


@each_transport
def test_a_table_survives_ten_percent_loss(build, transport):
    lab = build(transport=transport)
    assert lab.fe1.status()["transport"] == transport
    for fe in lab.fes:
        fe.lose(10)
    bulk.write(lab.ce, bulk.prefixes(20_000))
    lab.settle(60)
    assert [bulk.count(fe) for fe in lab.fes] == [20_000, 20_000]


@each_transport
def test_a_stalled_fe_holds_nobody_up_and_shows_its_lag(build, transport):
    lab = build(transport=transport, fe_flags=["--dead-interval", "100"])
    lab.fe2.send(signal.SIGSTOP)
    bulk.write(lab.ce, bulk.prefixes(80_000))
    eventually(lambda: bulk.count(lab.fe1) == 80_000, 60)
    stalled = lab.ce.status("fe2")
    assert (stalled["state"], stalled["lag"] > 0, stalled["lag_seconds"] > 0) == ("syncing", True, True)
    assert lab.ce.forz("verify", "--timeout", "1").returncode == 1
    lab.fe2.send(signal.SIGCONT)
    lab.settle(60)
    assert bulk.count(lab.fe2) == 80_000


def test_fes_follow_a_ce_that_restarts_with_another_transport(lab):
    with lab.traffic() as stream:
        for number, transport in enumerate(("norm", "norm", "zmq", "udp", "tcp")):
            lab.ce.set_flag("--transport", transport)
            lab.ce.restart()
            eventually(lambda: lab.ce.status()["in_sync"])
            lab.ce.ip(f"route add 198.18.{number}.0/24 via 10.0.3.2")
            lab.agree()
            assert {fe.status()["transport"] for fe in lab.fes} == {transport}
    assert stream.lost == 0


def test_an_fe_that_joins_a_loading_table_ends_up_with_all_of_it(lab):
    table = bulk.prefixes(120_000)
    bulk.write(lab.ce, table[:80_000])
    lab.fe2.stop()
    lab.fe2.start()
    for start in range(0, 40_000, 500):
        bulk.write(lab.ce, table[80_000 + start : 80_500 + start])
        bulk.write(lab.ce, table[start : start + 100], host=2)
        lab.ce.status()
    eventually(lambda: lab.ce.status()["in_sync"], 60)
    lab.settle(60)
    assert bulk.digest(lab.fe2) == bulk.digest(lab.ce)


def test_a_norm_fe_keeps_no_descriptor_of_an_earlier_ce(build):
    lab, counts = build(transport="norm"), []
    for _ in range(5):
        lab.ce.restart()
        lab.settle()
        counts.append(len(os.listdir(f"/proc/{lab.fe1.element.process.pid}/fd")))
    assert min(counts[-2:]) <= max(counts[:2])
