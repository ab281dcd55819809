"""The session manager's parts that do no I/O."""

import itertools
import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fe.bgp import messages
from fe.bgp.inbound import Inbound
from fe.bgp.messages import IPV4, IPV6, MARKER, Notification, Open, Restart, Update, message
from fe.bgp.outbound import Outbound
from fe.bgp.session import Session, Updates
from fe.bgp.shares import Shares
from nem.bench import feed, table

OURS = Open(65000, 90, bytes([10, 0, 0, 1]), (IPV4, IPV6))
THEIRS = Open(4200000002, 30, bytes([10, 0, 0, 2]), (IPV4, IPV6), restart=Restart(120, True, {IPV4: True}))
PATH = bytes.fromhex("40010100 400206 0201fa56ea02 400304 0a000002")
SAMPLES = {
    "bgp open": THEIRS.message() + message(messages.KEEPALIVE),
    "bgp update": messages.announce(IPV4, PATH, [b"\x18\1\2\3", b"\x08\2"]) * 9
    + messages.announce(IPV6, (PATH[:13], bytes(16)), [b"\x20\x20\1\x0d\xb8"])
    + messages.withdraw(IPV4, [b"\x08\2"])
    + messages.end_of_rib(IPV6),
}


def bgp_session(*, established=True):
    session = Session(0.0)
    session.open(OURS)
    if established:
        session.receive(SAMPLES["bgp open"], 0.0)
        session.confirm(0.0)
        session.receive(b"", 0.0)
    session.output()
    return session


def updates(data):
    bounds = [0, *(end for event in bgp_session().receive(data, 0.0) for end in event.bounds[1:])]
    assert bounds[-1] == len(data)
    return Updates(data, bounds)


def play(data, routes=None):
    routes = {} if routes is None else routes
    for start, end in itertools.pairwise(updates(data).bounds):
        update = Update.parse(data[start + 19 : end])
        for family, found in update.withdrawn:
            for prefix in found:
                routes.pop((family, prefix), None)
        routes |= {(family, p): path for family, path, found in update.announced for p in found}
    return routes


def opened(body):
    return message(messages.OPEN, body)


def patched(offset, value):
    body = bytearray(THEIRS.message()[19:])
    body[offset : offset + len(value)] = value
    return opened(bytes(body))


@pytest.mark.parametrize(
    ("data", "established", "answer"),
    [
        (bytes(16) + b"\0\x13\4", False, (1, 1, b"")),
        (MARKER + b"\0\x12\4", True, (1, 2, b"\0\x12")),
        (MARKER + b"\x10\1\2", True, (1, 2, b"\x10\1")),
        (message(messages.KEEPALIVE, b"\0"), True, (1, 2, b"\0\x14")),
        (message(9), True, (1, 3, b"\x09")),
        (patched(0, b"\3"), False, (2, 1, b"\0\4")),
        (patched(5, bytes(4)), False, (2, 3, b"")),
        (patched(10, b"\1"), False, (2, 4, b"")),
        (patched(3, b"\0\2"), False, (2, 6, b"")),
        (patched(9, b"\1"), False, (2, 0, b"")),
        (message(messages.KEEPALIVE), False, (5, 1, b"\4")),
        (THEIRS.message() + messages.end_of_rib(IPV4), False, (5, 2, b"\2")),
        (THEIRS.message(), True, (5, 3, b"\1")),
        (message(2, b"\0\x09\0\0"), True, (3, 1, b"")),
        (message(2, b"\0\0\0\4\x40\1\x09\0"), True, (3, 1, b"")),
        (message(2, b"\0\0\0\x0c" + b"\x80\x0f\3\0\2\1" * 2), True, (3, 1, b"")),
        (message(2, b"\0\0\0\7\x80\x0f\4\0\2\1\x81"), True, (3, 9, b"\x80\x0f\4\0\2\1\x81")),
        (messages.announce(IPV4, PATH, [b"\x21\1\2\3\4\5"]) * 20, True, (3, 10, b"")),
        (messages.announce(IPV4, PATH, [b"\x18\1\2"]) * 20, True, (3, 10, b"")),
    ],
)
def test_a_malformed_message_gets_the_rfcs_answer(data, established, answer):
    session = bgp_session(established=established)
    try:
        for event in session.receive(data, 0.0) + session.receive(b"", 0.0):
            if isinstance(event, Updates):
                Inbound(Shares("interleaved"), (IPV4, IPV6)).split(event.data, event.bounds)
    except Notification as error:
        session.close(error)
    assert session.output().endswith(Notification(*answer).message())
    assert session.state == "closed"


def test_timers_are_negotiated_and_back_pressure_does_not_expire_the_peer():
    session = bgp_session()
    assert (session.theirs, session.next_deadline()) == (THEIRS, 10)
    session.expire(29)
    assert session.output() == message(messages.KEEPALIVE)
    session.expire(100, listening=False)
    session.expire(130)
    assert (session.state, session.sent.code) == ("closed", messages.HOLD_EXPIRED)


