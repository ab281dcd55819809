"""BFD on the FEs, against BIRD and FRR. The intervals are long, since a test machine may stall."""

import json
import signal
import socket
import subprocess

import pytest
from scapy.contrib.bfd import BFD, OptionalAuth
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from forz.api import Router
from tests.lab import bulk
from tests.lab.harness import PORTS, SLOW_TO_START, becomes, eventually, standard, unique_name
from tests.lab.lookups import KINDS

PATIENT = {"interval_ms": 100, "multiplier": 10}


def bird(*neighbors, options="interval 100 ms; multiplier 10;"):
    listed = "".join(f"neighbor {each};" for each in neighbors)
    timers = f'interface "*" {{ {options} }}; multihop {{ {options} }};'
    return f"router id 10.9.9.9; protocol bfd {{ {timers} {listed} }}"


def sessions(element):
    return {each["peer"]: each for each in element.client.stream("bfd")}


def await_states(element, state, *peers):
    eventually(lambda: all(sessions(element).get(peer, {}).get("state") == state for peer in peers), 30)


def cut(host, on=True):
    """Silently: the carrier stays."""
    chains = "".join(
        f'chain {h} {{ type filter hook {h} device "eth0" priority 0; drop; }};'
        for h in ("ingress", "egress")
    )
    host.run("nft -f -", f"table netdev cut {{ {chains} }}\n" if on else "delete table netdev cut\n")


class Capture:
    def __init__(self, host, path, interface="eth0"):
        self.path, self._host, self._interface = path, host, interface
        self._process = host.spawn(
            f"dumpcap -q -i {interface} -c 200000 -a duration:300 -w -",
            stdout=path.open("wb"),
            stderr=subprocess.PIPE,
        )
        next(line for line in self._process.stderr if line.startswith("File"))

    def fields(self, wanted, *names, options=()):
        """The distinct values in the packets that tshark selects. It must have no complaint about any."""
        if self._process.poll() is None:
            self._finish()

        def read(selection, *columns):
            command = [
                "tshark",
                "-r",
                self.path,
                "-o",
                "udp.check_checksum:TRUE",
                "-o",
                "ip.check_checksum:TRUE",
                *options,
                "-Y",
                selection,
                "-Tfields",
            ]
            done = subprocess.run(
                [*command, *(f"-e{each}" for each in columns)], capture_output=True, text=True, check=True
            )
            text = done.stdout.replace("True", "1").replace("False", "0")  # as tshark 4.0 prints them
            return {tuple(line.split("\t")) for line in text.split("\n") if line}

        found = read(wanted, "_ws.expert.severity", "_ws.malformed", *names)
        assert {row[:2] for row in found} <= {("", ""), ("4194304", "")}, found  # a note on the TTL of 255
        return {row[2:] for row in found}

    def _finish(self):
        """Once a last frame is in the file, so is everything before it."""
        last = Ether(src="02:00:00:00:00:09", dst="01:80:c2:00:00:0f", type=0x88B5) / b"the capture's end"
        with self._host.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
            sock.sendto(bytes(last), (self._interface, 0))
        eventually(lambda: bytes(last) in self.path.read_bytes())
        self._process.terminate()
        self._process.wait()


