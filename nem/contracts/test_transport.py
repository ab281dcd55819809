"""The contract in forz/protocol/transport.py, for every transport."""

import functools
import random
from collections.abc import Iterator

import pytest

from nem.contracts.ends import CE, FES, VARIANTS, End, joined
from nem.contracts.support import eventually


@pytest.fixture(params=VARIANTS)
def ends(request: pytest.FixtureRequest) -> Iterator[list[End]]:
    with joined(request.param) as made:
        yield made


def messages(*sizes: int) -> list[bytes]:
    return [random.Random(size).randbytes(size) for size in sizes]


def test_messages_of_any_size_arrive_whole_and_once_in_both_directions(ends: list[End]) -> None:
    ce, fe, other, _ = ends
    sent = messages(1, 1463, 1464, 70_000, 900_000)
    for body in sent:
        ce.send([fe.id], body)
        fe.send([CE], body)
    eventually(lambda: fe.bodies(CE) == sent and ce.bodies(fe.id) == sent)
    assert other.bodies(CE) == []


def test_what_is_published_reaches_every_peer(ends: list[End]) -> None:
    ce, *fes = ends
    sent = messages(*range(1, 40), 1463, 1464, 2927, 64_000, 300_000, 3_000_000)
    for body in sent:
        ce.publish(FES, body)
    eventually(lambda: all(sorted(fe.bodies(CE), key=len) == sent for fe in fes))


def test_an_answer_to_the_very_first_message_gets_through(ends: list[End]) -> None:
    ce, fe, *_ = ends
    fe.call(fe.transport.close)
    ce.call(ce.transport.disconnect, fe.id)
    ce.answers[b"first"] = b"answer"
    fe.open()
    fe.call(fe.transport.connect, CE, ce.host, ce.call(ce.transport.options))
    fe.send([CE], b"first")
    eventually(lambda: fe.bodies(CE) == [b"answer"])


def test_a_stalled_peer_delays_no_other_and_is_reached_again(ends: list[End]) -> None:
    ce, stalled, *healthy = ends

    def have(count: int) -> bool:
        return all(len(fe.bodies(CE)) == count for fe in healthy)

    gate = stalled.stall()
    try:
        for number in range(1, 41):  # more than any buffer on the way holds
            for _ in range(5):
                ce.publish(FES, bytes(100_000))
            eventually(functools.partial(have, 5 * number))
    finally:
        gate.set_result(None)
    stalled.greet(ce)


def test_the_path_is_mended_after_the_ce_restarts(ends: list[End]) -> None:
    ce, fe, *_ = ends
    ce.call(ce.transport.close)
    ce.call(lambda: None)
    ce.open()
    fe.greet(ce)
    ce.publish([fe.id], b"after")
    eventually(lambda: fe.bodies(CE) == [b"after"])


def test_a_forgotten_peer_is_sent_nothing_until_it_speaks_again(ends: list[End]) -> None:
    ce, fe, *_ = ends
    fe.send([CE], b"last")
    eventually(lambda: ce.bodies(fe.id))
    ce.call(ce.transport.disconnect, fe.id)
    ce.send([fe.id, 77], b"lost")
    fe.greet(ce)
    assert fe.bodies(CE) == []


def test_a_message_that_is_not_authentic_is_not_delivered(ends: list[End]) -> None:
    ce, fe, *_ = ends
    fe.call(fe.transport.send, [CE], b"\0forged")
    fe.send([CE], b"real")
    eventually(lambda: ce.bodies(fe.id) == [b"real"])
    assert not ce.bodies(0)