PREFIXES = st.lists(
    st.builds(
        lambda n, bits: bytes([n]) + bits[: (n + 7) // 8],
        st.integers(0, 32),
        st.binary(min_size=4, max_size=4),
    ),
    min_size=1,
    max_size=6,
)
BALANCED = Shares("balanced")
BALANCED.assign([1, 2, 3])


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 12), PREFIXES), max_size=30), st.integers(1, 400), st.integers(0, 300)
)
def test_each_process_gets_exactly_its_share_and_can_get_it_again(script, bulk, padding):
    def path(n):
        return PATH + bytes([0xD0, 8]) + padding.to_bytes(2) + b"\xff" * (padding - 1) + bytes([n])[:padding]

    data = feed.stream(table.generate(bulk).prefixes, {}, 1 + padding % 7) + SAMPLES["bgp update"]
    data += b"".join(
        messages.announce(IPV4, path(n), found) if n else messages.withdraw(IPV4, found)
        for n, found in script
    )
    inbound, found = Inbound(BALANCED, (IPV4, IPV6)), updates(data)
    parts, whole = inbound.split(found.data, found.bounds), play(data)
    for process in (1, 2, 3):
        share = {key: each for key, each in whole.items() if BALANCED.owner(*key) == process}
        assert play(parts.get(process, b"")) == share
        assert play(b"".join(inbound.replay(process, HELD[process], (IPV4, IPV6)))) == share


HELD = {process: BALANCED.held_by(process) for process in (1, 2, 3)}


@pytest.mark.parametrize("method", ["balanced", "contiguous", "interleaved"])
def test_a_death_moves_only_the_dead_share_and_to_its_backup(method):
    shares = Shares(method)
    shares.assign(range(1, 15))
    before, backups = list(shares.owners), shares.backups()
    gains = shares.assign([n for n in range(1, 15) if n != 5])
    assert shares.owners == [
        backup if owner == 5 else owner for owner, backup in zip(before, backups, strict=True)
    ]
    assert sum(map(len, gains.values())) == before.count(5)
    assert shares.assign(range(1, 15)) == {5: {n for n, owner in enumerate(before) if owner == 5}}
    assert (shares.settle(), shares.owners) == (gains, before)
    if method == "balanced":
        keys = (bytes([n]) + address[: (n + 7) // 8] for address, n in table.generate(60_000).prefixes)
        assert max(Counter(shares.owner(IPV4, key) for key in keys).values()) < 1.1 * 60_000 / 14
    else:
        assert before[:3] == ([1, 2, 3] if method == "interleaved" else [1, 1, 1])


def test_the_peer_gets_each_prefix_once_and_no_withdrawal_for_a_death():
    shares, draw = Shares("interleaved"), random.Random(1)
    shares.assign([1, 2])
    outbound, even, odd, local = Outbound(shares), b"\x08\2", b"\x08\3", b"\x08\x0a"
    for process, found in draw.sample([(1, [even, local]), (2, [odd, local])], 2):
        outbound.take(process, messages.announce(IPV4, PATH, found))
    assert Update.parse(outbound.output()[19:]).announced[0][2].count(local) == 1
    outbound.lose(1)
    shares.assign([2])
    for path in (PATH[:12] + b"\7" + PATH[13:], PATH):  # its new owner learns the second best first
        outbound.take(2, messages.announce(IPV4, path, [even]))
        assert outbound.output(moving=True) == b""
    outbound.release()
    assert outbound.output() == b""
    outbound.refresh(IPV4)
    assert len(play(outbound.output())) == 3


def test_an_aggregate_has_the_worst_origin_of_any_share():
    shares, incomplete = Shares("interleaved"), PATH[:3] + b"\2" + PATH[4:]
    shares.assign([1, 2])
    outbound, prefix = Outbound(shares), b"\x08\2"
    for paths in ((PATH, incomplete), (incomplete, PATH), (PATH, PATH)):
        for process, path in enumerate(paths, 1):
            outbound.take(process, messages.announce(IPV4, path, [prefix]))
        outbound.output()
        assert outbound.sent[IPV4] == {prefix: max(paths)}


def test_a_peer_may_send_its_routes_before_the_manager_has_answered():
    """A plain bgpd answers at once, so a scripted peer need not wait for it."""
    session, routes = Session(0.0), SAMPLES["bgp update"]
    session.receive(SAMPLES["bgp open"] + routes, 0.0)
    while session.receive(b"", 0.0):
        pass
    assert session.is_holding and not session.sent
    session.open(OURS)
    assert session.confirm(0.0) and not session.is_holding
    [taken] = session.receive(b"", 0.0)
    assert taken.data[taken.bounds[0] : taken.bounds[-1]] == routes


@pytest.mark.parametrize("sent", [message(messages.KEEPALIVE), THEIRS.message() + SAMPLES["bgp update"]])
def test_messages_out_of_order_end_the_session(sent):
    session = Session(0.0)
    session.receive(sent, 0.0)
    session.receive(b"", 0.0)
    assert session.sent.code == messages.STATE_ERROR
