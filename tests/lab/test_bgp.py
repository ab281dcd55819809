"""Sharded BGP, between two BIRDs, beside one plain FRR with the same policy."""

import contextlib
import json
import os
import re
import signal
from pathlib import Path

import pytest

from nem.lab import record
from tests.lab import bulk
from tests.lab.harness import becomes, eventually, unique_name
from tests.lab.one_frr import learnt

FRR = """
ip prefix-list long seq 5 permit 0.0.0.0/0 ge 25
route-map in deny 5
 match ip address prefix-list long
route-map in permit 10
 set community 65000:1
route-map out permit 10
 set as-path prepend 65000
router bgp 65000
 bgp router-id 10.0.1.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 bgp bestpath compare-routerid
 neighbor 10.0.2.2 remote-as 4200000002
 neighbor 10.0.2.2 password secret
 neighbor 10.0.3.2 remote-as 65003
 address-family ipv4 unicast
  network 10.0.1.0/24
  aggregate-address 198.18.0.0/15 summary-only
  neighbor 10.0.2.2 route-map in in
  neighbor 10.0.3.2 route-map out out
 exit-address-family
 address-family ipv6 unicast
  neighbor 10.0.2.2 activate
  neighbor 10.0.3.2 activate
"""
TARGETS = [f"198.{18 + n // 4}.{n * 32 % 256}.9" for n in range(8)]
"""The first peer holds these, and their prefixes fall into several shares."""
OTHERS = [str(each) for each in bulk.prefixes(600)] + [f"2001:db8:{n:x}::/48" for n in range(1, 41)]
"""The first peer announces these too, and the second peer the first 50."""


def bird(n, asn, prefixes, extra=""):
    statics = "".join(
        f"protocol static s{v} {{ ipv{v};"
        + "".join(f" route {p} blackhole;" for p in prefixes if (":" in p) == (v == 6))
        + "}\n"
        for v in (4, 6)
    )
    both = "import all; export where source = RTS_STATIC;"
    channels = f"ipv4 {{ {both} }}; ipv6 {{ {both} next hop address fd00:{n}::2; }};"
    timers = "connect delay time 1; connect retry time 2; error wait time 1, 2;"
    ends = f"local as {asn}; neighbor 10.0.{n}.1 as 65000;"
    return f"router id 10.0.{n}.2;\n{statics}protocol bgp forz {{ {ends} {timers} {extra} {channels} }}"


def tables(ces, plain=False, **bgp):
    first = [*OTHERS, "64.0.0.0/3", *(target[:-1] + "0/24" for target in TARGETS)]
    birds = {2: bird(2, 4200000002, first, 'password "secret";'), 3: bird(3, 65003, first[:50])}

    def own(n, last):
        return [f"10.0.{n}.{last}/24", f"fd00:{n}::{last}/64"]

    def host(n):
        held = {"eth0": own(n, 2)} | ({"lo": [f"{each}/32" for each in TARGETS]} if n == 2 else {})
        return {"addresses": held, "routes": [f"default via 10.0.{n}.1"]} | (
            {"bird": birds[n]} if n in birds else {}
        )

    ports = {1: "fe1:p1", 2: "fe1:p2", 3: "fe2:p1"}
    found = {
        "name": unique_name(),
        "hello_interval": 0.5,
        "dead_interval": 3,
        "ce": {f"ce{n}": {"id": 200 + n, "frr": FRR} for n in range(1, ces + 1)},
        "fe": {"fe1": {"id": 1}, "fe2": {"id": 2, "backend": "ixp"}, "fe3": {"id": 3, "ports": ["p1"]}},
        "host": {f"h{n}": host(n) for n in ports},
        "link": [{"ends": [f"h{n}:eth0", port]} for n, port in ports.items()],
        "bgp": {
            "local_as": 65000,
            "router_id": "10.0.1.1",
            "managers": ["fe2", "fe3"],
            "peer": [
                {
                    "address": "10.0.2.2",
                    "local_address": "10.0.2.1",
                    "remote_as": 4200000002,
                    "password": "secret",
                },
                {"address": "10.0.3.2", "local_address": "10.0.3.1", "remote_as": 65003},
            ],
            **bgp,
        },
    }
    found["ce"]["ce1"]["addresses"] = {port: own(n, 1) for n, port in ports.items()}
    if plain:
        found["host"]["plain"] = {"frr": FRR, "addresses": {f"p{n}": own(n, 1) for n in birds}}
        found["host"] |= {f"r{n}": host(n) for n in birds}
        found["link"] += [{"ends": [f"r{n}:eth0", f"plain:p{n}"]} for n in birds]
    return found


