"""What goes wrong on an FE reaches whoever asked, and `forz status` on the CE."""

import os
import signal
import socket

import pytest

from fe.oam import messages
from forz.api import ForzError, Lsp, Router
from tests.lab.harness import becomes, eventually, unique_name

LONG = "linecard-in-rack-seven"


@pytest.fixture
def lab(build):
    tables = {
        "name": unique_name(),
        "ce": {"ce1": {"id": 201, "flags": ["--metrics", "9470"]}},
        "fe": {LONG: {"id": 1, "backend": "pcap"}},
        "host": {"h1": {}},
        "link": [{"ends": ["h1:eth0", f"{LONG}:p1"]}],
    }
    return build(tables)


def test_a_refusal_and_a_lost_engine_are_told_and_counted_and_mend(lab):
    router, fe = Router(lab.ce.client.path), lab.fes[0]
    router.set_port(f"{LONG}:p1", up=True)
    (port,) = router.ports()
    assert port.up and port.name != f"{LONG}-p1"

    lab.expect_error("already in use")
    with fe.socket(socket.AF_UNIX) as obstacle:
        obstacle.bind("\0forz-oam")  # the OAM engine's own address
        with pytest.raises(ForzError, match=f"{LONG} has not taken its part.*already in use"):
            router.set_mpls(Lsp(name="a", port=f"{LONG}:p1", send=100, receive=101))
        eventually(lambda: "already in use" in lab.ce.status("ce1")["warnings"][0])
        assert lab.ce.status()["counters"]["failures"]["placement"] >= 1
        assert 'forz_failures_total{part="placement"} 0.0' not in lab.ce.metrics()
        assert 'forz_failures_total{part="daemon"} 0.0' in lab.ce.metrics()
    becomes(lambda: (list(router.lsps()), lab.ce.status("ce1")["warnings"]), (["a"], []), 60)

    first = fe.client.call("bfd", engine=True)
    assert first["version"] == messages.VERSION
    os.kill(first["pid"], signal.SIGKILL)
    eventually(lambda: "OAM engine was lost" in " ".join(lab.ce.status(LONG)["warnings"]))
    eventually(lambda: fe.client.call("bfd", engine=True)["pid"] != first["pid"], 60)
    assert fe.status()["counters"]["failures"]["engine"] >= 1
