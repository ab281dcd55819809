"""forz doctor, top, lab graph and completion, and the systemd units."""

import json
import os
import pty
import re
import select
import subprocess
import sys
from pathlib import Path

import pytest

from nem.lab.commands import DEMO
from tests.lab.harness import FORZ, becomes, eventually, forz

ROOT = Path(__file__).parents[2]


def doctor(box, *flags, prefix=()):
    done = box.attempt([*prefix, *FORZ, "doctor", "--json", *flags])
    found = {each["check"]: each for each in json.loads(done.stdout)}
    assert all(each["remedy"] for each in found.values() if each["result"] in ("failed", "warning"))
    assert done.returncode == any(each["result"] == "failed" for each in found.values())
    return {name: each["detail"] for name, each in found.items() if each["result"] not in ("ok", "skipped")}


def test_doctor_finds_each_fault_of_the_network(lab):
    flags = ("--control", "ctl0", "--key-file", lab.fe1.element.key_file)
    switch = type(lab.h1)(lab, lab.lab.switches[""])
    assert doctor(lab.fe1.machine, *flags) == {}
    switch.ip("link set data0-2 mtu 1500")
    assert doctor(lab.fe1.machine, *flags)["path"] == "packets of 1550 bytes do not reach fe2"
    lab.fe1.machine.ip("link set data0 mtu 1500")
    chain = "chain c { type filter hook input priority 0; ip daddr 239.255.70.90 ip saddr 172.30.0.2 drop; }"
    lab.fe1.machine.run("nft -f -", f"table ip snooping {{\n{chain}\n}}\n")
    assert (
        doctor(lab.fe1.machine, *flags).items()
        >= {
            "hello": "none from fe2",
            "mtu": "data0 has 1500, and ports with MTU 1500 need 1550",
        }.items()
    )
    assert doctor(lab.h1, "--control", "eth0", *flags[2:], "--port-mtu", "1400") == {
        "multicast": "no other element answers on eth0"
    }


def test_doctor_names_the_port_that_a_firewall_has_closed(lab):
    def remedies():
        done = lab.fe1.machine.attempt([*FORZ, "doctor", "--json", *flags])
        return {
            each["check"]: each["remedy"] for each in json.loads(done.stdout) if each["result"] == "failed"
        }

    flags = ["--control", "ctl0", "--key-file", lab.fe1.element.key_file]
    lab.fe2.deafen("udp dport 4789")
    lab.ce.deafen("tcp dport 7203")
    eventually(
        lambda: "UDP 4789" in (found := remedies()).get("fabric", "") and "TCP 7203" in found["transport"]
    )


def test_doctor_finds_each_fault_of_the_machine(build):
    host = build({"name": f"t{os.getpid()}", "host": {"h1": {}}}).h1
    flags = ("--control", "lo", "--key-file", "/none")

    def faults(*prefix):
        found = doctor(host, *flags, prefix=prefix)
        assert "there is no key file /none" in found.pop("key")
        return found

    assert faults("setpriv", "--bounding-set=-net_raw,-sys_admin") == {"privileges": "no NET_RAW, SYS_ADMIN"}
    assert set(faults("env", "PATH=/none")) == {"ip", "nft", "unshare"}
    spoil = 'mount -t tmpfs none /dev/net && mount -o bind,ro /proc/sys /proc/sys && exec "$@"'
    assert set(faults("unshare", "--mount", "sh", "-c", spoil, "sh")) == {"sysctls", "tap"}


def test_top_shows_rates_and_runs_in_a_terminal(lab):
    def state_and_rates():
        rows = {line.split()[0]: line.split() for line in lab.ce.forz("top").stdout.split("\n") if line}
        return rows["fe2"][3:5], rows["fe1-p1"][3] != "0", rows["fe2-p1"][5] != "0"

    with lab.traffic():
        becomes(state_and_rates, (["in", "sync"], True, True))

    near, far = pty.openpty()
    command = [*FORZ, "top", "--interval", "0.2", "--socket", lab.ce.client.path]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "LINES": "30"}
    with subprocess.Popen(command, stdin=far, stdout=far, stderr=far, env=environment) as top:
        seen = bytearray()

        def shows(text):
            while select.select([near], [], [], 0)[0]:
                seen.extend(os.read(near, 2**16))
            return re.search(text, seen)

        try:
            eventually(lambda: shows(rb"fe2-p2 +up +yes"))
            lab.fe2.stop()
            eventually(lambda: shows(rb"fe2 +2 +FE +left"))
            os.write(near, b"q")
            eventually(lambda: shows(rb"\x1b\[\?1049l") and top.poll() is not None)
        finally:
            top.kill()
    os.close(near)
    os.close(far)
    assert top.returncode == 0


def test_graph_draws_a_file_and_a_running_lab(build, tmp_path):
    assert forz("lab", "graph", DEMO).stdout == (
        "router\n"
        "|-- ce1 (CE, FRR)\n"
        "|-- fe1 (FE)\n"
        "|   `-- p1 10.0.1.1/24 ===== h1 (host) eth0 10.0.1.2/24\n"
        "`-- fe2 (FE)\n"
        "    `-- p1 10.0.2.1/24 ===== peer (host, BIRD) eth0 10.0.2.2/24\n"
    )
    name = build(start=False).lab.spec.name
    assert forz("lab", "graph", "--lab", name, "--out", tmp_path / "lab.svg").returncode == 0
    assert "h4 (host)" in (tmp_path / "lab.svg").read_text()
    assert forz("lab", "graph", "--lab", name, "--format", "mermaid").stdout.count("---|") == 4
    assert "Did you mean png?" in forz("lab", "graph", DEMO, "--format", "pgn").stderr


@pytest.mark.parametrize(("words", "offered"), [("forz ap", "apply"), ("forz apply f --dr", "--dry-run")])
def test_bash_completes(words, offered):
    script = (
        f"{forz('completion', 'bash').stdout}\nCOMP_WORDS=({words}); COMP_CWORD={words.count(' ')}\n"
        '_forz_completion forz; echo "${COMPREPLY[@]}"'
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, env=environment)
    assert done.stdout.split() == [offered]


@pytest.mark.parametrize("role", ["ce", "fe"])
def test_the_systemd_units_are_valid(tmp_path, role):
    text = (ROOT / f"systemd/forz-{role}@.service").read_text()
    unit = tmp_path / f"forz-{role}@one.service"
    unit.write_text(text.replace("/usr/local/bin", str(Path(sys.executable).parent)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.split("\n") if "forz" in line]) == (0, [])