def test_declared_sessions_of_every_kind_against_bird(build, tmp_path):
    tables = standard() | {"lldp": "west"}
    tables["fe"]["fe1"] |= KINDS["pcap"]
    tables["fe"]["fe2"] |= KINDS["x10"]
    tables["ce"]["ce1"] |= {"routes": ["10.9.0.0/24 via 10.0.3.2"], "flags": ["--metrics", "9470"]}
    tables["host"]["h3"]["addresses"]["lo"] = "10.9.0.2/32"
    tables["host"]["h3"]["forwarding"] = True
    tables["bfd"] = [
        {"peer": "10.0.1.2", "key": "secret", "key_id": 7, **PATIENT},
        {"peer": "10.0.2.2", "key": "wrong", "authentication": "keyed-sha1", **PATIENT},
        {"peer": "10.0.3.2", "echo_ms": 20, "echo_unasked": True, **PATIENT},
        {"peer": "fd00:3::2", "port": "fe2:p1", "passive": True, **PATIENT},
        {"peer": "10.9.0.2", "multihop": True, **PATIENT},
    ]
    timers = "interval 100 ms; multiplier 10;"
    tables["host"]["h1"]["bird"] = bird(
        "10.0.1.1", options=timers + 'authentication meticulous keyed sha1; password "secret" { id 7; };'
    )
    tables["host"]["h2"]["bird"] = bird(
        "10.0.2.1", options=timers + 'authentication keyed sha1; password "secret";'
    )
    lab = build(tables)
    capture, signed = Capture(lab.h3, tmp_path / "h3"), Capture(lab.h1, tmp_path / "h1")
    lab.h3.bird(bird("fd00:3::1", "10.0.3.1 local 10.9.0.2 multihop"))
    await_states(lab.ce, "up", "10.0.1.2", "fd00:3::2", "10.9.0.2")
    assert (sessions(lab.ce)["10.0.2.2"]["state"], sessions(lab.ce)["10.0.3.2"]["state"]) == ("down", "down")
    assert eventually(lambda: next(lab.fe1.client.stream("bfd", engine=True))["invalid"]["authentication"])

    (lab.h3.node.home / "bird.conf").write_text(
        "protocol device {} " + bird("fd00:3::1", options="interval 250 ms; multiplier 5;")
    )
    lab.h3.run("birdc configure")
    eventually(lambda: sessions(lab.ce)["fd00:3::2"]["detection_ms"] == 1250)
    assert (sessions(lab.ce)["fd00:3::2"]["interval_ms"], sessions(lab.ce)["fd00:3::2"]["flaps"]) == (250, 0)
    eventually(lambda: Router(lab.ce.client.path).path(PORTS[3]).latency_ms > 0)
    eventually(lambda: 'forz_link_latency_seconds{port="fe2-p1"}' in lab.ce.metrics())
    series = 'forz_bfd_up{kind="single_hop",local="10.0.1.1",peer="10.0.1.2",port="fe1-p1"} 1.0'
    eventually(lambda: series in lab.ce.metrics())
    eventually(lambda: b"west" in capture.path.read_bytes())
    cut(lab.h3)
    await_states(lab.ce, "down", "fd00:3::2")
    assert sessions(lab.ce)["fd00:3::2"]["diagnostic"] == 1
    eventually(lambda: sessions(lab.ce)["10.0.3.2"]["loss"])
    eventually(lambda: "BFD with fd00:3::2 on fe2-p1 is down" in lab.ce.log)
    cut(lab.h3, on=False)

    ours = f"eth.src == {lab.ce.link(PORTS[3])['address']} && (bfd || bfd_echo || lldp)"
    seen = capture.fields(
        ours, "udp.dstport", "bfd.sta", "bfd.flags.p", "bfd.flags.f", "lldp.tlv.system.name"
    )
    assert {row[0] or row[4] for row in seen} == {"3784", "3785", "4784", "west"}
    assert {("3784", "0x03", "1", "0", ""), ("3784", "0x03", "0", "1", "")} <= seen
    assert signed.fields("bfd && ip.src == 10.0.1.1", "ip.ttl", "bfd.auth.type", "bfd.auth.key") == {
        ("255", "5", "7")
    }


