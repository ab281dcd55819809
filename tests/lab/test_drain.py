"""forz drain and forz undrain, always of fe2."""

import json
import signal

import pytest

from tests.lab.harness import PORTS, becomes, eventually, standard, unique_name

FAR = "198.51.100.9"
OSPF = (
    " ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 8\n"
)
BGP = """route-map {0} permit 10
 set local-preference {1}
"""


def two_ways():
    """far is a router with a cable to each FE, and prefers that to fe2 as the router does."""
    addresses = {
        "fe1-p1": "10.0.1.1/24",
        "fe1-p2": "10.0.2.1/24",
        "fe2-p1": "10.0.3.1/24",
        "fe2-p2": "10.0.4.1/24",
    }
    return {
        "name": unique_name(),
        "dead_interval": 10,
        "ce": {"ce1": {"id": 201, "addresses": addresses}},
        "fe": {"fe1": {"id": 1}, "fe2": {"id": 2}},
        "host": {
            "h1": {"addresses": {"eth0": "10.0.1.2/24"}, "routes": ["default via 10.0.1.1"]},
            "h4": {"addresses": {"eth0": "10.0.4.2/24"}, "routes": ["default via 10.0.4.1"]},
            "far": {
                "addresses": {"eth1": "10.0.2.2/24", "eth2": "10.0.3.2/24", "lo": FAR},
                "forwarding": True,
            },
        },
        "link": [
            {"ends": ends.split()}
            for ends in ("h1:eth0 fe1:p1", "far:eth1 fe1:p2", "far:eth2 fe2:p1", "h4:eth0 fe2:p2")
        ],
    }


def with_ospf(tables):
    def config(number, costs, passive):
        interfaces = "".join(
            f"interface {name}\n{OSPF} ip ospf cost {cost}\n" for name, cost in costs.items()
        )
        router = f"router ospf\n ospf router-id 10.0.2.{number}\n"
        return f"{interfaces}interface {passive}\n ip ospf area 0\n ip ospf passive\n{router}"

    tables["ce"]["ce1"]["frr"] = config(1, {"fe1-p2": 20, "fe2-p1": 5}, "fe1-p1")
    tables["host"]["far"]["frr"] = config(2, {"eth1": 20, "eth2": 5}, "lo")


def with_isis(tables):
    def config(number, metrics, passive):
        link = " ip router isis a\n isis network point-to-point\n isis hello-interval 1\n"
        interfaces = "".join(
            f"interface {name}\n{link} isis metric level-1 {n}\n" for name, n in metrics.items()
        )
        router = (
            f"router isis a\n net 49.0001.0000.0000.000{number}.00\n is-type level-1\n lsp-gen-interval 1\n"
        )
        return f"{router}{interfaces}interface {passive}\n ip router isis a\n isis passive\n"

    tables["ce"]["ce1"]["frr"] = config(1, {"fe1-p2": 20, "fe2-p1": 5}, "fe1-p1")
    tables["host"]["far"]["frr"] = config(2, {"eth1": 20, "eth2": 5}, "lo")


def with_bgp(tables):
    def config(own, other, last, network):
        peers = "".join(
            f" neighbor 10.0.{n}.{last} remote-as {other}\n neighbor 10.0.{n}.{last} timers connect 1\n"
            for n in (2, 3)
        )
        maps = "".join(
            f"  neighbor 10.0.{n}.{last} route-map {name} in\n  neighbor 10.0.{n}.{last} route-map own out\n"
            for n, name in ((2, "low"), (3, "high"))
        )
        return (
            f"ip prefix-list own permit {network}\n"
            "route-map own permit 10\n match ip address prefix-list own\n"
            f"{BGP.format('low', 100)}{BGP.format('high', 200)}router bgp {own}\n{peers}"
            f" address-family ipv4 unicast\n  redistribute connected\n{maps}"
        )

    tables["ce"]["ce1"]["frr"] = config(65001, 65002, 2, "10.0.1.0/24")
    tables["host"]["far"]["frr"] = config(65002, 65001, 1, f"{FAR}/32")


