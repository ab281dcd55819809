"""Elements come, go and are refused."""

import asyncio
import re
import signal
from types import SimpleNamespace

import pytest

from ce.kernel.source import KernelSource
from ce.vifs.taps import Vifs
from forz import naming
from forz.linux import tap
from forz.linux.link_cache import LinkCache
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.protocol.messages import Port
from forz.runtime.failures import Failures
from forz.runtime.journal import Journal
from tests.lab.harness import PORTS, SLOW_TO_START, becomes, eventually, standard


def three_fes(**third):
    tables = standard()
    tables["fe"]["fe3"] = {"id": 3, "ports": ["p1"], **third}
    return tables


@pytest.mark.parametrize("order", [("fe1", "fe2", "ce1"), ("ce1", "fe2", "fe1")])
def test_elements_start_in_any_order_and_answer_a_first_hello_at_once(build, order):
    slow = ["--hello-interval", "300"]
    lab = build(ce_flags=slow, fe_flags=slow, start=False)
    for name in order:
        lab.elements[name].start()
        eventually(lab.elements[name].status)
    eventually(
        lambda: [each["state"] for each in lab.ce.status()["elements"]] == ["active", "in_sync", "in_sync"]
    )


def test_two_nes_share_a_control_network_and_even_ids_and_a_key(build):
    tables = three_fes()
    lab = build(tables, start=False)
    lab.fe3.element.arguments += ["--ne", "2", "--id", "1", "--name", "fe1"]
    other_ce = lab.fe3.machine.node.spawn(
        [*lab.fe3.element.command("ce"), "--name", "ce1", "--id", "201", "--ne", "2",
         "--control", "172.30.0.0/16",
         "--netns", lab.h4.node.netns, "--key-file", lab.lab.record.directory / ".key",
         "--socket", lab.lab.record.socket("other"), "--state-dir", lab.lab.record.directory / "other"],
        lab.lab.record.directory / "other.log",
    )  # fmt: skip
    lab.lab.processes.append(other_ce)
    for element in lab.elements.values():
        element.start()
    eventually(lambda: lab.fe3.status()["in_sync"] and lab.ce.link(PORTS[4]) and lab.h4.link("fe1-p1"))
    assert not lab.h4.link("fe1-p2")
    becomes(lambda: [each["name"] for each in lab.ce.status()["elements"]], ["ce1", "fe1", "fe2"])
    eventually(lambda: lab.ce.status()["counters"]["rejected"]["wrong_ne"])
    assert other_ce.poll() is None


@pytest.mark.parametrize(
    ("flag", "value", "newcomer"), [("--id", "2", "fe3 (id 2,"), ("--name", "fe2", "fe2 (id 3,")]
)
def test_a_duplicate_is_refused_and_both_are_named(build, flag, value, newcomer):
    lab = build(three_fes())
    lab.fe3.stop()
    lab.ce.client.call("forget", name="fe3")
    lab.fe3.set_flag(flag, value)
    lab.expect_error(f"forz-fe: duplicate {flag[2:]}: ")
    with lab.traffic() as stream:
        lab.fe3.start()
        assert lab.fe3.element.process.wait(20) == 1
    last = lab.fe3.log.strip().split("\n")[-1]
    assert (
        f"duplicate {flag[2:]}: {newcomer} at 172.30.0.3) is refused, because fe2 (id 2, at 172.30.0.2)"
        in last
    )
    assert lab.fe3.machine.link("p1")
    assert (stream.lost, lab.ce.status("fe2")["address"]) == (0, "172.30.0.2")


def test_bye_gives_the_ports_back_as_they_were_and_the_vifs_keep_their_configuration(build):
    lab = build(fe_flags=["--dead-interval", "100"], start=False)  # so only the BYE can take the carrier
    lab.fe2.machine.ip("link set p1 up mtu 1490", "addr add 192.0.2.9/24 dev p1")
    before = lab.fe2.machine.link("p1")
    lab.lab.start()
    lab.ce.ip(
        f"link set {PORTS[3]} address 00:00:5e:00:53:10 mtu 1400", "route add 198.51.100.0/24 via 10.0.3.2"
    )
    lab.settle()
    assert lab.fe2.stop() == 0
    after = lab.fe2.machine.link("p1")
    assert [after.get(key) for key in ("ifindex", "address", "mtu", "altnames")] == [
        before["ifindex"], before["address"], 1490, None,
    ]  # fmt: skip
    assert "192.0.2.9/24" in lab.fe2.machine.run("ip addr show dev p1 up")
    assert [link["ifname"] for link in lab.fe2.show("link")] == ["lo"]
    eventually(lambda: not lab.ce.has_carrier(PORTS[3]) and not lab.fe1.has_carrier(PORTS[3]))
    assert "10.0.3.1/24" in lab.ce.run(f"ip addr show dev {PORTS[3]}")
    assert lab.ce.status("fe2")["state"] == "left"
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0
    lab.fe2.start()
    lab.h1.reaches("198.51.100.9", "h3")
    lab.agree()


