"""Blank elements become a router from one file, and stay one."""

import contextlib
import json
import os
import signal
import socket
from pathlib import Path

import pytest

from forz.linux import udp
from forz.linux.beacon import GROUP
from forz.protocol.management import CHECK, Assignment, Order
from nem.bootstrap.channel import Channel
from tests.lab.harness import FORZ, PORTS, eventually, standard

ROUTER = """
[ce.ce1]
id = 201
data = "data0"
[fe.fe1]
id = 1
data = "data0"
ports = ["p1", "p2"]
"""
FE2 = '[fe.fe2]\nid = 2\ndata = "data0"\nports = ["p1", "p2"]\n'


class Nem:
    """The operator, on the CE's machine."""

    def __init__(self, lab):
        self.lab, self.file = lab, lab.lab.record.directory / "router.toml"

    def __call__(self, *words, key=None):
        key = key or self.lab.ce.element.key_file
        return self.lab.ce.machine.attempt([*FORZ, *words, "--control", "ctl0", "--key-file", key])

    def attempt(self, text, *flags):
        self.file.write_text(text)
        return self("apply", self.file, *flags)

    def apply(self, text, *flags):
        done = self.attempt(text, *flags)
        assert done.returncode == 0, done.stderr
        return done.stdout.split("\n")[:-2]

    def states(self):
        return {each["name"]: each["state"] for each in json.loads(self("discover", "--json").stdout)}


def start_blank(lab):
    for element in lab.elements.values():
        element.start()
    for element in lab.elements.values():
        assert eventually(element.status)["elements"][0]["state"] == "blank"
    return Nem(lab)


def configure(lab, *hosts):
    for n in hosts:
        lab.ce.ip(f"link set {PORTS[n]} up", f"addr replace 10.0.{n}.1/24 dev {PORTS[n]}")
        lab.lab.configure(f"h{n}", lab.lab.spec.configs[f"h{n}"])


@pytest.fixture
def blank(build):
    return build(standard() | {"nem": True}, start=False)


def test_blank_elements_boot_from_a_file_and_come_back_after_a_reboot_with_no_nem(blank):
    lab, nem = blank, start_blank(blank)
    found = {each["name"]: each for each in json.loads(nem("discover", "--json").stdout)}
    assert [each["name"] for each in found["fe1"]["interfaces"]] == ["ctl0", "data0", "p1", "p2"]
    assert "is blank, and waits for 'forz apply'" in lab.ce.forz("verify").stderr
    assert lab.ce.forz("status", "--check").returncode == 1

    planned = ["assign ce1: id 201, ne 1, data data0", "assign fe1: id 1, ne 1, data data0, ports p1 p2"]
    assert nem.apply(ROUTER, "--dry-run") == planned
    assert set(nem.states().values()) == {"blank"}
    assert nem.apply(ROUTER) == planned
    eventually(lambda: lab.ce.forz("status", "--check").returncode == 0)
    configure(lab, 1, 2)
    eventually(lambda: lab.h1.pings("10.0.2.2"))
    assert nem.apply(ROUTER) == ["Nothing to change."]
    assert lab.fe1.log.count("started as") == 1

    lab.fe1.stop()
    lab.ce.reboot()
    lab.fe1.reboot()
    eventually(lambda: lab.ce.link(PORTS[2]) and lab.ce.status()["in_sync"])
    lab.ce.ip(
        *(f"{what} dev {PORTS[n]}" for n in (1, 2) for what in ("link set up", f"addr add 10.0.{n}.1/24"))
    )
    eventually(lambda: lab.h1.pings("10.0.2.2"))
    assert nem.states() == {"ce1": "running", "fe1": "running", "fe2": "blank"}


