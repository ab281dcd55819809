"""What does not hold the key changes nothing."""

import random
import secrets
import signal
import socket
import stat
import sys

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from forz import dissector
from forz.dissector import Forz, ForzData, ForzLog, ForzStream
from tests.lab.harness import PORTS, becomes, eventually, standard
from transports import strangers, tcp

CE = "172.30.0.201"


def rejected(element, cause):
    return element.status()["counters"]["rejected"][cause]


def key_file(lab):
    return lab.lab.record.directory / ".key"


class Tap:
    """Records what crosses one interface of a machine."""

    def __init__(self, machine, interface):
        self.socket = machine.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.bind((interface, 3))
        self.socket.setblocking(False)
        self.packets = []

    def read(self):
        try:
            while True:
                self.packets.append(Ether(self.socket.recv(2**16)))
        except BlockingIOError:
            return self.packets


def test_a_wrong_key_cannot_join_and_the_log_says_why_once(build, tmp_path):
    tables = standard()
    tables["fe"]["fe3"] = {"id": 3, "ports": ["p1"], "flags": ["--hello-interval", "0.05"]}
    lab = build(tables, start=False)
    (tmp_path / "other").write_text(secrets.token_hex(32))
    (tmp_path / "other").chmod(0o644)
    lab.fe3.set_flag("--key-file", tmp_path / "other")
    for element in lab.elements.values():
        element.start()
    eventually(lambda: lab.ce.link(PORTS[1]) and rejected(lab.ce, "wrong_key") > 20)
    assert not lab.ce.link("fe3-p1")
    assert lab.fe3.status("fe3")["state"] == "no_ce"
    assert lab.ce.log.count("rejected a message from 172.30.0.3 (wrong key") == 1
    assert "others can read the key file" in lab.fe3.log
    assert "others can read" not in lab.fe1.log


def test_replayed_altered_and_random_datagrams_change_nothing(lab):
    tap = Tap(lab.ce.machine, "ctl0")
    lab.fe2.stop()
    bye = eventually(lambda: [bytes(p[Forz]) for p in tap.read() if Forz in p and p[Forz].type == 2])[0]
    lab.fe2.start()
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.ce.status()["in_sync"])
    hello = eventually(lambda: [p[Forz] for p in tap.read() if UDP in p and p[IP].src == "172.30.0.1"])[-1]
    draw = random.Random(1)
    junk = [draw.randbytes(draw.randrange(200)) for _ in range(200)]
    with lab.traffic() as stream, lab.fe1.machine.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for cause, messages in (
            ("replayed", [bytes(hello)]),
            ("unassociated", [bye]),
            ("altered", [bytes(hello)[:40] + b"?" + bytes(hello)[41:]]),
            ("malformed", junk),
            ("version", junk),
        ):

            def counted(cause=cause, messages=messages):
                for message in messages:
                    sender.sendto(message, (CE, 7201))
                return rejected(lab.ce, cause)

            eventually(counted)
    assert stream.lost == 0
    becomes(lambda: lab.ce.status("fe2")["state"], "in_sync")
    assert "(altered, 1 so far)" in lab.ce.log


def test_a_recorded_run_cannot_be_replayed_into_a_later_one(lab):
    dissector.use_key_file(lab.ce.element.key_file)
    control, data = Tap(lab.fe1.machine, "ctl0"), Tap(lab.fe1.machine, "data0")
    lab.ce.restart()
    eventually(lambda: lab.ce.status()["in_sync"])
    lab.ce.ip("route add 198.18.0.0/24 via 10.0.3.2")
    lab.settle()
    assert lab.h1.is_answered("10.0.1.1")
    from_ce = [p for p in control.read() + data.read() if IP in p and p[IP].src.endswith(".201")]
    entries = [p[ForzLog].decoded() for p in from_ce if ForzStream in p and ForzLog in p]
    route = f"new route 198.18.0.0/24 via 10.0.3.2 dev if{2**24 + (2 << 10 | 1)}"
    assert any(route in entry for entry in entries)
    assert any(ForzData in p and p[ForzData].frames[0].frame.haslayer("ICMP") for p in from_ce)

    lab.ce.stop(signal.SIGKILL)
    lab.fe1.restart()
    eventually(lab.fe1.status)
    with lab.ce.machine.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for packet in (p for p in from_ce if TCP not in p and Forz in p):
            sender.sendto(bytes(packet[Forz]), ("172.30.0.1", 7204))
    eventually(lambda: rejected(lab.fe1, "replayed"))
    assert (lab.fe1.status("ce1"), lab.fe1.status()["counters"]["frames"]["received"]) == ({}, 0)


