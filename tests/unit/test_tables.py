"""Routing tables as people save them."""

import bz2
import gzip
import json
import random
import struct
from collections import Counter

import pytest

from forz.errors import ForzError
from forz.text import parse_rate
from nem.bench import reader, table

WANTED = ["192.0.2.0/24", "198.51.100.128/25", "2001:db8::/32"]
LISTS = {
    "plain": "192.0.2.0/24\n198.51.100.128/25\n2001:db8::/32",
    "with origins": "; a comment\n192.0.2.0/24\t64500\n198.51.100.128/25\t64501\n\n2001:DB8::/32\t64502\n",
    "untidy": (" 192.0.2.0/24 # ours\r\n192.0.2.0/24\r\n198.51.100.128 / 25\r\n2001:db8:0::/32\xa0\r\n"),
    "csv": 'Routes\n"prefix","as"\n"192.0.2.0/24",1\n"198.51.100.128/25",2\n,\n"2001:db8::/32",3\n',
    "prefix second": "as;prefix\nAS1;192.0.2.0/24\nAS2;198.51.100.128/25\nAS3;2001:db8::/32\n",
    "length as a column": "192.0.2.0\t24\t1\n198.51.100.128\t25\t2\n2001:db8::\t32\t3\n",
    "masks": "192.0.2.0/255.255.255.0\n198.51.100.128 255.255.255.128\n2001:db8::/32\n",
    "bgpdump": "".join(f"TABLE_DUMP2|1|B|203.0.113.1|64500|{each}|64500 1|IGP\n" for each in WANTED),
    "ip route": (
        "blackhole 192.0.2.0/24 proto bird\n198.51.100.128/25 \n\tnexthop via 10.0.0.2 dev eth0\n"
        "local 10.0.0.1 dev eth0 table local\n2001:db8::/32 via fe80::1 dev eth0 metric 20 pref medium\n"
    ),
    "ip -color route": "".join(f"\x1b[35m{each} \x1b[0mdev \x1b[36meth0\x1b[0m\n" for each in WANTED),
    "a peer first": "peer,prefix\n" + "".join(f"203.0.113.1,{each}\n" for each in WANTED),
    "a peer first, with no heading": "".join(f"203.0.113.1 2026/03/01 {each}\n" for each in WANTED),
    "any order": (
        "Mask Len;Next hop;Note;Network\n24;10.0.0.1;;192.0.2.0\n"
        '25;10.0.0.1;"a;b";198.51.100.128\n32;;;2001:db8::\n'
    ),
    "lengths from pandas": "network,len\n192.0.2.0,24.0\n198.51.100.128,25.0\n2001:db8::,32.0\n",
    "two prefixes": "covering,prefix\n" + "".join(f"0.0.0.0/0,{each}\n" for each in WANTED),
    "frr": (
        "r1# show ip route\nCodes: K - kernel route, C - connected,\n       O - OSPF, B - BGP,\n\n"
        "B>* 192.0.2.0/24 [20/0] via 10.0.0.1, eth0, weight 1, 00:01:02\n"
        "  *      via 10.0.0.2, eth1, weight 1\n"
        "O   198.51.100.128/25 [110/10] is directly connected, eth0, weight 1, 00:00:09\n"
        "C>* 198.51.100.128/25 is directly connected, eth0, 00:00:09\n"
        "S>* 2001:db8::/32 [1/0] unreachable (blackhole)\n"
    ),
    "frr json": '{\n"192.0.2.0/24": [{}], "198.51.100.128/25": [], "2001:db8::/32": []}',
    "json under a comment": "# saved\n"
    + json.dumps([{"dst": each, "gateway": "10.0.0.1"} for each in WANTED], indent=1),
    "bgp": (
        "BGP table version is 3, local router ID is 10.0.0.9, vrf id 0\n"
        "Status codes:  s suppressed, * valid\n"
        "\n"
        "   Network          Next Hop            Metric LocPrf Weight Path\n"
        "*> 192.0.2.0        10.0.0.1                 0             0 64500 i\n"
        "*                   10.0.0.2                 0             0 64501 i\n"
        "*>i198.51.100.128/25\n                    10.0.0.1                 0    100      0 i\n"
        "*> 2001:db8::/32    fe80::1                  0             0 64500 i\n"
        "\n"
        "Displayed  3 routes and 4 total paths\n"
    ),
    "bird": (
        "BIRD 2.0.12 ready.\nTable master4:\n192.0.2.0/24  unicast [up1 10:01:02.003] * (100) [AS64500i]\n"
        "\tvia 10.0.0.1 on eth0\n              unicast [up2 10:01:02.003] (100)\n\tBGP.next_hop: 10.0.0.2\n"
        "198.51.100.128/25 blackhole [static1 2026-03-01] * (200)\n"
        "\n"
        "Table master6:\n"
        "2001:db8::/32 unreachable [s 10:01] * (200)\n"
    ),
    "cisco": (
        "Codes: L - local, C - connected, S - static\n"
        "\n"
        "Gateway of last resort is 10.0.0.1 to network 0.0.0.0\n"
        "\n"
        "O E2  192.0.2.0 [110/20] via 10.0.0.1, 00:00:09, Ethernet0\n"
        "                [110/20] via 10.0.0.2, Ethernet1\n"
        "      198.51.100.0/25 is subnetted, 1 subnets\n"
        " --More-- \b\b\b   \b\b\bD EX     198.51.100.128\n"
        "           [170/9] via 10.0.0.1\n"
        "OE2 2001:DB8::/32 [110/20]\n     via FE80::1, Ethernet0\n"
    ),
    "json": '[{"dst":"192.0.2.0/24"},{"type":"throw","dst":"198.51.100.128/25"},{"dst":"2001:db8::/32"}]',
}