def test_a_silent_fe_is_lost_even_to_a_restarted_ce_until_it_is_forgotten(lab):
    lab.fe2.stop(signal.SIGKILL)
    eventually(lambda: not lab.ce.has_carrier(PORTS[3]))
    eventually(lambda: not lab.h1.pings("10.0.3.2"))
    lab.ce.restart()
    eventually(lambda: lab.ce.status("fe2")["state"] == "lost")
    verdict = lab.ce.forz("verify")
    assert (verdict.returncode, "fe2 was lost without BYE" in verdict.stdout) == (1, True)
    assert lab.ce.forz("wait", "--timeout", "0.5").returncode == 1
    assert "still a member" in lab.ce.forz("forget", "fe1").stderr
    assert lab.ce.forz("forget", "fe2").returncode == 0
    eventually(lambda: not lab.ce.link(PORTS[3]) and not lab.fe1.link(PORTS[3]))
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0


def test_with_no_ce_fes_stop_sending_to_one_that_is_silent_and_resume(lab):
    lab.ce.stop()
    lab.fe2.stop(signal.SIGKILL)
    eventually(lambda: not lab.h1.pings("10.0.3.2"))
    lab.fe2.start()
    eventually(lambda: lab.h1.pings("10.0.3.2"))


@pytest.mark.parametrize("victim", ["fe2", "ce1"])
@pytest.mark.shared_lab
def test_a_partition_heals(lab, victim):
    lab.ce.ip("route add 198.51.100.0/25 via 10.0.2.2")
    lab.h3.reaches("198.51.100.9", "h2")
    lab.elements[victim].machine.ip("link set ctl0 down")
    eventually(lambda: not lab.ce.has_carrier(PORTS[3]))
    lab.ce.ip("route del 198.51.100.0/25", "route add 198.51.100.128/25 via 10.0.1.2")
    lab.elements[victim].machine.ip("link set ctl0 up")
    lab.h3.reaches("198.51.100.200", "h1")
    lab.agree()


def test_a_port_that_vanishes_and_returns_is_followed(lab):
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.4.2", "route add 198.51.100.0/25 via 10.0.3.2")
    lab.settle()
    mac = lab.ce.link(PORTS[3])["address"]
    lab.h3.ip("link del eth0")
    eventually(lambda: not lab.ce.has_carrier(PORTS[3]))
    lab.agree()
    assert lab.h4.probe("198.51.100.9") == set()
    eventually(lambda: "port p1 is missing" in lab.ce.forz("status").stdout)
    lab.fe2.restart()
    eventually(lambda: lab.fe2.status()["in_sync"])
    lab.h3.ip(
        f"link add eth0 up type veth peer name p1 netns {lab.fe2.machine.node.netns}",
        "addr add 10.0.3.2/24 dev eth0",
    )
    lab.h1.reaches("198.51.100.9", "h3")
    assert lab.fe2.link(PORTS[3])["address"] == mac
    lab.agree()


@pytest.mark.shared_lab
def test_a_deleted_vif_comes_back(lab):
    lab.ce.ip(f"link del {PORTS[3]}")
    eventually(lambda: lab.ce.link(PORTS[3]))
    lab.ce.ip(f"link set {PORTS[3]} up", f"addr replace 10.0.3.1/24 dev {PORTS[3]}")
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h3.pings("10.0.3.1"))


def test_ports_keep_their_index_when_the_command_line_changes(build):
    lab = build(fe_flags=SLOW_TO_START)
    index = lab.ce.link(PORTS[4])["ifindex"]
    arguments = lab.fe2.element.arguments
    del arguments[arguments.index("p1") - 1 : arguments.index("p1") + 1]
    assert lab.h1.is_answered("10.0.4.2")
    with lab.traffic(sink="h4", target="10.0.4.2") as stream:
        lab.fe2.restart()
        eventually(lambda: not lab.ce.link(PORTS[3]) and lab.fe2.machine.link("p1"))
        lab.agree()
    assert (stream.lost, lab.ce.link(PORTS[4])["ifindex"]) == (0, index)