def test_changes_leave_other_traffic_untouched(blank):
    lab, nem = blank, start_blank(blank)
    nem.apply(ROUTER)
    configure(lab, 1, 2)
    eventually(lambda: lab.h1.pings("10.0.2.2"))
    lab.fe1.machine.ip("link add p3 type veth peer name spare")
    with lab.traffic("h1", "h2", "10.0.2.2") as stream:
        assert nem.apply(ROUTER + FE2) == ["assign fe2: id 2, ne 1, data data0, ports p1 p2"]
        configure(lab, 3)
        eventually(lambda: lab.h1.pings("10.0.3.2"))
        more = ROUTER.replace('"p2"]', '"p2", "p3"]\nlog_level = "error"')
        assert nem.apply(more + FE2) == ["change fe1: log_level default -> error, ports p1 p2 -> p1 p2 p3"]
        assert lab.ce.link("fe1-p3")
        assert nem.apply(more) == ["remove fe2"]
        assert not lab.ce.link("fe2-p1")
        assert "fe2 (id 2) left" not in lab.fe1.log
        eventually(lambda: lab.fe2.machine.link("p1") and nem.states()["fe2"] == "blank")
        nem.apply(ROUTER)
        assert lab.fe1.machine.link("p3") and not lab.ce.link("fe1-p3")
        assert lab.fe1.log.count("started as") == 1
        restarted = nem.apply('transport = "udp"\nhello_interval = 0.5\n' + ROUTER)
        assert [line.split(":")[0] for line in restarted] == ["restart ce1", "restart fe1"]
        assert lab.fe1.status()["transport"] == "udp"
        for element in (lab.ce, lab.fe1):
            assert element.forz("restart").returncode == 0
        lab.settle()
    assert stream.lost == 0


def test_nothing_changes_unless_all_answer_and_agree(blank):
    lab, nem = blank, start_blank(blank)
    for text, message in (
        (
            ROUTER + FE2.replace("fe2", "fe9"),
            "fe9 did not answer in 4 s. Nothing was changed. Blank, and not",
        ),
        (
            ROUTER + FE2.replace('"p2"', '"p7"'),
            "fe2: port p7 does not exist here (found: ctl0, data0, p1, p2)",
        ),
        (ROUTER + FE2.replace('"p2"', '"ctl0"'), "fe2: port ctl0 carries this FE's control network"),
        (ROUTER + FE2.replace("data0", "eth9"), "fe2: eth9 is neither a subnet nor an interface"),
        (ROUTER + FE2 + "dead_interval = 1", "fe2: --dead-interval must be at least twice"),
        (
            '[ce.fe1]\nid = 1\n[fe.ce1]\nid = 2\nports = "p1"',
            "fe1 runs forz-fe, and the file has it under [ce.fe1]",
        ),
    ):
        done = nem.attempt(text, "--timeout", "4" if "fe9" in text else "30")
        assert (done.returncode, message in done.stderr) == (1, True), done.stderr
    assert set(nem.states().values()) == {"blank"}
    assert not lab.fe1.link("fe1-p1")


def test_machines_with_no_address_get_theirs_from_the_file_and_lose_them_when_released(blank):
    lab = blank
    for element in lab.elements.values():
        element.machine.ip("addr flush dev ctl0", "addr flush dev data0", "link set data0 down mtu 1500")
        element.machine.run("sysctl -w net.ipv4.conf.all.rp_filter=1")
    lab.fe1.machine.ip("link set ctl0 down", *(f"link add a{n} type veth peer name b{n}" for n in range(40)))
    lab.ce.machine.ip("addr add 172.30.0.201/24 dev ctl0")
    nem = start_blank(lab)
    assert "fe1: interface ctl0 has no IPv4 address" in nem.attempt(ROUTER).stderr
    text = "data_mtu = 1600\n" + ROUTER
    for n in (201, 1):
        addresses = f'control_address = "172.30.0.{n}/24"\ndata_address = "172.31.0.{n}/24"\n'
        text = text.replace(f"id = {n}\n", f"id = {n}\n{addresses}")
    nem.apply(text)
    configure(lab, 1)
    eventually(lambda: lab.h1.pings("10.0.1.1"))
    assert lab.fe1.machine.link("data0")["mtu"] == 1600

    def held(element):
        return [a["local"] for link in element.machine.show("-4 addr") for a in link["addr_info"]][1:]

    nem.apply(text.replace("172.31.0.1/", "172.31.0.7/"))
    assert held(lab.fe1) == ["172.30.0.1", "172.31.0.7"]
    eventually(lambda: lab.h1.pings("10.0.1.1"))
    assert nem("release", "fe1").stdout == "fe1 is blank.\n"
    assert lab.ce.forz("release", "ce1").stdout == "ce1 is blank.\n"
    assert (held(lab.fe1), held(lab.ce)) == ([], ["172.30.0.201"])
    assert lab.fe1.machine.link("p1") and not lab.ce.link("fe1-p1")
    lab.fe1.restart()
    eventually(lambda: set(nem.states().values()) == {"blank"})


