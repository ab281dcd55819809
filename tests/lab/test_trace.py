"""forz trace, against where real packets go."""

import json
import select
import socket
from typing import NamedTuple

import pytest

from tests.lab.harness import FAR, PORTS, eventually, family_of

RULESET = """
table inet edge {
  set banned { type ipv4_addr; elements = { 198.51.100.66 } }
  chain early { type filter hook prerouting priority -150;
    udp dport 5060 meta mark set 7
    ip daddr @banned drop
  }
  chain mail { udp dport 587 counter drop; }
  chain through { type filter hook forward priority 0;
    oifname "fe2-p1" jump mail
    meta length > 1200 udp dport 53 drop
  }
  chain own { type filter hook input priority 0; udp dport 23 drop; }
}
table netdev gate { chain in { type filter hook ingress device "fe1-p1" priority 0; udp dport 69 drop; }; }
"""


class Case(NamedTuple):
    host: str | None
    """That gets it."""
    found: dict
    dport: int = 7777
    to: str = "198.51.100.9"
    source: str = "10.0.1.2"
    dscp: int = 0
    size: int = 100


CASES = [
    Case(
        "h3",
        {
            "rule": "32766: from all lookup main",
            "via": "10.0.3.2",
            "neighbor": "known",
            "firewall": "policy accept",
        },
    ),
    Case("h3", {"via": "fd00:3::2", "neighbor": "known"}, to="2001:db8::9", source="fd00:1::2"),
    Case(None, {"cause": "blackhole", "rule": "10: from all dport 25 blackhole"}, dport=25),
    Case(
        None, {"cause": "prohibit", "rule": "10: from all dport 25 prohibit"}, 25, "2001:db8::9", "fd00:1::2"
    ),
    Case("h4", {"rule": "20: from all fwmark 0x7 lookup 7", "route": "table 7"}, dport=5060),
    Case("h4", {"rule": "30: from all dscp 4 lookup 7"}, dscp=4),
    Case("h4", {"firewall": "policy accept"}, dport=587, dscp=4),
    Case(
        None, {"cause": "firewall", "firewall": "udp dport 587 counter drop (in inet edge mail, handle"}, 587
    ),
    Case(None, {"cause": "firewall", "firewall": "ip daddr @banned drop"}, to="198.51.100.66"),
    Case(None, {"cause": "firewall", "firewall": "netdev gate in"}, dport=69),
    Case(None, {"cause": "firewall", "firewall": "inet edge own"}, dport=23, to="10.0.1.1"),
    Case("h3", {}, dport=53, size=1200),
    Case(None, {"cause": "firewall"}, dport=53, size=1201),
    Case(None, {"cause": "too_big"}, size=1401),
    Case(None, {"cause": "blackhole", "route": "blackhole 198.51.100.128/26"}, to="198.51.100.130"),
    Case(None, {"cause": "source_check", "reason": "back to 10.0.2.9 leaves by fe1-p2"}, source="10.0.2.9"),
    Case(None, {"cause": "no_route"}, to="203.0.113.9"),
    Case(None, {"neighbor": "silent", "via": "10.0.3.77"}, to="198.51.100.200"),
]