def test_each_kind_of_invalid_packet_is_counted_and_only_an_unknown_session_is_punted(build):
    tables = standard() | {"bfd": [{"peer": "10.0.1.2", **PATIENT}]}
    tables["host"]["h1"]["bird"] = bird("10.0.1.1")
    lab = build(tables)
    await_states(lab.ce, "up", "10.0.1.2")
    ether = Ether(dst=lab.ce.link(PORTS[1])["address"], src=lab.h1.link("eth0")["address"])
    good = {"sta": 1, "flags": 0, "my_discriminator": 9, "your_discriminator": 0}

    def frame(ttl=255, source="10.0.1.2", udp=None, **fields):
        return bytes(
            ether
            / IP(src=source, dst="10.0.1.1", ttl=ttl)
            / UDP(sport=50000, dport=3784, **udp or {})
            / BFD(**good | fields)
        )

    def invalid():
        return json.loads(lab.ce.forz("bfd", "--counters", "--json").stdout)[0]["invalid"]

    before = invalid()  # BIRD may have spoken before the session was there
    bad = {
        "version": frame(version=0),
        "length": frame(len=60),
        "multiplier": frame(detect_mult=0),
        "multipoint": frame(flags="M"),
        "my_discriminator": frame(my_discriminator=0),
        "your_discriminator": frame(sta=3),
        "ttl": frame(ttl=254),
        "checksum": frame(udp={"chksum": 1}),
        "authentication": frame(
            flags="A", len=28, optional_auth=OptionalAuth(auth_type=1, auth_len=4, auth_key=b"x")
        ),
    }
    with (
        lab.h1.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire,
        lab.ce.socket(socket.AF_INET, socket.SOCK_DGRAM) as bfdd,
    ):
        wire.bind(("eth0", 0))
        bfdd.bind(("", 3784))
        bfdd.settimeout(10)
        for each in (*bad.values(), frame(source="10.0.1.77"), frame(your_discriminator=5)):
            wire.send(each)
        assert sorted(bfdd.recvfrom(99)[1][0] for _ in range(2)) == ["10.0.1.2", "10.0.1.77"]
        received = sessions(lab.ce)["10.0.1.2"]["received"]
        eventually(lambda: sessions(lab.ce)["10.0.1.2"]["received"] > received + 3)
        bfdd.setblocking(False)
        with pytest.raises(BlockingIOError):
            bfdd.recv(99)
    becomes(
        lambda: {cause: count - before[cause] for cause, count in invalid().items()},
        dict.fromkeys(bad, 1) | {"sequence": 0, "channel": 0, "unknown_session": 2},
    )
    assert sessions(lab.ce)["10.0.1.2"]["flaps"] == 0


