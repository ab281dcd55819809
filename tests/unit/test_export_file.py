"""An exported router file gives the very assignments that it was made from."""

import tomllib

import pytest
import tomli_w

from forz.errors import ForzError
from forz.protocol.keys import Keyring
from nem.files import router, sealing, writer
from nem.files.tomlfile import Section
from nem.lab import spec
from nem.lab.commands import DEMO
from tests.upgrade import network

KEYS = Keyring([bytes(32)])
EVERYTHING = """
ne = 7
fabric = "encrypted"
allow_plaintext = true
hello_interval = 0.25
peers = ["10.1.1.1", "fe1.example.net"]
lldp = true
latency = { feed = "te", damping = 2.5 }
[ce.b]
id = 9
data = "1000"
norm_rate = "1.5G"
services = ["bgp", "ospf"]
hold_share = 0.5
[ce."a.1"]
id = 8
data = "172.31.0.0/24"
[fe.fe1]
id = 1
ports = ["p2", "p1", 'q"x']
backend = "ixp"
device_capacity = 4194304
[bgp]
local_as = 4200000000
[[bgp.peer]]
address = "10.0.1.2"
local_address = "10.0.1.1"
remote_as = 1
password = "a \\"long\\" sécret"
families = "ipv4"
[[bfd]]
peer = "10.0.1.2"
local = "10.0.1.1"
bundle = ["fe1-p1", "fe1-p2"]
interval_ms = 3.3
receive_ms = 7.001
[[bfd]]
peer = "10.0.2.2"
local = "10.0.2.1"
bundle = "bond0"
key = "hush"
key_id = 0
[[bfd]]
peer = "fe80::2"
device = "v10"
echo_ms = 12.5
echo_receive_ms = 0
control = false
[[bfd]]
peer = "10.9.0.2"
multihop = true
least_ttl = 200
"""


def exported(members):
    elements = {name: (each.role, each.assignment) for name, each in members.items()}
    return tomli_w.dumps(writer.tables(elements, lambda secret: sealing.seal(secret, KEYS)))


def read(text, keys=KEYS):
    top = Section(tomllib.loads(text), "export")
    sealing.unseal(top, lambda: keys)
    return router.read(top)


def routers():
    yield from (read(EVERYTHING), read(network.router_file(2, "udp")))
    for file in DEMO.parent.glob("*.toml"):
        lab = spec.parse(Section.read(file, "lab file"))
        yield from {each.router: lab.router_of(name) for name, each in lab.elements.items()}.values()


@pytest.mark.parametrize("members", list(routers()))
def test_it_reads_back_the_same(members):
    again = read(exported(members))
    assert {n: each.assignment for n, each in again.items()} == {
        n: each.assignment for n, each in members.items()
    }


def test_passwords_are_sealed_and_open_with_any_key_of_the_file():
    text = exported(read(EVERYTHING))
    assert "hush" not in text and "cret" not in text and text == exported(read(EVERYTHING))
    assert "hush" in read(text, Keyring([b"\1" * 32, bytes(32)]))["b"].declared
    with pytest.raises(ForzError, match=r"bfd 3\.key: it is damaged, or was sealed with another key"):
        read(text, Keyring([b"\1" * 32]))
