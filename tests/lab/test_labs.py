"""The shipped labs, and the commands that break and save a lab."""

import contextlib
import json
import re

import pytest

from forz.errors import ForzError
from nem.files.tomlfile import Section
from nem.lab import spec
from nem.lab.commands import DEMO
from tests.lab.harness import becomes, eventually, forz, unique_name


class Up:
    def __init__(self, name):
        self.name = name

    def attempt(self, command, *words):
        return forz("lab", command, "--lab", self.name, *words)

    def __call__(self, command, *words):
        done = self.attempt(command, *words)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def ping(self, node, target):
        return self.attempt("exec", node, "ping", "-c1", "-W1", target).stdout

    def ask(self, *words, element=""):
        return json.loads(forz(*words, "--json", "--lab", self.name + f":{element}" * bool(element)).stdout)


@contextlib.contextmanager
def up(file, name):
    try:
        done = forz("lab", "up", file)
        assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
        yield Up(name)
    finally:
        forz("lab", "down", "--lab", name)


def shipped(example, folder, edit=("", "")):
    name, file = unique_name(), folder / "lab.toml"
    text = DEMO.with_name(f"{example}.toml").read_text().replace(*edit)
    file.write_text(text.replace(f'name = "{example}"', f'name = "{name}"\ndead_interval = 20'))
    return up(file, name)


def test_the_isp_edge_fails_over_when_a_cable_is_pulled_or_an_upstream_dies(tmp_path):
    with shipped("isp-edge", tmp_path) as lab:

        def leaves_by(port):
            becomes(lambda: lab.ask("routes", "198.51.100.9")[0]["nexthops"][0]["dev"], port, 90)
            return eventually(lambda: "1 received" in lab.ping("customer", "198.51.100.9"))

        assert leaves_by("fe2-p1")
        lab("link", "main", "fe2", "down")
        assert leaves_by("fe3-p1") and lab("exec", "main", "cat", "/sys/class/net/eth0/carrier") == "0\n"
        lab("link", "fe2:p1", "main", "up")
        assert leaves_by("fe2-p1")
        lab("kill", "main")
        assert leaves_by("fe3-p1")
        lab("start", "main")
        assert leaves_by("fe2-p1")


def test_traffic_leaves_a_path_whose_delay_has_risen(tmp_path):
    with shipped("latency", tmp_path) as lab:
        eventually(lambda: "ttl=63" in lab.ping("h1", "10.9.9.9"), 90)
        lab("link", "fe2", "west", "--delay", "20")
        becomes(lambda: lab.ask("routes", "10.9.9.9")[0]["nexthops"][0]["dev"], "fe1-p2", 90)
        shown = json.loads(lab("exec", "ce1", "vtysh", "-c", "show ip ospf interface json"))["interfaces"]
        assert shown["fe2-p1"]["cost"] > 150 and "1 received" in eventually(
            lambda: lab.ping("h1", "10.9.9.9")
        )
        lab("link", "fe2", "west", "--delay", "0")
        becomes(lambda: lab.ask("routes", "10.9.9.9")[0]["nexthops"][0]["dev"], "fe2-p1", 90)


def test_a_links_latency_becomes_its_te_delay(tmp_path):
    def microseconds():
        shown = lab("exec", "ce1", "vtysh", "-c", "show interface fe2-p1")
        return sum(map(int, re.findall(r"Link Delay Average: (\d+)", shown)))

    with shipped("latency", tmp_path, ('feed = "cost"', 'feed = "te"')) as lab:
        eventually(microseconds, 90)
        lab("link", "fe2", "west", "--delay", "20")
        eventually(lambda: 15_000 < microseconds() < 1_000_000, 90)
        assert "ip ospf cost" not in lab("exec", "ce1", "vtysh", "-c", "show running-config")


