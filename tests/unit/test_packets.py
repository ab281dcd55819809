"""IPv4 fragments, read back with Scapy."""

import pytest
from scapy.layers.inet import IP

from forz.formats import packets

RECORD_ROUTE, ROUTER_ALERT = bytes.fromhex("07 07 04 00000000 01"), bytes.fromhex("94 04 0000")


@pytest.mark.parametrize(
    ("options", "later"),
    [
        (b"", b""),
        (RECORD_ROUTE + ROUTER_ALERT, b"\1" * 8 + ROUTER_ALERT),
        (ROUTER_ALERT + bytes(4), ROUTER_ALERT + bytes(4)),
        (bytes.fromhex("07 ff 0000"), b"\1" * 4),
    ],
)
def test_later_fragments_keep_only_the_options_marked_for_copying(options, later):
    size, body = 20 + len(options), bytes(range(250)) * 12
    header = bytes(IP(src="192.0.2.1", dst="192.0.2.2", proto=253, ihl=size // 4, len=size + len(body)))
    pieces = list(packets.fragments(header + options + body, 1280))
    assert [piece[20:size] for piece in pieces] == [options, later, later]
    assert b"".join(piece[size:] for piece in pieces) == body
    assert all(
        packets.checksum(piece[:size]) == 0 and IP(piece).len == len(piece) <= 1280 for piece in pieces
    )
    room = len(pieces[0]) - size
    assert [(8 * IP(piece).frag, IP(piece).flags) for piece in pieces] == [
        (0, "MF"),
        (room, "MF"),
        (2 * room, 0),
    ]
