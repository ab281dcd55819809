"""wireshark/forz.lua, as tshark runs it."""

import collections
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from forz.plugins import TRANSPORTS
from forz.protocol.envelope import Type
from tests.lab import bulk
from tests.lab.harness import eventually
from tests.unit import samples

ROOT = Path(__file__).parents[2]
NOBODY = 65534
GOLDEN = [bytes.fromhex(each) for each in json.loads((ROOT / "tests/unit/golden.json").read_text()).values()]


def dissect(capture, *fields, key_file=None):
    """For each frame, all the values of each field. A newer tshark runs no Lua for root."""
    names = [word for field in (*fields, "_ws.lua.error") for word in ("-e", field)]
    names += ["-o", "forz.key_file:key"] * bool(key_file)
    with tempfile.TemporaryDirectory() as home:
        Path(home, "key").write_text(key_file.read_text() if key_file else "")
        for source, name in ((ROOT / "wireshark/forz.lua", "forz.lua"), (capture, "capture")):
            Path(shutil.copy(source, f"{home}/{name}")).chmod(0o644)
        Path(home).chmod(0o755)
        done = subprocess.run(
            ["tshark", "-n", "-X", "lua_script:forz.lua", "-r", "capture", "-T", "json", *names],
            capture_output=True, text=True, errors="replace",
            cwd=home, env={"HOME": home, "PATH": os.defpath}, user=NOBODY, group=NOBODY,
        )  # fmt: skip
    assert "Lua" not in done.stderr
    rows = [collections.defaultdict(list, each["_source"]["layers"]) for each in json.loads(done.stdout)]
    assert not any(row["_ws.lua.error"] for row in rows)
    return rows


def datagrams(path, payloads, port=7200):
    below = Ether(src="00:00:5e:00:53:01", dst="00:00:5e:00:53:02") / IP(src="192.0.2.1", dst="192.0.2.2")
    wrpcap(str(path), [below / UDP(sport=port, dport=port) / each for each in payloads])
    return path


def test_every_kind_of_message_is_named_and_decoded(tmp_path):
    bare = [GOLDEN[0][:1] + bytes([kind]) + bytes(42) for kind in Type]
    rows = dissect(datagrams(tmp_path / "a", bare), "_ws.col.Info")
    names = [(row["_ws.col.Info"] or row["_ws.col.info"])[0].split()[-1] for row in rows]
    assert names == [kind.name for kind in Type]
    rows = dissect(datagrams(tmp_path / "b", GOLDEN), "forz.type", "forz.tag", "forz.item", "forz.malformed")
    assert [row["forz.tag"] for row in rows] == [[each[-16:].hex()] for each in GOLDEN]
    assert not any(row["forz.malformed"] for row in rows)
    assert "profile.role=fe" in [item for row in rows for item in row["forz.item"]]


def test_with_the_key_encrypted_messages_read_as_plain_ones_do(tmp_path):
    key_file, fields = tmp_path / "key", ("forz.item", "forz.port", "forz.log.sequence", "forz.encrypted")
    key_file.write_text(f"{'ab' * 32}\r\n\n {samples.KEYS.signing.hex().upper()}  # the old one\r\n")
    sealed = [each for each in samples.sealed(plain=False).values() if each[0] == 2 and len(each) > 44]
    plain = [each for each in GOLDEN if each[1] != Type.HELLO and len(each) > 44]
    capture = datagrams(tmp_path / "a", sealed)
    assert dissect(capture, *fields, key_file=key_file) == dissect(datagrams(tmp_path / "b", plain), *fields)
    assert [row["forz.encrypted"] for row in dissect(capture, *fields)] == [
        [each[28:-16].hex()] for each in sealed
    ]


@pytest.mark.parametrize("port", [7200, 7207, 7208])
def test_damaged_messages_raise_no_error_in_lua(tmp_path, port):
    draw = random.Random(port)
    cut = [each[: draw.randrange(1, len(each))] for each in GOLDEN * 10]
    filled = [each[:28] + draw.randbytes(draw.randrange(17, 99)) for each in GOLDEN * 10]
    rows = dissect(datagrams(tmp_path / "a", cut + filled, port), "forz.malformed", "forz.part")
    assert sum(bool(row["forz.malformed"] or row["forz.part"]) for row in rows) > len(GOLDEN) * 10


@pytest.mark.parametrize("transport", TRANSPORTS.own)
def test_a_routers_log_is_read_whole_on_each_transport(build, tmp_path, transport):
    lab, capture = build(transport=transport, start=False), tmp_path / "capture"
    with capture.open("wb") as file:
        command = "dumpcap -q -B 32 -i ctl0 -i data0 -w -"
        dumpcap = lab.fe1.machine.spawn(command, stdout=file, stderr=subprocess.DEVNULL)
    eventually(lambda: capture.stat().st_size)
    lab.lab.start()
    bulk.write(lab.ce, bulk.prefixes(20_000))
    lab.settle(60)
    lab.ce.ip("route add 198.51.100.0/24 via 10.0.3.2")
    eventually(lambda: lab.h1.pings("10.0.1.1"))
    fields = "forz.log.sequence", "forz.log.routes", "forz.item", "forz.port", "icmp.type"

    def seen():
        more = "netlink-route.rt_dst_len", "forz.malformed", "udp.dstport", "forz.version", "forz.type"
        # dumpcap writes each interface's packets in its own time, so all that must be there is awaited.
        rows = dissect(capture, *fields, *more, key_file=lab.ce.element.key_file)
        entries = [row for row in rows if row["forz.log.sequence"]]
        assert max(int(count) for row in entries for count in row["forz.log.routes"]) > 20_000
        assert any(row["forz.port"] and "8" in row["icmp.type"] for row in rows)
        numbers = {int(number) for row in entries for number in row["forz.log.sequence"]}
        assert numbers >= set(range(min(numbers - {0}), max(numbers)))
        assert any("24" in row["netlink-route.rt_dst_len"] for row in entries)
        return rows, entries

    rows, entries = eventually(seen)
    dumpcap.terminate()
    assert not any(row["forz.malformed"] for row in rows)
    kinds = {pair for row in rows for pair in zip(row["forz.version"], row["forz.type"], strict=True)}
    assert {int(kind, 16) for version, kind in kinds if version == "1"} == {Type.HELLO}
    assert any(f"profile.transport={transport}" in row["forz.item"] for row in rows)
    carried = {port for row in entries for port in row["udp.dstport"]}
    assert carried == {"udp": {"7207"}, "norm": {"7208"}}.get(transport, set())


def test_the_scapy_layer_says_what_to_install():
    code = "import sys; sys.modules['scapy'] = None; import forz.dissector"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("forz.dissector needs scapy. Install it with: pip install scapy\n")