def ways(lab):
    return lab.ce.show(f"route get {FAR}")[0]["dev"], lab.far.show("route get 10.0.1.2")[0]["dev"]


def drain(lab, *words):
    done = lab.ce.forz("drain", "fe2", "--json", *words)
    return done.returncode, json.loads(done.stdout)


@pytest.mark.parametrize("routing", [with_ospf, with_isis, with_bgp])
def test_no_packet_is_lost_over_drain_reboot_and_undrain(build, routing):
    tables = two_ways()
    routing(tables)
    lab = build(tables)
    becomes(lambda: ways(lab), (PORTS[3], "eth2"), 90)
    eventually(lambda: lab.h1.pings(FAR) and lab.h1.pings("10.0.2.2"))
    before, learnt = lab.ce.run("vtysh -c 'show running-config'"), lab.far.run("ip route show 10.0.4.0/24")
    with lab.traffic("h1", "far", FAR) as out, lab.traffic("far", "h1", "10.0.1.2") as back:
        code, result = drain(lab)
        assert (code, ways(lab)) == (0, (PORTS[2], "eth1")), result
        assert {each["link"]: each["routes"] for each in result["no_other_way"]} == {PORTS[3]: 0, PORTS[4]: 0}
        assert lab.far.run("ip route show 10.0.4.0/24") == learnt == "", (
            "the drain lets no more routes through"
        )
        lab.ce.restart()
        lab.fe2.stop()
        lab.fe2.start()
        eventually(lambda: lab.ce.status()["in_sync"] and lab.h1.pings("10.0.3.2"))
        assert (lab.ce.status("fe2")["drained"], ways(lab)) == (True, (PORTS[2], "eth1"))
        assert lab.ce.forz("undrain", "fe2").stdout == "fe2 is in use again.\n"
        becomes(lambda: ways(lab), (PORTS[3], "eth2"), 90)
    assert (out.lost, back.lost) == (0, 0), (out.longest_gap(), back.longest_gap())
    assert lab.ce.run("vtysh -c 'show running-config'") == before


@pytest.mark.parametrize("backend", ["kernel", "ixp", "pcap"])
def test_multipath_avoids_a_drained_fe_unless_it_is_the_only_way(build, backend):
    tables = standard(fe_flags=["--backend", backend]) | {"dead_interval": 10}
    tables["ce"]["ce2"] = {"id": 202}
    lab = build(tables)
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h1.pings("10.0.2.2"))
    lab.ce.run("sysctl -w net.ipv4.conf.all.ignore_routes_with_linkdown=1")
    lab.ce.ip(
        "route add 198.51.100.0/24 nexthop via 10.0.2.2 nexthop via 10.0.3.2",
        "route add 203.0.113.0/24 via 10.0.4.2",
    )
    lab.h1.reaches("198.51.100.1", "h2", "h3", flows=40)
    with lab.traffic("h1", "h4", "10.0.4.2"):
        done = lab.ce2.forz("drain", "fe2", "--timeout", 2)
    assert done.returncode == 1 and "fe2-p2 still carries" in done.stdout, done.stderr
    assert "No other way than fe2-p2: the hosts in 10.0.4.0/24, fd00:4::/64; 203.0.113.0/24" in done.stdout
    lab.h1.reaches("198.51.100.1", "h2", flows=40)
    assert lab.ce.forz("verify").returncode == 0
    lab.h2.ip("link set eth0 down")
    lab.h1.reaches("198.51.100.1", "h3", flows=40)
    lab.h2.ip("link set eth0 up")
    lab.h1.reaches("198.51.100.1", "h2", flows=40)
    if backend == "kernel":
        lab.ce.stop(signal.SIGKILL)
        lab.fe1.restart()
        becomes(lambda: lab.ce2.status()["lead"], "ce2")
        assert "fe2 is drained" in lab.ce2.forz("status").stdout
        lab.ce.start()
        eventually(lambda: lab.ce.status()["in_sync"])
    assert "no FE fe9" in lab.ce2.forz("undrain", "fe9").stderr
    assert lab.ce2.forz("undrain", "fe2").returncode == 0
    lab.h1.reaches("198.51.100.1", "h2", "h3", flows=40)