def test_a_long_name_is_shortened_alike_everywhere(build):
    tables = standard()
    tables["fe"]["linecard-west-1"] = {"id": 3, "ports": ["enp129s0f0"]}
    lab = build(tables)
    assert {each.link("linecard-west-1:enp129s0f0")["ifname"] for each in lab.elements.values()} == {
        "linecard-30a847"
    }


@pytest.mark.shared_lab
def test_a_small_mtu_on_the_data_network_is_reported(lab):
    lab.fe1.machine.ip("link set data0 mtu 1500")
    eventually(lambda: "data0 has 1500, and fe1-p1 with MTU 1500 needs 1550" in lab.ce.forz("status").stdout)
    eventually(lambda: "MTU is too small" in lab.fe1.log)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--port", "ctl0"], "port ctl0 carries this FE's control network"),
        (["--port", "data0"], "port data0 carries this FE's data network"),
        (["--port", "eth9"], "port eth9 does not exist here (found: ctl0, data0, p1, p2)"),
        (["--port", "lo"], "port lo is not an Ethernet interface"),
        (["--control", "eth9"], "eth9 is neither a subnet nor an interface here"),
        (["--control", "p1"], "interface p1 has no IPv4 address"),
        (["--data", "192.0.2.0/24"], "no interface has an address in 192.0.2.0/24"),
        (["--key-file", "/nonexistent"], "there is no key file /nonexistent"),
    ],
)
def test_a_bad_command_line_is_refused_and_changes_nothing(build, extra, message):
    tables = {
        "name": standard()["name"],
        "ce": {"ce1": {"id": 9}},
        "fe": {"fe1": {"id": 1, "ports": ["p1", "p2"]}},
    }
    lab = build(tables, start=False)
    lab.expect_error(re.escape(message))
    lab.fe1.element.arguments += extra
    lab.fe1.start()
    assert lab.fe1.element.process.wait(20) == 1
    assert message in lab.fe1.log
    assert lab.fe1.machine.link("p1")
    assert not lab.fe1.client.path.exists()


def test_a_namespace_is_created_if_missing_and_never_shared(lab):
    def second(*extra):
        directory = lab.lab.record.directory
        own = ["--socket", directory / "second.sock", "--state-dir", directory / "second"]
        return lab.fe1.machine.attempt(
            [*lab.fe1.element.command("fe"), *lab.fe1.element.arguments, *own, *extra]
        ).stderr

    assert "another Forz daemon runs the namespace" in second()
    assert "is the namespace that this daemon runs in" in second("--netns", lab.fe1.machine.node.netns)
    assert "another daemon already answers" in second("--socket", lab.fe1.client.path)
    lab.ce.stop()
    assert "belongs to a forz-ce" in second("--netns", lab.ce.node.netns)
    lab.fe1.stop()
    lab.h1.run(f"ip netns delete {lab.fe1.node.netns}")
    lab.fe1.start()
    eventually(lambda: lab.fe1.link(PORTS[1]))


def test_a_vif_that_is_set_up_the_moment_it_appears_stays_up(build, monkeypatch):
    """The daemon can lose the processor between making a VIF and giving it the port's state."""
    lab = build(start=False)
    attach = tap.attach

    def attach_and_be_overtaken(namespace, name, index):
        descriptor = attach(namespace, name, index)
        lab.ce.ip(f"link set {name} up mtu 1400")
        return descriptor

    async def create():
        devices = LinkCache(Netlink(Namespace(lab.ce.node.path)))
        keeper = SimpleNamespace(attach=lambda *_: None)
        vifs = Vifs(devices, KernelSource(devices, 2**20), keeper, Failures(Journal()))
        port = Port(naming.port_index(1, 1), "p1", True, False, False, 1500, bytes.fromhex("00005e005301"))
        assert vifs.follow(1, "fe1", [port]) == []

    monkeypatch.setattr(tap, "attach", attach_and_be_overtaken)
    asyncio.run(create())
    vif = lab.ce.link("fe1-p1")
    assert ("UP" in vif["flags"], vif["mtu"], vif["address"]) == (True, 1400, "00:00:5e:00:53:01")
