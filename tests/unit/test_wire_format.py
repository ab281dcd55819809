"""golden.json pins the wire format. A change to it breaks every other implementation."""

import hashlib
import hmac
import json
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from scapy.layers.inet import IP, TCP, UDP

from forz import dissector
from forz.dissector import Forz, ForzBody, ForzData, ForzLog, ForzStream
from forz.errors import Cause, Rejected
from forz.protocol.envelope import Envelope, Type
from forz.protocol.keys import Keyring
from tests.unit import samples

GOLDEN = {
    name: bytes.fromhex(text)
    for name, text in json.loads(Path(__file__).with_name("golden.json").read_text()).items()
}
RECEIVER = Envelope(1, 201, 5, samples.KEYS)


def test_every_type_has_golden_bytes_and_still_makes_them():
    assert samples.sealed() == GOLDEN
    assert {message[1] for message in GOLDEN.values()} == set(Type)


def test_the_specifications_example_follows_from_its_rules():
    key = bytes(range(32))
    key_id = hmac.new(key, b"forz key id", hashlib.sha256).digest()[:4]
    signed = (
        bytes.fromhex("01 02 0001 0001 ffff") + key_id + bytes.fromhex("1122334455667788 0000000000000001")
    )
    signed += b"\x81\xa5grace\xcb" + bytes(8)
    assert GOLDEN["bye"] == signed + hmac.new(key, signed, hashlib.sha256).digest()[:16]
    document = Path(__file__).parents[2].joinpath("docs/protocol.md").read_text()
    assert key_id.hex() in document
    assert GOLDEN["bye"][-16:].hex() in document


def test_the_specifications_encrypted_example_follows_from_its_rules():
    header = b"\x02" + GOLDEN["bye"][1:28]
    key = hmac.digest(bytes(range(32)), b"forz message" + header[2:6] + header[12:20] + b"\1", "sha256")
    body = ChaCha20Poly1305(key).encrypt(bytes(4) + header[20:], GOLDEN["bye"][28:-16], header)
    assert samples.sealed(plain=False)["bye"] == header + body
    assert body[-16:].hex() in Path(__file__).parents[2].joinpath("docs/protocol.md").read_text()


def test_all_but_hello_is_encrypted_and_opens_the_same():
    for name, data in samples.sealed(plain=False).items():
        assert RECEIVER.open(data) == RECEIVER.open(GOLDEN[name])
        assert (data == GOLDEN[name]) == (data[1] == Type.HELLO)
        assert len(data) < 50 or data[1] == Type.HELLO or data[28:34] != GOLDEN[name][28:34]


def test_scapy_decrypts_once_it_has_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(dissector, "_keys", {})
    sealed = samples.sealed(plain=False)
    assert ForzData not in Forz(sealed["data"]) and bytes(Forz(sealed["data"])) == sealed["data"]
    (tmp_path / "key").write_text(f"{'ab' * 32}\n{samples.KEYS.signing.hex()}\n")
    dissector.use_key_file(tmp_path / "key")
    assert Forz(sealed["data"])[ForzData].frames[0].frame.src == "00:00:5e:00:53:01"
    assert Forz(sealed["order"])[ForzBody].decoded()["action"] == "assign"
    assert ForzBody not in Forz(sealed["order"][:-1] + b"?")
    assert [bytes(Forz(each)) for each in sealed.values()] == list(sealed.values())


@pytest.mark.parametrize("plain", [True, False])
def test_a_change_to_any_bit_is_caught(plain):
    whole = samples.sealed(plain=plain)["bye"]
    for position in range(8 * len(whole)):
        altered = bytearray(whole)
        altered[position // 8] ^= 1 << position % 8
        with pytest.raises(Rejected):
            RECEIVER.open(bytes(altered))


@pytest.mark.parametrize(
    ("receiver", "data", "cause"),
    [
        (Envelope(2, 201, 5, samples.KEYS), GOLDEN["bye"], Cause.WRONG_NE),
        (Envelope(1, 201, 5, Keyring([bytes(32)])), GOLDEN["bye"], Cause.WRONG_KEY),
        (RECEIVER, b"\x03" + GOLDEN["bye"][1:], Cause.VERSION),
        (RECEIVER, b"\x02" + GOLDEN["bye"][1:], Cause.ALTERED),
        (RECEIVER, b"\x01" + samples.sealed(plain=False)["bye"][1:], Cause.ALTERED),
        (RECEIVER, GOLDEN["bye"][:-1], Cause.ALTERED),
        (RECEIVER, GOLDEN["bye"][:43], Cause.MALFORMED),
    ],
)
def test_a_rejection_names_its_cause(receiver, data, cause):
    with pytest.raises(Rejected) as caught:
        receiver.open(data)
    assert caught.value.cause == cause


def test_any_key_of_the_ring_verifies():
    assert Envelope(1, 201, 5, Keyring([bytes(32), bytes(range(32))])).open(GOLDEN["bye"]).type == Type.BYE


@pytest.mark.parametrize("name", GOLDEN)
def test_scapy_dissects_each_message_and_rebuilds_it(name):
    packet = IP(bytes(IP(src="192.0.2.1", dst="192.0.2.2") / UDP(sport=40000, dport=7200) / GOLDEN[name]))
    assert (packet[Forz].source, packet[Forz].run, packet[Forz].tag) == (1, samples.RUN, GOLDEN[name][-16:])
    assert Type(GOLDEN[name][1]).name in packet.show(dump=True)
    packet[Forz].clear_cache()
    assert bytes(packet[Forz]) == GOLDEN[name]


def test_scapy_shows_what_messages_hold():
    assert Forz(GOLDEN["hello"])[ForzBody].decoded()["profile"]["name"] == "fe1"
    assert Forz(GOLDEN["data"])[ForzData].frames[0].frame.src == "00:00:5e:00:53:01"
    stream = b"".join(len(GOLDEN[name]).to_bytes(4) + GOLDEN[name] for name in ("changes", "end"))
    first = TCP(bytes(TCP(sport=7203, chksum=0) / stream))[ForzStream]
    assert first.message[ForzLog].decoded() == [
        f"new route 198.51.100.0/24 via 10.0.1.2 dev if{samples.PORT}"
    ]
    assert first.payload.message[ForzLog].decoded()["number"] == 1