def test_orders_need_the_key_and_cannot_be_replayed(blank, tmp_path):
    lab, nem = blank, start_blank(blank)
    (tmp_path / "key").write_text("ab" * 32)
    stranger = nem("discover", "--json", key=tmp_path / "key")
    assert (json.loads(stranger.stdout), "has another key" in stranger.stderr) == ([], True)
    assert lab.fe1.status()["counters"]["rejected"]["wrong_key"]

    with lab.fe2.machine.node.entered():
        tap, sender = udp.listener(GROUP, "0.0.0.0", "ctl0", 2**22), udp.sender("0.0.0.0", 0, "ctl0", 2**20)
    with tap, sender:
        nem.apply(ROUTER)
        recorded = []
        with pytest.raises(BlockingIOError):
            while True:
                recorded.append(tap.recv(2**16))
        assert sum(data[1] == 0x32 for data in recorded) >= 4
        nem("release", "fe1")
        for data in recorded:
            sender.sendto(data, GROUP)
        assert nem.states()["fe1"] == "blank"


def test_an_element_that_cannot_run_stays_within_reach_and_a_dead_one_can_be_removed(blank):
    lab, nem = blank, start_blank(blank)
    nem.apply(ROUTER + FE2)
    lab.fe1.stop()
    lab.fe1.machine.ip("link set data0 down", "link set data0 name data1 up")
    lab.fe1.start()
    eventually(lambda: "fe1 cannot run: data0 is neither" in nem("discover").stderr)
    lab.fe2.stop(signal.SIGKILL)
    eventually(lambda: lab.ce.status("fe2")["state"] == "lost")
    moved = ROUTER.replace('id = 1\ndata = "data0"', 'id = 1\ndata = "data1"')
    assert nem.apply(moved) == ["restart fe1: data data0 -> data1", "remove fe2"]
    assert lab.ce.forz("verify").returncode == 0


def test_an_order_reaches_an_element_that_has_restarted_since_it_was_found(blank):
    start_blank(blank)
    with blank.ce.machine.node.entered():
        channel = Channel("ctl0", blank.ce.element.key_file)
    with contextlib.closing(channel):
        known = {note.name: note for note in channel.survey(30, lambda found: len(found) == 3)}
        assert blank.ce.forz("restart").returncode == 0
        assert channel.order(known, {"ce1": Order(CHECK, Assignment(id=201))}, 30) == {}


def test_a_lab_can_boot_by_nem_and_an_element_with_flags_is_not_touched(build):
    tables = standard() | {"nem": True}
    tables["fe"]["fe3"] = {"id": 3, "ports": ["p1"], "flags": ["--id", "3", "--port", "p1"]}
    lab = build(tables, start=False)
    lab.fe3.start()
    del lab.lab.spec.elements["fe3"], lab.lab.elements["fe3"]
    lab.lab.start()
    eventually(lambda: lab.h1.pings("10.0.3.2") and lab.ce.status("fe3")["state"] == "in_sync")
    nem = Nem(lab)
    assert "NEM does not manage it" in nem("release", "fe3").stderr
    assert "fe2 cannot have the id 3" in nem.attempt(ROUTER + FE2.replace("id = 2", "id = 3")).stderr
    assert "Did you mean fe1?" in nem("release", "fe11", "--timeout", "4").stderr


