"""What the forz command shows, and what verify proves."""

import json
import select
import signal
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.lab import bulk
from tests.lab.harness import FORZ, PORTS, becomes, eventually, forz


def as_json(element, *arguments):
    done = element.forz(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.shared_lab
def test_status_ports_and_neighbors_as_tables_and_as_json(lab):
    lab.settle()
    becomes(
        lambda: [(e["name"], e["state"], e["routes"]) for e in as_json(lab.ce, "status")["elements"]],
        [("ce1", "active", 8), ("fe1", "in_sync", 8), ("fe2", "in_sync", 8)],
    )
    assert not any(as_json(lab.ce, "status")["counters"]["rejected"].values())
    becomes(
        lambda: " ".join(lab.ce.forz("status").stdout.split("\n")[2].split()),
        "fe1 1 FE in sync 172.30.0.1 8 0 0 0",
    )
    ports = json.loads(forz("--json", "ports", "--socket", lab.ce.client.path).stdout)
    assert [(p["name"], p["fe"], p["port"], p["carrier"]) for p in ports][2] == ("fe2-p1", "fe2", "p1", True)
    assert [port["name"] for port in as_json(lab.fe2, "ports")] == [PORTS[3], PORTS[4]]
    (h3,) = [each for each in as_json(lab.ce, "neighbors") if each["address"] == "10.0.3.2"]
    assert (h3["port"], h3["fe"], h3["mac"]) == (PORTS[3], "fe2", lab.h3.link("eth0")["address"])


@pytest.mark.shared_lab
def test_routes_lists_all_in_order_or_the_longest_match_of_each_table(lab):
    lab.ce.ip(
        f"nexthop add id 4 via 10.0.4.2 dev {PORTS[4]}",
        "route add 198.51.100.0/24 via 10.0.2.2",
        "route add 198.51.100.0/25 nhid 4 proto bgp",
        "route add blackhole default table 7",
    )
    lab.settle()
    for element in (lab.ce, lab.fe1):
        best, other = as_json(element, "routes", "198.51.100.9")
        assert (best["prefix"], best["protocol"], best["nexthop_id"]) == ("198.51.100.0/25", "bgp", 4)
        assert best["nexthops"] == [{"via": "10.0.4.2", "dev": PORTS[4], "weight": 1}]
        assert (other["prefix"], other["table"], other["type"]) == ("0.0.0.0/0", "7", "blackhole")
    assert [route["prefix"] for route in as_json(lab.ce, "routes")][4:8] == [
        "10.0.4.0/24", "198.51.100.0/24", "198.51.100.0/25", "fd00:1::/64",
    ]  # fmt: skip
    assert as_json(lab.ce, "routes", "2001:db8::1") == []
    refused = lab.ce.forz("routes", "10.0.0.256")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert refused.stderr == "forz: '10.0.0.256' is not an IPv4 or IPv6 address or prefix.\n"


@pytest.mark.shared_lab
def test_trace_shows_each_fes_decision(lab):
    lab.ce.ip(
        "route add 198.51.100.0/24 via 10.0.3.2",
        "route add prohibit 198.51.100.0/24 table 7",
        f"rule add iif {PORTS[2]} lookup 7",
    )
    lab.settle()
    first, second = as_json(lab.ce, "trace", "198.51.100.9")
    assert (first["fe"], first["action"], first["egress_fe"], first["port"]) == (
        "fe1",
        "fabric",
        "fe2",
        PORTS[3],
    )
    assert (second["action"], second["via"], second["mac"]) == (
        "forward",
        "10.0.3.2",
        lab.h3.link("eth0")["address"],
    )
    assert second["route"] == f"198.51.100.0/24 via 10.0.3.2 dev {PORTS[3]}"
    for arguments, action, reason in (
        (["198.51.100.9", "--from", "10.0.2.2"], "drop", "the route is prohibit 198.51.100.0/24 table 7"),
        (["2001:db8::1"], "drop", "no route"),
        (["fd00:1::1"], "punt", "it is for the router itself"),
    ):
        assert {(row["action"], row["reason"]) for row in as_json(lab.ce, "trace", *arguments)} == {
            (action, reason)
        }
    assert (
        "Did you mean fe1-p1?"
        in lab.ce.forz("trace", "10.0.3.2", "--from", "10.0.1.2", "--port", "fe1p1").stderr
    )


def test_verify_names_the_routes_that_differ(build):
    lab = build(ce_flags=["--compare-interval", "1000"], fe_flags=["--dead-interval", "100"])
    lab.ce.ip(*(f"route add 198.18.{n}.0/24 via 10.0.3.2" for n in range(2)))
    eventually(lambda: not lab.ce.run("ip addr show tentative"))
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0
    lab.fe1.send(signal.SIGSTOP)  # or the drift would be repaired before verify could see it
    lab.fe1.ip(
        "route del 198.18.0.0/24",
        "route replace 198.18.1.0/24 via 10.0.2.2",
        "route add blackhole 198.18.2.0/24",
    )
    before = lab.ce.status()["counters"]["comparisons"]
    verify = subprocess.Popen(
        [*FORZ, "--socket", lab.ce.client.path, "verify"], stdout=subprocess.PIPE, text=True
    )
    eventually(lambda: lab.ce.status()["counters"]["comparisons"] > before)
    lab.fe1.send(signal.SIGCONT)
    assert set(verify.communicate(timeout=30)[0].strip().split("\n")) == {
        "fe1 differs from the CE in 3 places",
        f"  missing: route 198.18.0.0/24 via 10.0.3.2 dev {PORTS[3]}",
        f"  different: route 198.18.1.0/24 via 10.0.3.2 dev {PORTS[3]}",
        "  extra: route blackhole 198.18.2.0/24",
        "fe2 agrees with the CE",
    }
    assert verify.returncode == 1
    lab.agree()
    assert "only the CE can do this" in lab.fe1.forz("verify").stderr


def test_drift_of_every_kind_is_repaired_with_no_timer(build):
    lab = build(ce_flags=["--compare-interval", "1000"])
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    lab.settle()
    for command in (
        "route del 198.51.100.0/24",
        f"route add 198.51.100.0/25 dev {PORTS[1]} table 9",
        "-6 route add 2001:db8::/32 via fd00:1::2",
        f"addr add 192.0.2.1/24 dev {PORTS[1]}",
        "nexthop add id 5 blackhole",
        "rule add pref 5 prohibit",
        f"link set {PORTS[1]} down",
        f"link del {PORTS[3]}",
    ):
        lab.fe1.ip(command)
        lab.agree()
    for command in (
        "ip link del forz1b",
        "nft flush ruleset",
        f"sysctl -w net.ipv4.conf.{PORTS[1]}.forwarding=0",
    ):
        lab.fe1.run(command)
        eventually(lambda: lab.h1.pings("10.0.3.2"))
        eventually(lambda: lab.ce.pings("10.0.1.2"))


def test_wait_returns_only_when_everything_is_installed(lab):
    bulk.write(lab.ce, bulk.prefixes(30_000))
    assert lab.ce.forz("wait").returncode == 0
    assert [bulk.count(fe) for fe in lab.fes] == [30_000, 30_000]


@pytest.mark.shared_lab
def test_events_stream_as_they_happen(lab):
    command = [*FORZ, "--socket", lab.ce.client.path, "events", "--json", "--recent", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as follower:

        def next_of(kind):
            while select.select([follower.stdout], [], [], 15)[0]:
                if (event := json.loads(follower.stdout.readline()))["event"] == kind or not kind:
                    return event["text"]
            return None

        try:
            assert next_of("")
            lab.ce.ip("route add 198.18.0.0/24 via 10.0.3.2")
            assert f"set route 198.18.0.0/24 via 10.0.3.2 dev {PORTS[3]}" in iter(
                lambda: next_of("change"), None
            )
            lab.h3.ip("link set eth0 down")
            assert next_of("port") == "fe2-p1 has no carrier"
            lab.fe2.stop()
            assert next_of("left") == "fe2 (id 2) left"
        finally:
            follower.kill()


def test_metrics_are_off_by_default_and_bind_to_loopback(build):
    lab = build(ce_flags=["--metrics", "9470"])
    lab.settle()
    assert lab.fe1.machine.run("ss -Hltn") == ""
    assert "127.0.0.1:9470" in lab.ce.machine.run("ss -Hltn")

    def samples():
        families = text_string_to_metric_families(lab.ce.metrics())
        values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        return values["forz_routes", "fe2"], values["forz_rejected_messages_total", "wrong_key"]

    becomes(samples, (8, 0))
