"""The engine outlives upgrades, so each side must go on reading the lines of the first release."""

import json

import pytest

from fe.mpls.orders import EndOrder, RadioOrder, Way
from fe.mpls.rows import EndRow
from fe.oam import messages
from forz.errors import Rejected
from forz.protocol.declared import BfdSession
from forz.protocol.mpls import Lsp, Protection, Radio

SESSION = BfdSession("10.0.1.2")
GROUP = Protection(name="g", working=["a"], protection="b")
END = EndOrder(Lsp(name="a", send=16, receive=17, port="fe1:p1"), [Way(1, 0, "00")], False)
RADIO = RadioOrder(Radio(name="r", port="fe1:p1", rate_mbps=10.0), 1, [])
PLACED = {"session": vars(SESSION), "port": 1, "source": "", "own_mac": "00", "next_mac": ""}
FACTS = {"pid": 7, "real_time": True, "worst_delay_ms": 0.5}
NEIGHBOR = {"neighbor": "b", "neighbor_port": "p", "neighbor_is_forz": True, "neighbor_latency_ms": None}
ORDERS = [
    ({"set": "k", "placed": PLACED}, messages.SetSession("k", messages.Placed(SESSION, 1, "", "00", ""))),
    ({"keep": []}, messages.KeepSessions([])),
    ({"mpls": "group g", "order": vars(GROUP)}, messages.path_order("g", GROUP)),
    (
        {
            "mpls": "end a",
            "order": {"lsp": vars(END.lsp), "ways": [vars(END.ways[0])], "synchronised": False},
        },
        messages.path_order("a", END),
    ),
    (
        {"mpls": "radio r", "order": {"radio": vars(RADIO.radio), "port": 1, "candidates": []}},
        messages.path_order("r", RADIO),
    ),
    ({"mpls_keep": ["end a"]}, messages.KeepPaths(["end a"])),
    ({"mpls_done": True}, messages.PathsDone(True)),
    ({"lldp": {}}, messages.SetLldp(messages.Lldp())),
    (
        {"lldp": {"system": "r", "ports": [[1, "p", "00"]]}},
        messages.SetLldp(messages.Lldp("r", [(1, "p", "00")])),
    ),
    ({"report": 3}, messages.GetReport(3)),
    ({"report": 3, "switch": ["force", "g"]}, messages.GetReport(3, ("force", "g"))),
]
REPLIES = [
    ({"punt": "00", "port": 1}, messages.Punt("00", 1)),
    ({"event": "up"}, messages.Event("up")),
    ({"mpls_done": True}, messages.PathsDone(True)),
    (
        {"report": 3, "refusal": "", "invalid": {"ttl": 1}, "neighbors": {"5": NEIGHBOR}, "engine": FACTS},
        messages.Report(
            3, "", {"ttl": 1}, {5: messages.LldpNeighbor("b", "p", True)}, messages.Facts(7, True, 0.5)
        ),
    ),
]


@pytest.mark.parametrize(
    ("read", "released", "message"),
    [(messages.orders, *each) for each in ORDERS] + [(messages.replies, *each) for each in REPLIES],
)
def test_a_line_is_that_of_the_first_release_with_a_version(read, released, message):
    assert read(json.dumps(released).encode()) == (1, [message])
    assert json.loads(messages.line(message)) == released | {"version": messages.VERSION}
    assert read(messages.line(message)) == (messages.VERSION, [message])


def test_the_first_release_stops_the_engine_in_one_line():
    wanted = [messages.KeepSessions([]), messages.KeepPaths([]), messages.Stop(True)]
    assert messages.orders(b'{"keep": [], "mpls_keep": [], "stop": true}') == (1, wanted)


def test_what_a_later_version_adds_is_skipped():
    assert messages.orders(b'{"novelty": 1, "version": 9}') == (9, [])
    line = b'{"mpls_row": {"kind": "lsp", "name": "a", "state": "up", "novelty": 1}, "version": 9}'
    assert messages.replies(line) == (9, [messages.PathState(EndRow("up", name="a"))])


@pytest.mark.parametrize("line", [b"", b"[]", b'{"keep": 1}', b'{"set": "k"}', b'{"version": "x"}', b"\xff"])
def test_a_damaged_line_is_rejected(line):
    with pytest.raises(Rejected):
        messages.orders(line)