def test_frr_asks_for_sessions_which_outlive_every_daemon_and_bring_bgp_down(build):
    timers = " receive-interval 100\n transmit-interval 100\n detect-multiplier 10\n"
    profile = f"bfd\n profile quick\n{timers}exit\nexit\n"

    def bgp(own, other, peer):
        return f"{profile}router bgp {own}\n no bgp ebgp-requires-policy\n" + "".join(
            f" neighbor {peer} {each}\n"
            for each in (f"remote-as {other}", "timers connect 1", "bfd", "bfd profile quick")
        )

    def ospf(interface):
        return f"router ospf\ninterface {interface}\n" + "".join(
            f" ip ospf {each}\n"
            for each in (
                "area 0",
                "network point-to-point",
                "hello-interval 1",
                "dead-interval 60",
                "bfd",
                "bfd profile quick",
            )
        )

    tables = standard(fe_flags=SLOW_TO_START)
    tables["fe"]["fe2"] |= KINDS["bpf"]
    tables["ce"]["ce1"] |= {"bfd_offload": True, "frr": bgp(65000, 65003, "10.0.3.2") + ospf(PORTS[1])}
    tables["host"]["h3"]["frr"] = bgp(65003, 65000, "10.0.3.1")
    tables["host"]["h1"]["frr"] = profile + ospf("eth0")
    lab = build(tables)

    def peers(box, what="peers"):
        return {each["peer"]: each for each in box.vtysh(f"show bfd {what}")}

    def all_up():
        return [each["status"] for each in peers(lab.ce).values()] == ["up", "up"]

    eventually(all_up, 60)
    assert {peer: each["fe"] for peer, each in sessions(lab.ce).items()} == {
        "10.0.1.2": "fe1",
        "10.0.3.2": "fe2",
    }
    eventually(lambda: peers(lab.ce)["10.0.3.2"]["remote-transmit-interval"] == 100)
    for ours, theirs in (("id", "remote-id"), ("remote-id", "id")):
        eventually(lambda a=ours, b=theirs: peers(lab.ce)["10.0.3.2"][a] == peers(lab.h3)["10.0.3.1"][b])
    eventually(lambda: peers(lab.ce, "peers counters")["10.0.3.2"]["control-packet-input"] > 10)
    lab.ce.run(
        ["vtysh", "-c", "configure", "-c", "bfd", "-c", "profile quick", "-c", "transmit-interval 200"]
    )
    eventually(lambda: peers(lab.h3)["10.0.3.1"]["remote-transmit-interval"] == 200)

    bulk.write(lab.ce, bulk.prefixes(20_000), host=4)
    lab.ce.stop(signal.SIGKILL)
    lab.fe2.restart()
    eventually(
        lambda: lab.fe2.status("fe2")["state"] == "no_ce" and sessions(lab.fe2)["10.0.3.2"]["state"] == "up"
    )
    lab.ce.start()
    lab.settle()
    eventually(all_up)
    downs = [
        peers(box, "peers counters")[peer]["session-down"]
        for box, peer in ((lab.h3, "10.0.3.1"), (lab.h1, "10.0.1.1"))
    ]
    assert (downs, lab.ce.status("ce1")["warnings"]) == ([0, 0], [])

    def neighbor():
        return lab.ce.vtysh("show bgp neighbors")["10.0.3.2"]

    for with_the_ce_dead in (False, True):
        eventually(lambda: neighbor()["bgpState"] == "Established" and all_up(), 60)
        eventually(lambda: neighbor()["peerBfdInfo"]["status"] == "Up")
        drops = neighbor()["connectionsDropped"]
        if with_the_ce_dead:
            lab.ce.stop(signal.SIGKILL)
        cut(lab.h3)
        if with_the_ce_dead:
            await_states(lab.fe2, "down", "10.0.3.2")
            lab.ce.start()
        eventually(lambda before=drops: neighbor()["connectionsDropped"] > before)
        assert "BFD" in neighbor()["lastResetDueTo"] + neighbor().get("lastNotificationReason", "")
        cut(lab.h3, on=False)
    lab.ce.run(["vtysh", "-c", "configure", "-c", f"interface {PORTS[1]}", "-c", "no ip ospf bfd"])
    eventually(lambda: "10.0.1.2" not in sessions(lab.ce), 30)


@pytest.mark.parametrize("kind", ["kernel", "pcap", "bpf"])
def test_local_repair_needs_no_ce_and_verify_knows_of_it(build, kind):
    tables = standard() | {"bfd": [{"peer": peer, **PATIENT} for peer in ("10.0.3.2", "fd00:3::2")]}
    tables["fe"]["fe1"] |= KINDS[kind]
    tables["host"]["h3"]["bird"] = bird("10.0.3.1", "fd00:3::1")
    lab = build(tables)
    lab.ce.ip(
        "route add 198.51.100.0/25 nexthop via 10.0.2.2 nexthop via 10.0.3.2 weight 2",
        "route add 2001:db8::/32 nexthop via fd00:2::2 nexthop via fd00:3::2 nexthop via fd00:4::2",
        *(f"nexthop add id {n} via 10.0.{n}.2 dev {PORTS[n]}" for n in (3, 4)),
        "nexthop add id 9 group 3/4",
        "route add 198.51.100.128/25 nhid 9",
    )

    def spread(*more):
        for target, hosts in (
            ("198.51.100.1", ["h2"]),
            ("198.51.100.129", ["h4"]),
            ("2001:db8::1", ["h2", "h4"]),
        ):
            lab.h1.reaches(target, *hosts, *more, flows=60)

    await_states(lab.ce, "up", "10.0.3.2", "fd00:3::2")
    spread("h3")
    lab.ce.stop(signal.SIGKILL)
    lab.h3.run(
        "nft -f -",
        "table inet mute { chain out { type filter hook output priority 0; udp dport 3784 drop; }; }\n",
    )
    spread()  # h3 would still take packets, so this shows that none is sent there
    lab.ce.start()
    lab.settle()
    lab.ce.ip(
        "route replace 198.51.100.0/25 nexthop via 10.0.3.2 nexthop via 10.0.2.2",
        "nexthop replace id 9 group 4/3",
    )
    lab.settle()
    spread()
    done = lab.ce.forz("verify")
    assert (done.returncode, "keep 10.0.3.2 on fe2-p1 out of multipath routes" in done.stdout) == (0, True), (
        done.stdout
    )
    lab.h3.run("nft delete table inet mute")
    spread("h3")
    eventually(lambda: lab.ce.client.call("verify")["agree"])