def test_strangers_on_the_transport_are_limited_and_lock_no_fe_out(lab):
    def connect():
        stranger = lab.fe1.machine.socket(socket.AF_INET, socket.SOCK_STREAM)
        stranger.connect((CE, tcp.PORT))
        return stranger

    with connect() as greedy:
        greedy.send((2**20).to_bytes(4))
        eventually(lambda: rejected(lab.ce, "limit") == 1)
    idle = [connect() for _ in range(strangers.MAX_STRANGERS + 10)]
    eventually(lambda: rejected(lab.ce, "limit") >= 11)
    lab.fe2.restart()
    eventually(lambda: lab.fe2.status()["in_sync"])
    eventually(lambda: rejected(lab.ce, "limit") == 1 + len(idle))
    for stranger in idle:
        stranger.close()


def test_keys_rotate_with_no_restart_and_no_loss(build, tmp_path):
    lab = build(start=False)
    old, new = key_file(lab).read_text(), secrets.token_hex(32) + "\n"
    for name, element in lab.elements.items():
        (tmp_path / name).touch(0o600)
        (tmp_path / name).write_text(old)
        element.set_flag("--key-file", tmp_path / name)
    lab.lab.start()
    eventually(lambda: lab.h3.pings("10.0.3.1"))
    first = lab.ce.status("ce1")["keys"]
    with lab.traffic("h3", "ce1", "10.0.3.1") as stream:
        for text in (old + new, new + old, new):
            for name in lab.elements:
                before = lab.ce.status(name)["keys"]
                (tmp_path / name).write_text(text)
                eventually(lambda n=name, b=before: lab.ce.status(n)["keys"] != b)
        (tmp_path / "ce1").write_text("half a key")
        eventually(lambda: "keeping the current keys" in lab.ce.log)
    assert stream.lost == 0
    assert not {key for element in lab.ce.status()["elements"] for key in element["keys"]} & set(first)
    assert not any(rejected(element, "wrong_key") for element in lab.elements.values())
    lab.settle()
    assert lab.ce.forz("verify").returncode == 0


def test_the_local_socket_is_the_owners_alone_and_survives_nonsense(lab):
    assert stat.S_IMODE(lab.ce.client.path.stat().st_mode) == 0o600
    for request in (
        b"[",
        b"[" * 5000,
        b"x" * 100_000,
        b'{"command": "nope"}',
        b'{"command": "wait", "arguments": {"timeout": "x"}}',
        b'{"command": "trace"}',
        b'{"command": "events", "arguments": {"recent": -3, "x": 1}}',
    ):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(lab.ce.client.path))
            client.sendall(request + b"\n")
            assert client.recv(1000).startswith(b'{"error": ')


FLOOD = """
import socket, time
flood = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
end = time.monotonic() + 8
for _ in range(5_000_000):
    flood.sendto(bytes.fromhex("0800f7ff00000000"), ("10.0.3.1", 0))
    if time.monotonic() > end:
        break
"""


def test_a_ping_flood_drops_no_session(lab):
    lab.ce.frr(f"""
interface {PORTS[3]}
 ip ospf area 0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 4
router ospf
router bgp 65000
 neighbor 10.0.3.2 remote-as 65003
 neighbor 10.0.3.2 timers 1 4
""")
    lab.h3.bird("""router id 10.0.3.2;
protocol ospf { ipv4; area 0 { interface "eth0" { type ptp; hello 1; dead 4; }; }; }
protocol bgp { local as 65003; neighbor 10.0.3.1 as 65000;
  connect delay time 1; ipv4 { import all; export all; }; }""")

    def sessions():
        (ospf,) = lab.ce.vtysh("show ip ospf neighbor detail")["neighbors"].get("10.0.3.2", [{}])
        bgp = lab.ce.vtysh("show bgp neighbors")["10.0.3.2"]
        up = ospf.get("nbrState", "").startswith("Full") and bgp["bgpState"] == "Established"
        return up and (ospf["stateChangeCounter"], bgp["connectionsDropped"])

    before = eventually(sessions, 60)
    lab.h3.run([sys.executable, "-c", FLOOD])
    assert sessions() == before
    policed = lab.fe2.status()["counters"]["policed"]
    assert (policed["icmp"] > 10_000, policed["routing"]) == (True, 0)
