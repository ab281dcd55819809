"""`forz status --check` fails while packets do not flow, and the router does what it can about it."""

import contextlib
import signal
import socket

from tests.lab.harness import PORTS, Box, becomes, eventually, standard

DIVERT = f"link add v link {PORTS[1]} type macvlan mode source"


def switch(lab):
    return Box(lab, lab.lab.switches[""])


def faults(lab):
    return {
        (each["from"], each["to"], each["network"], each["only_large"]) for each in lab.ce.status()["faults"]
    }


def carriers(lab):
    return {n for n, name in PORTS.items() if lab.ce.has_carrier(name)}


def fails_the_check(element):
    done = element.forz("status", "--check")
    assert done.returncode == 1
    return done.stdout


def is_well_again(lab):
    eventually(lambda: all(each.status()["in_sync"] for each in lab.elements.values()))
    return eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h3.pings("10.0.3.1"))


def with_a_standby(**ce2):
    tables = standard() | {"dead_interval": 5}
    tables["ce"]["ce2"] = {"id": 202, **ce2}
    return tables


def test_an_fe_that_the_fabric_does_not_reach_goes_out_of_service(lab):
    lab.fe2.deafen("udp dport 4789")
    becomes(lambda: faults(lab), {("fe1", "fe2", "fabric", False), ("ce1", "fe2", "fabric", False)})
    becomes(lambda: carriers(lab), {1, 2})
    assert "fe2: packets from fe1 to fe2 are lost on the fabric" in fails_the_check(lab.ce)
    assert lab.ce.status("fe2")["state"] == "impaired" and "out of service" in fails_the_check(lab.fe2)
    lab.settle()
    lab.fe2.deafen()
    assert is_well_again(lab)


def test_a_small_mtu_on_the_switch_and_a_sole_ce_with_no_data_link_take_no_port_away(lab):
    switch(lab).ip("link set data0-2 mtu 1500")
    eventually(lambda: ("fe1", "fe2", "fabric", True) in faults(lab))
    assert "MTU" in fails_the_check(lab.ce) and carriers(lab) == set(PORTS)
    switch(lab).ip("link set data0-2 mtu 9100", "link set data0-201 down")
    eventually(lambda: {("fe1", "ce1", "data", False), ("ce1", "fe2", "data", False)} <= faults(lab))
    eventually(lambda: not any(large for *_, large in faults(lab)))
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    assert lab.ce.forz("wait").returncode == 0
    lab.h1.reaches("198.51.100.9", "h3")
    assert fails_the_check(lab.ce) and carriers(lab) == set(PORTS)
    switch(lab).ip("link set data0-201 up")
    assert is_well_again(lab)


def test_the_control_network_and_the_lanes_are_watched_too(lab):
    lab.fe1.deafen("ip saddr 172.30.0.2")
    lab.fe2.deafen("ip saddr 172.30.0.1")
    becomes(lambda: faults(lab), {("fe1", "fe2", "control", False), ("fe2", "fe1", "control", False)})
    lab.fe1.deafen()
    lab.fe2.deafen("meta l4proto tcp")
    eventually(lambda: "acknowledgements have stopped" in fails_the_check(lab.ce))
    lab.fe2.deafen()
    lab.ce.deafen("udp dport 7206")
    assert is_well_again(lab)
    lab.ce.ip(DIVERT)
    eventually(lambda: ("fe1", "ce1", "fabric", False) in faults(lab))


def test_a_lead_with_no_data_link_gives_way_and_takes_the_lead_back(build):
    lab = build(with_a_standby())
    becomes(lambda: lab.ce1.status("ce2").get("state"), "standby")
    switch(lab).ip("link set data0-201 down")
    becomes(lambda: lab.fe1.status()["lead"], "ce2", 60)
    eventually(lambda: lab.h1.pings("10.0.1.1"))
    assert "ce1: it has no data link" in fails_the_check(lab.ce2)
    switch(lab).ip("link set data0-201 up")
    becomes(lambda: lab.fe1.status()["lead"], "ce1")
    assert is_well_again(lab)


def test_a_dead_ce_and_its_service_are_missed_until_they_are_forgotten(build):
    lab = build(with_a_standby(services=["ospf"]))
    eventually(lambda: lab.ce1.status("ce2")["services"] == ["ospf"] and lab.ce1.status()["in_sync"])
    for name, why in (("ce2", "still a member"), ("ospf", "still running"), ("ospg", "no FE, CE or service")):
        assert why in lab.ce1.forz("forget", name).stderr
    lab.ce2.stop(signal.SIGKILL)
    becomes(lambda: lab.ce1.status("ce2")["state"], "lost")
    lab.ce1.restart()
    becomes(lambda: (lab.ce1.status("ce2")["state"], lab.ce1.status()["lost_services"]), ("lost", ["ospf"]))
    assert lab.ce1.forz("forget", "ce2").returncode == 0
    assert "no CE runs ospf" in fails_the_check(lab.ce1) and not lab.ce1.status("ce2")
    assert lab.ce1.forz("forget", "ospf").returncode == 0
    eventually(lambda: lab.ce1.status()["in_sync"])


def test_the_daemons_follow_a_new_interface_and_a_new_address(lab):
    lab.ce.ip(DIVERT)
    for element, old, new in (
        (lab.fe1, "172.31.0.1", "172.31.0.51"),
        (lab.ce, "172.31.0.201", "172.31.0.52"),
    ):
        (held,) = (each for each in element.machine.show("-4 addr show dev data0")[0]["addr_info"])
        assert held["local"] == old
        element.machine.ip("-4 addr flush dev data0", f"addr add {new}/{held['prefixlen']} dev data0")
        eventually(lambda element=element: "starts afresh" in element.log)
        assert is_well_again(lab)
    machine, (held,) = lab.fe2.machine, lab.fe2.machine.show("-4 addr show dev ctl0")[0]["addr_info"]
    machine.ip("link del ctl0")
    becomes(lambda: lab.ce.status("fe2")["state"], "lost")
    switch(lab).ip(f"link add anew up master ctl0 type veth peer name ctl0 netns {machine.node.netns}")
    machine.ip(f"addr add {held['local']}/{held['prefixlen']} dev ctl0", "link set ctl0 up")
    assert is_well_again(lab)


def test_metrics_clients_that_never_ask_are_let_go_and_hold_up_no_other(build):
    lab = build(ce_flags=["--metrics", "9470"])
    with lab.ce.machine.node.entered():
        idle = [socket.create_connection(("127.0.0.1", 9470), 60) for _ in range(100)]
    assert "forz_in_sync" in lab.ce.metrics()
    for client in idle:
        with client, contextlib.suppress(ConnectionError):
            assert client.recv(1) == b""