def test_two_routers_run_micro_bfd_and_see_each_others_latency(build, tmp_path):
    def router(n):
        own, other = f"10.0.9.{n}", f"10.0.9.{3 - n}"
        addresses = {f"fe{n}-p{k}": f"10.0.{k}.{n}/24" for k in (1, 2, 3)}
        return {
            "lldp": True,
            "ce": {f"ce{n}": {"id": 201, "addresses": addresses}},
            "fe": {f"fe{n}": {"id": 1}},
            "bfd": [
                {"bundle": [f"fe{n}-p1", f"fe{n}-p2"], "local": own, "peer": other, **PATIENT},
                *({"peer": f"10.0.{k}.{3 - n}", "control": False, "echo_ms": 20} for k in (2, 3)),
            ],
        }

    links = [{"ends": [f"fe1:p{k}", f"fe2:p{k}"]} for k in (2, 3)] + [
        {"ends": [f"fe{n}:p1", f"wire:eth{n}"]} for n in (1, 2)
    ]
    lab = build(
        {
            "name": unique_name(),
            "router": {"a": router(1), "b": router(2)},
            "host": {"wire": {}},
            "link": links,
        }
    )
    eventually(lambda: not lab.ce1.has_carrier("fe1-p1") and lab.ce1.has_carrier("fe1-p2"))
    capture = Capture(lab.wire, tmp_path / "wire", "eth1")
    lab.wire.ip("link add bridge up type bridge", *(f"link set eth{n} master bridge" for n in (1, 2)))
    eventually(lambda: lab.ce1.has_carrier("fe1-p1") and lab.ce2.has_carrier("fe2-p1"))
    lab.wire.ip("link del bridge")
    eventually(lambda: not lab.ce1.has_carrier("fe1-p1") and not lab.ce2.has_carrier("fe2-p1"))
    eventually(lambda: lab.ce1.client.call("verify")["agree"])
    assert lab.fe1.has_carrier("fe1-p1") and lab.ce1.has_carrier("fe1-p2")
    assert capture.fields("bfd", "eth.dst", "udp.dstport") == {("01:00:5e:90:00:01", "6784")}

    def far_end():
        return json.loads(lab.ce1.forz("links", "--json").stdout)[-2:]

    eventually(
        lambda: all(
            each["neighbor_latency_ms"] and each["latency_ms"]
            for each in far_end()
            if each["port"] != "fe1-p1"
        )
    )
    (link,) = (each for each in lab.ce1.client.stream("links") if each["port"] == "fe1-p3")
    assert (link["neighbor"], link["neighbor_port"], link["neighbor_is_forz"]) == ("ce2", "fe2-p3", True)
    total = json.loads(lab.ce1.forz("bfd", "--path", "fe1-p2,fe1-p3", "--json").stdout)
    assert 0 < total["latency_ms"] < 1000
    assert "has no measured latency" in lab.ce1.forz("bfd", "--path", "fe1-p1").stderr