def forwarding(box):
    found = {}
    for route in box.show("-4 route") + box.show("-6 route"):
        if route.get("protocol") in ("bgp", "70"):
            hop = route.get("gateway", route.get("type"))
            found.setdefault(route["dst"], "v6" if ":" in route["dst"] else hop)
    return found


def report(ce):
    return ce.client.call("bgp")


def settled(ce, processes):
    def check():
        found = report(ce)
        active = [each["process"] for each in found["shares"] if each["state"] == "active"]
        whole = all(len(each["processes"]) == len(processes) for each in found["sessions"])
        return found["settled"] and active == processes and whole and found

    return eventually(check, 90)


def counters(host):
    """Since when BIRD's session is up, and how many withdrawals it has had."""
    text = host.run("birdc show protocols all forz")
    return re.search(r"up +(\S+) +Established", text)[1], re.findall(r"Import withdraws: +(\d+)", text)


def converged(lab):
    """What the peers and an FE hold once the table is whole, and no longer changes."""
    permitted = {each for each in OTHERS[50:] if ":" in each or int(each.split("/")[1]) < 25}
    readings = [None]

    def check():
        assert all(lab.h1.pings(target) for target in TARGETS)
        readings.append(held(lab))
        announced, forwarded = readings[-1][2:]
        assert permitted | {"198.18.0.0/15"} <= {route.split()[0] for route in announced}
        assert permitted <= set(forwarded)
        return readings[-3:] == [readings[-1]] * 3 and readings[-1]

    return eventually(check, 60)


def held(lab):
    return counters(lab.h2), counters(lab.h3), learnt(lab.h3), forwarding(lab.fe1)


def pid_of(ce, daemon):
    return int((ce.node.home / f"run/frr/{daemon}.pid").read_text())


@pytest.mark.parametrize(
    "bgp", [{}, {"method": "interleaved", "send_to_all": True}], ids=["balanced", "to_all"]
)
def test_the_table_and_the_announcements_equal_those_of_one_frr(build, bgp):
    lab = build(tables(2, plain=True, **bgp))
    found = settled(lab.ce2, ["ce1", "ce2"])

    def same():
        assert len(learnt(lab.r3)) > 500
        assert (learnt(lab.h2), learnt(lab.h3)) == (learnt(lab.r2), learnt(lab.r3))
        assert forwarding(lab.fe1) == forwarding(lab.plain)
        return True

    eventually(same, 60)
    becomes(lambda: {found["manager"], *report(lab.ce1)["standbys"]}, {"fe2", "fe3"})
    assert [each["flaps"] for each in found["sessions"]] == [0, 0]
    becomes(
        lambda: [(each["routes"] > 200, each["backups"]) for each in report(lab.ce1)["shares"]],
        [(True, ["ce2"]), (True, ["ce1"])],
    )

    def received(ce):
        return ce.vtysh("show bgp ipv4 unicast summary")["peers"]["10.0.3.2"]["pfxRcd"]

    becomes(lambda: received(lab.ce1) + received(lab.ce2), 100 if bgp else 50)
    (route,) = json.loads(lab.ce1.forz("bgp", "2001:db8:1::9", "--json").stdout)
    assert route["paths"] == [{"peer": "10.0.2.2", "next_hop": "fd00:2::2", "as_path": "4200000002"}]
    assert "10.0.3.2" in route["announced_to"] and "established" in lab.ce1.forz("bgp").stdout

    for box in (lab.ce1, lab.ce2, lab.plain):  # a new policy makes each bgpd ask for its routes again
        box.run(["vtysh", "-c", "configure", "-c", "no route-map in deny 5", "-c", "do clear bgp * soft in"])
    for host in (lab.h2, lab.r2):
        host.run("birdc disable s6")
    eventually(lambda: len(learnt(lab.r3)) > 590 and "2001" not in "".join(learnt(lab.r3)) and same(), 60)
    before = lab.h3.run("birdc show protocols all forz")
    is_bird_3 = "BIRD 3." in before
    lab.h3.run("birdc reload bgp in forz" if is_bird_3 else "birdc reload in forz")
    eventually(lambda: lab.h3.run("birdc show protocols all forz") != before and same())
    for host in (lab.h2, lab.r2):
        host.run("birdc disable forz")
    eventually(lambda: len(forwarding(lab.fe1)) == 50 and learnt(lab.h3) == learnt(lab.r3), 30)