def test_the_ospf_ring_goes_round_a_stopped_fe_and_is_saved_as_it_runs(tmp_path):
    with shipped("ospf-ring", tmp_path) as lab:
        eventually(lambda: "ttl=63" in lab.ping("h1", "10.9.9.9"), 90)
        lab("stop", "fe2")
        (row,) = (
            each for each in json.loads(forz("lab", "list", "--json").stdout) if each["name"] == lab.name
        )
        assert (row["state"], row["stopped"]) == ("up", ["fe2"])
        eventually(lambda: "ttl=62" in lab.ping("h1", "10.9.9.9"), 90)
        lab("restart", "fe2")
        assert lab.ask("status", element="fe2")["name"] == "fe2"
        lab("exec", "east", "vtysh", "-c", "configure", "-c", "interface eth1", "-c", "ip ospf cost 77")
        assert "--out" in lab.attempt("save").stderr
        lab("save", "--out", tmp_path / "saved")
        assert "nothing is overwritten" in lab.attempt("save", "--out", tmp_path / "saved").stderr
    with up(tmp_path / "saved/lab.toml", lab.name) as lab:
        assert "cost 77" in lab("exec", "east", "vtysh", "-c", "show running-config")
        lab("exec", "east", "vtysh", "-c", "configure", "-c", "interface eth1", "-c", "ip ospf cost 88")
        lab("save")
    assert "cost 88" in (tmp_path / "saved/east.frr.conf").read_text()
    assert "cost 77" in (tmp_path / "saved/east.frr.conf.bak").read_text()


def test_the_nat_gateway_translates_over_links_that_can_be_made_bad(tmp_path):
    with shipped("nat-gateway", tmp_path) as lab:
        eventually(lambda: "1 received" in lab.ping("inside", "198.51.100.9"))
        assert {port["path"] for port in lab.ask("ports")} == {"ce"}
        assert lab("exec", "inside", "ls", "/sys/class/net").split().count("eth0") == 1
        for ends in (("outside", "fe2"), ("data", "ce1")):
            lab("link", *ends, "--loss", "100%")
            assert "0 received" in lab.ping("inside", "198.51.100.9")
            lab("link", *ends, "--loss", "0")
            eventually(lambda: "1 received" in lab.ping("inside", "198.51.100.9"))
        lab("link", "outside", "fe2", "--rate", "100k")
        said = lab("exec", "inside", "ping", "-q", "-c8", "-l8", "-w60", "-s1200", "198.51.100.9")
        assert float(re.search(r"/([\d.]+)/[\d.]+ ms", said)[1]) > 400, "10 kB passed 100 kbit/s too fast"
        for words, why in (
            (
                ("inside", "outside", "down"),
                "no link between inside and outside. Name both ends of one: inside:eth0 fe1:p1",
            ),
            (("insid", "fe1", "down"), "no node insid"),
            (("inside", "fe1", "--loss", "nan"), "from 0 to 100"),
            (("inside", "fe1"), "give down, up"),
        ):
            assert why in lab.attempt("link", *words).stderr


def read(tmp_path, text):
    (tmp_path / "lab.toml").write_text(f'[host.a]\n{text}\n[host.b]\n[[link]]\nends = ["a:eth0", "b:eth0"]\n')
    return spec.parse(Section.read(tmp_path / "lab.toml", "lab file"))


def test_likely_mistakes_draw_a_warning(tmp_path):
    (tmp_path / "a.conf").write_bytes("interface eth0\r\ninterface eht0\r\n".encode("utf-16"))
    lab = read(tmp_path, 'frr_file = "a.conf"\naddresses = { eth0 = "10.0.0.1", lo = "10.9.9.9" }')
    assert [each.partition("host.a.")[2][:45] for each in lab.warnings] == [
        "frr: there is no interface eht0. Did you mean",
        "addresses.eth0: 10.0.0.1 has no length, so it",
    ]


@pytest.mark.parametrize(
    ("text", "why"), [('bird_file = "none"', "bird_file: .*none"), ('frr = "x"\nfrr_file = "x"', "not both")]
)
def test_a_wrong_file_is_named(tmp_path, text, why):
    with pytest.raises(ForzError, match=why):
        read(tmp_path, text)
