"""One message of each type, made from fixed values. docs/protocol.md shows the first."""

from forz.naming import port_index
from forz.netlink.links import UP, Link
from forz.netlink.neighbors import Neighbor
from forz.protocol import frames, payload
from forz.protocol.envelope import ALL, ALL_FES, Envelope, Type
from forz.protocol.keys import Keyring
from forz.protocol.management import Announce, Assignment, Interface, Order, Solicit
from forz.protocol.messages import (
    Ack,
    Answer,
    Begin,
    Block,
    Blocks,
    Bye,
    Check,
    End,
    Endpoint,
    Fetch,
    Finding,
    Hello,
    News,
    Outcome,
    Port,
    Probe,
    Profile,
    Query,
    Register,
    Report,
    Roll,
    Share,
)
from forz.replication.image import Image, block_of, pack_digests
from forz.replication.log import ENTRY, EntryType
from tests.simulation.kernel import nexthop, route

KEYS = Keyring([bytes(range(32))])
RUN = 0x1122334455667788
PORT = port_index(1, 1)
MAC = bytes.fromhex("00005e005301")
LINK = Link(PORT, f"if{PORT}", UP, 1500).canonical()
ROUTE = route(bytes([198, 51, 100, 0]), 24, device=PORT, gateway=bytes([10, 0, 1, 2])).request()
PROFILE = Profile(
    "fe", "fe1", "r", Endpoint("172.30.0.1", 7204), Endpoint("172.31.0.1", 7205), 3.0, backend="kernel"
)
ASSIGNMENT = Assignment(1, {"ne": "1", "data": "data0"}, ["p1"])
ANNOUNCE = Announce(
    "fe1", "fe", "0.1.0", "00:00:5e:00:53:01 r", b"t" * 16, "blank", True,
    interfaces=[Interface("p1", "00:00:5e:00:53:01", 1500, True, True, [])],
)  # fmt: skip
SHARE = Share(
    {"a": Register(1, 201, LINK)},
    True,
    [Roll(1, "fe1", [Port(PORT, "p1", True, True, True, 1500, MAC)], {"state": "in_sync"})],
)


def _plain(message):
    """Uncompressed, since zstd's output may differ between its versions."""
    return b"\0" + (message if isinstance(message, bytes) else payload.encode(message))


def _entry(sequence, kind, body):
    return ENTRY.pack(RUN, sequence, kind, 0, 1) + _plain(body)


def payloads():
    image = Image()
    image.add(ROUTE)
    block = block_of(bytes([198, 51, 100, 0]))
    things = LINK + nexthop(1, PORT, bytes([10, 0, 1, 2]))
    outcome = Outcome(1, 1, [Finding("route 198.51.100.0/24", "missing")])
    return {
        "bye": (Type.BYE, ALL, payload.encode(Bye(0.0))),
        "hello": (Type.HELLO, 201, payload.encode(Hello(PROFILE, 1.5, bytes(range(16))))),
        "neighbor": (Type.NEIGHBOR, ALL, Neighbor(2, PORT, bytes([10, 0, 1, 2]), MAC).request()),
        "data": (
            Type.DATA,
            201,
            next(frames.pack(PORT, [bytes(10) + b"\xff" * 6 + MAC + b"\x88\xb5forz"], 1500)),
        ),
        "begin": (
            Type.LOG,
            ALL_FES,
            _entry(1, EntryType.BEGIN, Begin(1, "c0ffee", [1], [1], [], things, {"a": "1"})),
        ),
        "changes": (Type.LOG, ALL_FES, _entry(2, EntryType.CHANGES, ROUTE)),
        "end": (Type.LOG, ALL_FES, _entry(3, EntryType.END, End(1, pack_digests(image.digests()), []))),
        "ack": (Type.ACK, 201, payload.encode(Ack(9, RUN, 2, 1, 0, 1, 1, True, False, 7, [3]))),
        "report": (
            Type.REPORT,
            201,
            _plain(Report(1, RUN, [Port(PORT, "p1", True, True, True, 1500, MAC)], [], outcome)),
        ),
        "get_report": (Type.GET_REPORT, 1, b""),
        "fetch": (Type.FETCH, 201, payload.encode(Fetch(RUN, 1, [block], [0]))),
        "blocks": (Type.BLOCKS, 1, _plain(Blocks(RUN, 1, [Block(block, 0, ROUTE)]))),
        "probe": (Type.PROBE, ALL_FES, payload.encode(Probe(RUN, 3, 7))),
        "query": (Type.QUERY, 1, payload.encode(Query(4, "trace", {"address": "198.51.100.9"}))),
        "news": (Type.NEWS, 0xFFFE, payload.encode(News("bfd", [{"peer": "10.0.1.2", "state": "down"}]))),
        "share": (Type.SHARE, 202, _plain(SHARE)),
        "redirect": (Type.REDIRECT, 201, bytes([0, 0, 0, 7]) + next(frames.pack(PORT, [bytes(24)], 1500))),
        "solicit": (Type.SOLICIT, ALL, _plain(Solicit(bytes(range(16))))),
        "announce": (Type.ANNOUNCE, ALL, _plain(ANNOUNCE)),
        "order": (Type.ORDER, ALL, _plain(Order("assign", ASSIGNMENT, [], bytes(16), ANNOUNCE.ticket))),
        "answer": (Type.ANSWER, 201, _plain(Answer(4, [{"action": "drop"}]))),
        "check": (Type.CHECK, 201, payload.encode(Check(True, 7, 4789, 1500))),
        "checked": (Type.CHECKED, 201, b""),
        "data_test": (Type.DATA_TEST, 201, bytes(1)),
        "fabric_test": (Type.FABRIC_TEST, 201, bytes(1)),
    }


def sealed(*, plain=True):
    envelope = Envelope(1, 1, RUN, KEYS)
    return {name: envelope.seal(*parts, plain=plain) for name, parts in payloads().items()}
