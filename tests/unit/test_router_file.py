"""The file that `forz apply` reads."""

import pytest

from ce import main as ce_main
from fe import main as fe_main
from forz.errors import ForzError
from forz.protocol.management import ASSIGNABLE, Assignment
from forz.runtime.daemon import ASSIGNMENT
from nem.files import router
from nem.files.tomlfile import Section
from nem.lab import spec
from tests.unit.test_files import ENCODINGS

FILE = """
ne = 7
transport = " ZMQ "
hello_interval = 0.5
dead_interval = 2
data = "data0"
data_mtu = 9000
fabric = "Encrypted"
peers = ["172.30.0.201 ", "ce2.example.net"]

[ce.ce1]
id = 0xC9
control_address = "172.30.0.201/24 "
data_address = "172.31.0.201/255.255.255.0"
log_level = "Debug"
norm_rate = "1 Gbit/s"
norm_parity = 4
compare_interval = 20
hold_quiet = 5
hold_share = 0.5
hold_limit = 60
services = ["BGP", "ospf"]

[fe.fe1]
id = 1
ports = [" p1", "p2"]
backend = "kernel"
upgrade_grace = 30
"""
SMALL = '[ce.ce1]\nid = 9\n[fe.fe1]\nid = 1\nports = ["p1"]\n'


def read(text):
    return router.read(Section.parse(text, "router.toml"))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_router_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "router.toml").write_bytes(FILE.replace("\n", " \r\n").encode(encoding))
    members = router.read(Section.read(tmp_path / "router.toml", "router file"))
    shared = {"ne": "7", "hello-interval": "0.5", "dead-interval": "2", "data": "data0", "data-mtu": "9000"}
    own = {"backend": "kernel", "upgrade-grace": "30"}
    shared |= {"fabric": "encrypted", "peers": "172.30.0.201 ce2.example.net"}
    assert members["fe1"].assignment == Assignment(1, shared | own, ["p1", "p2"])
    assert members["ce1"].id == 201


def test_the_daemons_take_every_setting_and_so_does_a_lab(monkeypatch):
    members = read(FILE)
    assert members["ce1"].settings.keys() == set(ASSIGNABLE["ce"])
    monkeypatch.setattr("sys.argv", ["forz-ce", "--name", "n", "--control", "c", "--log-level", "error"])
    options, settings = ce_main.program().read(members["ce1"].assignment)
    assert (options.log_level, options.data_address, options.ne) == ("debug", "172.31.0.201/24", 7)
    assert (options.peers, options.fabric) == (["172.30.0.201", "ce2.example.net"], "encrypted")
    assert (settings.transport, settings.tuning.norm_rate, settings.policy.hold.share) == ("zmq", 1e9, 0.5)
    assert fe_main.program().read(members["fe1"].assignment)[1].ports == ["p1", "p2"]
    with pytest.raises(ForzError, match="has no setting key-file"):
        fe_main.program().read(Assignment(1, {"key-file": "/etc/shadow"}))
    lab = spec.parse(Section.parse(FILE, "lab.toml"))
    assert [each.assignment for each in lab.elements.values()] == [
        each.assignment for each in members.values()
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL + "prots = []", "fe.fe1.prots: unknown key. Did you mean ports?"),
        ("hello-interval = 1\n" + SMALL, "hello-interval: unknown key. Did you mean hello_interval?"),
        (SMALL + 'transport = "tcp"', "fe.fe1.transport: unknown key"),
        (SMALL + 'backend = "kernal"', "fe.fe1.backend: there is no backend 'kernal'. Did you mean kernel?"),
        (SMALL + 'log_level = "warn"', "Did you mean warning?"),
        (
            SMALL + 'hello_interval = "1s"',
            "fe.fe1.hello_interval: must be a number from 0.05 to 600, not '1s'",
        ),
        (SMALL + "hello_interval = nan", "must be a number"),
        (SMALL + "hello_interval = true", "must be a number"),
        (SMALL + "hello_interval = 2\ndead_interval = 3", "at least twice hello_interval"),
        (SMALL + 'data = "p1"', "p1 is the data network"),
        (SMALL + 'data = "fd00::/64"', "is not an IPv4 subnet"),
        (SMALL + 'data_address = "172.31.0.1"', "such as 172.30.0.1/24"),
        (SMALL + 'data_address = "172.31.0.0/24"', "is not a host's IPv4 address"),
        (SMALL.replace("\nid", '\ndata_address = "10.0.0.1/8"\nid'), "fe1 and ce1 both have the address"),
        (
            SMALL.replace("id = 9", 'id = 9\ndata_address = "10.0.0.1/24"') + 'data_address = "10.0.1.1/24"',
            "10.0.1.1/24 is not in 10.0.0.0/24, where ce1 is",
        ),
        (SMALL.replace('"p1"', '"p1, p2"'), "'p1, p2' cannot name an interface"),
        (SMALL.replace('["p1"]', "[]"), "fe.fe1.ports: an FE has 1 to 1023 ports"),
        (SMALL.replace("fe.fe1", "fe.ce1"), "already has a CE named ce1"),
        (SMALL.replace("fe.fe1", "FE.fe1"), "FE: unknown key. Did you mean fe?"),
        (SMALL.replace("fe.fe1", "fe"), "fe.id: must be a table"),
    ],
)
def test_a_wrong_router_file_gets_its_place_and_a_remedy(text, message):
    with pytest.raises(ForzError) as caught:
        read(text)
    assert str(caught.value).startswith("router.toml: ")
    assert message in str(caught.value)


def test_an_assignment_of_format_1_opens(tmp_path):
    (tmp_path / "assignment.json").write_text(
        '{"version": 1, "id": 1, "settings": {"ne": "1"}, "ports": ["p1"]}'
    )
    assert ASSIGNMENT.load(tmp_path) == Assignment(1, {"ne": "1"}, ["p1"])