def record(kind, subtype, body):
    return struct.pack("!IHHI", 1_400_000_000, kind, subtype, len(body)) + body


MRT = (
    record(13, 1, bytes(8))
    + record(13, 2, bytes(4) + bytes([24, 192, 0, 2]) + bytes(2))
    + record(12, 1, bytes(4) + bytes([198, 51, 100, 128, 25]) + bytes(13))
    + record(13, 10, bytes(4) + bytes([32, 0x20, 1, 0xD, 0xB8]) + bytes(2))
)


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "table").write_bytes(data)
        found = reader.read(tmp_path / "table")
        return list(map(str, found.prefixes)), " ".join(found.warnings)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", LISTS)
def test_every_form_of_text(read, form, encoding):
    assert read(LISTS[form].encode(encoding)) == (WANTED, "")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("data", [MRT, LISTS["plain"].encode()])
def test_packed_or_not_whatever_the_name(read, data, pack):
    assert read(pack(data)) == (WANTED, "")


def test_default_and_host_routes(read):
    text = "default dev eth0\n192.0.2.9 via 10.0.0.1\ndefault dev eth0 pref medium\n::1 dev lo\n"
    assert read(text.encode())[0] == ["0.0.0.0/0", "192.0.2.9/32", "::/0", "::1/128"]


@pytest.mark.parametrize(
    "heading", ["", "Kernel IP routing table\nDestination Gateway Genmask Flags Metric Ref Use Iface\n"]
)
def test_route_n(read, heading):
    rows = (
        "0.0.0.0 10.0.0.1 0.0.0.0 UG 0 0 0 eth0\n"
        "11.0.0.0 0.0.0.0 255.0.0.0 U 0 0 0 eth0\n"
        "11.0.0.0 10.0.0.1 255.255.0.0 UG 0 0 0 eth0\n"
    )
    assert read((heading + rows).encode())[0] == ["0.0.0.0/0", "11.0.0.0/8", "11.0.0.0/16"]


def test_host_bits_are_cleared_with_a_warning(read):
    prefixes, warning = read(b"192.0.2.9/24\n")
    assert (prefixes, "host bits" in warning) == (["192.0.2.0/24"], True)


@pytest.mark.parametrize("missing", [1, 12, 20])
def test_a_cut_off_dump_gives_its_whole_records(read, missing):
    prefixes, warning = read(MRT[:-missing])
    assert (prefixes, "is cut off: using the 2 prefixes" in warning) == (WANTED[:2], True)


def test_a_cut_off_archive_gives_its_whole_lines(read):
    lines = [f"11.{n >> 8}.{n & 255}.0/24" for n in range(5000)]
    packed = gzip.compress("\n".join(lines).encode())
    for size in random.Random(1).sample(range(500, len(packed) - 100), 10):
        prefixes, warning = read(packed[:size])
        assert (prefixes, "cut off" in warning) == (lines[: len(prefixes)], True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"192.0.2.0/24\n192.0.2.0/33\n", "line 2: the prefix length must be from 0 to 32: '192.0.2.0/33'"),
        (b"192.0.2/24\n192.0.2.0/24\n", "line 1: this is not a prefix"),
        (b"192.0.2.0/24\n\noops\n", "line 3: this is not a prefix: 'oops'"),
        (b"one\ntwo\n", "line 1: this is not a prefix"),
        (b"first,last\n11.0.0.0,11.0.0.255\n", "line 2: it is not clear which is the prefix"),
        (b"10.0.0.1,11.0.0.0,24\n", "line 1: it is not clear which is the prefix"),
        (b"11.1.0.0/16 11.2.0.0/16\n", "line 1: this has several prefixes"),
        (b"Codes: S - static\nS 10.1.2.0 [1/0] via 10.0.0.1\n", "line 2: this has no length"),
        (b"Codes: S - static\n10.1.2.0/24\n", "line 2: this is not a route"),
        (b"network,length\n192.0.2.0,n/a\n", "line 2: the prefix length must be"),
        (b"peer,prefix\n203.0.113.1,\n", "line 2: this is not a prefix"),
        (b"# nothing\n", "holds no prefix"),
        (b"x" * 100_000, "longer than"),
        (b"PK\x03\x04", "is a zip archive"),
        (b"\x1f\x8b\x08" + bytes(7) + b"\xff" * 20, "cannot read the table"),
        (record(16, 4, bytes(30)), "holds BGP updates"),
        (record(13, 2, bytes(4) + b"\x21"), "record 1 is damaged"),
        (b'[{"gateway": 1}]', "is not the JSON of 'ip -json route'"),
    ],
)
def test_a_bad_table_is_explained(read, data, message):
    with pytest.raises(ForzError) as caught:
        read(data)
    assert message in str(caught.value)


def test_a_generated_table_is_like_a_real_one():
    prefixes = table.generate(20_000).prefixes
    assert (len(set(prefixes)), prefixes) == (20_000, sorted(prefixes))
    assert 0.5 < Counter(prefix.length for prefix in prefixes)[24] / 20_000 < 0.57
    assert all(int.from_bytes(prefix.address) % (1 << 32 - prefix.length) == 0 for prefix in prefixes)


@pytest.mark.parametrize("text", ["100", "100M", "100mbit", "0.1G", "100 Mbit/s", "100Mbps", "100000k"])
def test_rates(text):
    assert parse_rate(text) == 100e6