def test_no_death_flaps_a_session_withdraws_a_route_or_loses_a_packet(build):
    lab = build(tables(3))
    settled(lab.ce1, ["ce1", "ce2", "ce3"])
    before = converged(lab)
    owners = {next(lab.ce1.client.stream("bgp-routes", prefix=target))["process"] for target in TARGETS}
    assert len(owners) == 3
    with contextlib.ExitStack() as stack:
        streams = [stack.enter_context(lab.traffic("h1", "h2", target)) for target in TARGETS]
        os.kill(pid_of(lab.ce1, "bgpd"), signal.SIGKILL)
        settled(lab.ce1, ["ce2", "ce3"])
        eventually(lambda: lab.ce1.status("ce1")["stale"] == 0)
        lab.ce1.spawn("/usr/lib/frr/bgpd -P 0")
        eventually(lambda: lab.ce1.attempt(["vtysh", "-d", "bgpd", "-c", "show version"]).returncode == 0)
        lab.ce1.run("vtysh --boot")
        settled(lab.ce1, ["ce1", "ce2", "ce3"])
        os.kill(pid_of(lab.ce3, "bgpd"), signal.SIGKILL)
        settled(lab.ce1, ["ce1", "ce2"])
        lab.ce1.stop(signal.SIGKILL)
        record.end_processes([lab.ce1.node.path])
        settled(lab.ce2, ["ce2"])
        eventually(lambda: lab.ce2.has_fes_in_sync() and lab.ce2.status("ce1").get("stale") in (0, None))
    assert [stream.lost for stream in streams] == [0] * len(TARGETS)
    assert held(lab) == before


def test_a_standby_manager_takes_over_by_graceful_restart(build):
    lab = build(tables(2))
    settled(lab.ce1, ["ce1", "ce2"])
    before = converged(lab)[2:]
    first = report(lab.ce1)["manager"]
    daemon = lab.elements[first].element.process.pid
    # The daemon logs this if the manager dies while it is being asked for the report.
    (manager,) = Path(f"/proc/{daemon}/task/{daemon}/children").read_text().split()
    with lab.traffic("h1", "h2", TARGETS[0]) as stream:
        os.kill(int(manager), signal.SIGKILL)

        def taken_over():
            count = lab.h3.run("birdc show route count protocol forz")
            assert int(re.search(r"(\d+) of", count)[1]) > 500 or pytest.fail(
                "the peer has dropped its routes"
            )
            return report(lab.ce1)["manager"] != first and report(lab.ce1)["settled"]

        eventually(taken_over, 60)
        assert eventually(lambda: settled(lab.ce1, ["ce1", "ce2"])["standbys"]) == [first]
        eventually(lambda: "restart active" not in lab.h3.run("birdc show protocols all forz"))
    assert (stream.lost, learnt(lab.h3), forwarding(lab.fe1)) == (0, *before)