def trace(lab, *words):
    done = lab.ce.forz("trace", *words, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def receiver(lab, case):
    family = family_of(case.to)
    sinks = {lab.hosts[name].socket(family, socket.SOCK_DGRAM): name for name in ("h3", "h4")}
    with lab.h1.socket(family, socket.SOCK_DGRAM) as sender:
        for sink in sinks:
            sink.bind(("", case.dport))
        sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
        sender.setsockopt(socket.SOL_IP, socket.IP_TOS, case.dscp << 2)
        sender.bind((case.source, 0))
        sender.sendto(bytes(case.size - (28 if family == socket.AF_INET else 48)), (case.to, case.dport))
        ready = select.select(list(sinks), [], [], 20 if case.host else 0.2)[0]
    for sink in sinks:
        sink.close()
    return sinks[ready[0]] if ready else None


def check(lab, case):
    details = {"destination_port": case.dport, "dscp": case.dscp, "size": case.size}
    row, _ = lab.ce.client.stream("trace", address=case.to, source=case.source, port=PORTS[1], **details)
    is_lost = row["action"] == "drop" or row["neighbor"] == "silent"
    assert (None if is_lost else {PORTS[3]: "h3", PORTS[4]: "h4"}[row["port"]]) == case.host, (case, row)
    assert all(text in str(row[key]) for key, text in case.found.items()), (case, row)
    assert receiver(lab, case) == case.host, case
    return row


@pytest.mark.parametrize("backend", ["kernel", "ixp", "pcap"])
def test_it_names_what_decides_and_packets_go_where_it_says(build, backend):
    lab = build(fe_flags=["--backend", backend])
    for host in (lab.h3, lab.h4):
        host.ip(*(f"route add local {each} dev lo" for each in FAR.values()))
    lab.ce.ip(
        "route add 198.51.100.0/24 via 10.0.3.2 mtu 1400", "route add 2001:db8::/32 via fd00:3::2",
        "route add 198.51.100.0/24 via 10.0.4.2 table 7", "route add blackhole 198.51.100.128/26",
        "route add 198.51.100.192/26 via 10.0.3.77", "rule add pref 10 dport 25 blackhole",
        "-6 rule add pref 10 dport 25 prohibit", "rule add pref 20 fwmark 7 lookup 7",
        "rule add pref 30 tos 0x10 lookup 7", "rule add pref 40 ipproto gre lookup 7",
    )  # fmt: skip
    lab.ce.run(f"sysctl -w net.ipv4.conf.{PORTS[1]}.rp_filter=1")
    lab.ce.run("nft -f -", RULESET)
    lab.settle()
    for case in CASES:
        row = check(lab, case)
        assert (row["path"] == "ce") == (backend == "pcap") or row["action"] == "drop", row
        lab.h1.ip("route flush cache")
    assert "packets 1 " in lab.ce.forz("ruleset").stdout, "only the real packet is counted"
    for words, port in (
        (("--protocol", "gre"), PORTS[4]),
        (("--protocol", "tcp", "--mark", "0x7", "--dscp", "ef", "--size", 99), PORTS[4]),
    ):
        assert {row["port"] for row in trace(lab, "198.51.100.9", "--from", "10.0.1.2", *words)} == {port}


def test_it_follows_nat_and_iptables_by_the_ce_and_notices_a_neighbor_that_has_died(lab):
    lab.h3.ip(f"route add local {FAR[socket.AF_INET]} dev lo")
    for rule in (
        "-t nat -A PREROUTING -d 198.51.100.9 -j DNAT --to-destination 10.0.3.2",
        "-A FORWARD -m conntrack --ctstate ESTABLISHED -j ACCEPT",
        "-A FORWARD -p udp -m multiport --dports 80,443 -j ACCEPT",
        "-P FORWARD DROP",
    ):
        lab.ce.run(f"iptables-nft {rule}")
    lab.settle()
    row = check(
        lab, Case("h3", {"path": "ce", "route": "10.0.3.0/24", "firewall": "ip filter FORWARD, handle"}, 443)
    )
    assert "PREROUTING" in [each["chain"] for each in row["firewall_steps"] if each["handle"]]
    check(lab, Case(None, {"firewall": "policy drop (in ip filter FORWARD)"}, 22))
    lab.h3.ip("addr flush dev eth0")
    shown = eventually(lambda: lab.ce.forz("trace", "10.0.3.2", "--from", "10.0.1.2", "--dport", 80).stdout)
    assert "Neighbour:    silent" in shown and "Arrives on:   fe1-p1" in shown
    assert "not traced" in trace(lab, "10.0.3.2")[0]["firewall"]