def test_systemd_hears_of_readiness_reloads_and_stops(blank, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        blank.ce.start()
        assert systemd.recv(999).startswith(b"READY=1\nSTATUS=is blank")
        assert blank.ce.status()["name"] == "ce1"
        Nem(blank).apply("[ce.ce1]\nid = 201")
        assert systemd.recv(999) == b"READY=1\nSTATUS=running as id 201 of NE 1"
        assert blank.ce.forz("restart").returncode == 0
        assert blank.ce.stop() == 0
        assert [systemd.recv(999).split()[0] for _ in range(3)] == [b"RELOADING=1", b"READY=1", b"STOPPING=1"]
    stored = json.loads(Path(blank.ce.machine.node.home, "state/assignment.json").read_text())
    assert stored == {"version": 1, "id": 201, "settings": {"ne": "1"}, "ports": [], "declared": ""}


def test_apply_takes_no_port_that_the_default_route_needs_unless_the_file_means_it(blank):
    nem, machine = start_blank(blank), blank.fe1.machine
    for commands, text in (
        (["link set p2 up", "route add default via 192.0.2.1 dev p2 onlink"], "default route, so"),
        (["route del default", "link add mv0 link p2 up type macvlan",
          "-6 nexthop add id 7 dev mv0", "nexthop add id 8 group 7", "-6 route add default nhid 8 table 9"],
         "default route through mv0"),
    ):  # fmt: skip
        machine.ip(*commands)
        done = eventually(lambda: "p2" in (found := nem.attempt(ROUTER, "--dry-run")).stderr and found)
        assert (done.returncode, f"fe1: p2 carries this machine's {text}" in done.stderr) == (1, True), (
            done.stderr
        )
    machine.ip("link del mv0", "route add default via 192.0.2.1 dev p2 onlink")
    assert nem.attempt(ROUTER).returncode == 1 and set(nem.states().values()) == {"blank"}
    nem.apply(ROUTER + "allow_default_route = true")
    assert blank.ce.link("fe1-p2")


def test_on_a_terminal_apply_asks_before_it_removes_what_runs(blank):
    def on_a_terminal(answer, *flags):
        keyboard, terminal = os.openpty()
        words = [
            *FORZ,
            "apply",
            nem.file,
            *flags,
            "--control",
            "ctl0",
            "--key-file",
            blank.ce.element.key_file,
        ]
        process = blank.ce.machine.spawn(words, stdin=terminal, stdout=terminal, stderr=terminal)
        os.write(keyboard, answer)
        code, shown = process.wait(100), os.read(keyboard, 9999).decode()
        os.close(keyboard), os.close(terminal)
        return code, shown

    nem = start_blank(blank)
    nem.apply(ROUTER + FE2)
    nem.file.write_text(ROUTER.replace(', "p2"', ""))
    code, shown = on_a_terminal(b"\n")
    assert (code, "This takes fe1-p2, fe2 out of the running router" in shown) == (1, True)
    assert set(nem.states().values()) == {"running"} and blank.ce.link("fe1-p2")
    assert on_a_terminal(b"y\n")[0] == 0
    assert nem.states()["fe2"] == "blank" and not blank.ce.link("fe1-p2")
    nem.file.write_text("[ce.ce1]\nid = 201\ndata = 'data0'")
    assert on_a_terminal(b"", "--yes")[0] == 0


def test_a_password_is_on_no_wire_in_no_output_and_in_no_file_that_others_can_read(blank):
    nem, secret = start_blank(blank), "q7Zr2mXw9Kp4"
    with blank.ce.machine.socket(
        socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(3)
    ) as wire:
        wire.setsockopt(socket.SOL_SOCKET, 33, 2**25)  # SO_RCVBUFFORCE
        done = nem.attempt(ROUTER + f'[[bfd]]\npeer = "10.0.1.2"\nkey = "{secret}"\n')
        configure(blank, 1)
        eventually(lambda: "10.0.1.2" in blank.fe1.forz("bfd").stdout)
        frames = []
        with contextlib.suppress(BlockingIOError):
            while True:
                frames.append(wire.recv(2**16))
    assert len(frames) > 20 and not any(secret.encode() in each for each in frames)
    mistyped = nem.attempt(ROUTER + '[[bfd]]\npeer = "10.0.1.2"\nkey = 918273645\n').stderr
    assert "must be text in quotes" in mistyped and "918273645" not in mistyped
    said = [done.stdout, done.stderr, blank.ce.log, blank.fe1.log, nem("discover", "--json").stdout]
    said += [
        each.forz(command, "--json").stdout for each in (blank.ce, blank.fe1) for command in ("status", "bfd")
    ]
    assert not any(secret in each for each in said)
    stored = [path for each in blank.elements.values() for path in each.machine.node.home.glob("state/*")]
    assert any(secret in path.read_text() for path in stored)
    assert {path.stat().st_mode & 0o777 for path in stored} == {0o600}
