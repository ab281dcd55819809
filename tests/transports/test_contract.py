"""The contract in forz/protocol/transport.py, for every transport."""

import random
import socket
import subprocess

import pytest

from forz.errors import Cause, ForzError
from tests.lab.harness import eventually
from tests.transports.conftest import CE, FES
from transports import fragments, libnorm, norm, strangers


def messages(*sizes):
    return [random.Random(size).randbytes(size) for size in sizes]


def test_messages_of_any_size_arrive_whole_and_once_in_both_directions(ends):
    ce, fe, other, _ = ends
    sent = messages(1, 1463, 1464, 70_000, 900_000)
    for body in sent:
        ce.send([fe.id], body)
        fe.send([CE], body)
    eventually(lambda: fe.bodies(CE) == sent and ce.bodies(fe.id) == sent)
    assert other.bodies(CE) == []


def test_what_is_published_reaches_every_peer(ends):
    ce, *fes = ends
    sent = messages(*range(1, 40), 1463, 1464, 2927, 64_000, 300_000, 3_000_000)
    for body in sent:
        ce.publish(FES, body)
    for fe in fes:
        eventually(lambda fe=fe: sorted(fe.bodies(CE), key=len) == sent)


def test_an_answer_to_the_very_first_message_gets_through(ends):
    ce, fe, *_ = ends
    fe.call(fe.transport.close)
    ce.call(ce.transport.disconnect, fe.id)
    ce.deliver = lambda message: message.payload == b"first" and ce.transport.send([fe.id], b"\x09answer")
    fe.open()
    fe.call(fe.transport.connect, CE, ce.host, ce.call(ce.transport.options))
    fe.send([CE], b"first")
    eventually(lambda: fe.bodies(CE) == [b"answer"])


def test_a_stalled_peer_delays_no_other_and_is_reached_again(ends):
    ce, stalled, *healthy = ends
    gate = stalled.stall()
    try:
        for number in range(1, 41):  # more than any buffer on the way holds
            for _ in range(5):
                ce.publish(FES, bytes(100_000))
            eventually(lambda number=number: all(len(fe.bodies(CE)) == 5 * number for fe in healthy))
    finally:
        gate.set_result(None)
    stalled.greet(ce)


def test_the_path_is_mended_after_the_ce_restarts(ends):
    ce, fe, *_ = ends
    ce.call(ce.transport.close)
    ce.call(lambda: None)
    ce.open()
    fe.greet(ce)
    ce.publish([fe.id], b"after")
    eventually(lambda: fe.bodies(CE) == [b"after"])


def test_a_forgotten_peer_is_sent_nothing_until_it_speaks_again(ends):
    ce, fe, *_ = ends
    fe.send([CE], b"last")
    eventually(lambda: ce.bodies(fe.id))
    ce.call(ce.transport.disconnect, fe.id)
    ce.send([fe.id, 77], b"lost")
    fe.greet(ce)
    assert fe.bodies(CE) == []


def test_a_message_that_is_not_authentic_is_not_delivered(ends):
    ce, fe, *_ = ends
    fe.call(fe.transport.send, [CE], b"\0forged")
    fe.send([CE], b"real")
    eventually(lambda: ce.bodies(fe.id) == [b"real"])
    assert not ce.bodies(0)


@pytest.mark.parametrize("ends", ["tcp", "zmq", "norm", "udp"], indirect=True)
def test_connections_that_do_not_authenticate_are_limited(ends):
    ce, fe, *_ = ends
    idle = [fe.machine.socket(socket.AF_INET, socket.SOCK_STREAM) for _ in range(strangers.MAX_STRANGERS + 5)]
    for each in idle:
        each.connect((ce.host, ce.call(ce.transport.options)["port"]))
    eventually(lambda: len(ce.rejected) == len(idle))
    for each in idle:
        each.settimeout(10)
        with each, each.makefile("rb") as stream:
            assert len(stream.read()) < 100  # it ends
    assert {error.cause for error in ce.rejected} == {Cause.LIMIT}
    fe.greet(ce)


@pytest.mark.parametrize("ends", ["norm"], indirect=True)
def test_tshark_decodes_norm(ends):
    ce, fe, *_ = ends
    command = [
        "tshark",
        "-n",
        "-i",
        "ctl0",
        "-f",
        f"udp dst port {norm.PORT}",
        "-d",
        f"udp.port=={norm.PORT},norm",
    ]
    fields = [
        "-c",
        "40",
        "-T",
        "fields",
        "-e",
        "norm.version",
        "-e",
        "norm.type",
        "-e",
        "norm.flag.stream",
        "-e",
        "_ws.malformed",
    ]
    tshark = fe.machine.spawn(command + fields, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    eventually(lambda: ce.publish(FES, bytes(20_000)) or tshark.poll() is not None, 60)
    with tshark.stdout as decoded:
        rows = {tuple(line.replace("True", "1").split()) for line in decoded}
    assert rows - {("1", "3")} == {("1", "2", "1")}  # besides commands: version 1, NORM_DATA, of a stream


def test_a_missing_libnorm_says_what_to_install():
    with pytest.raises(ForzError, match="apt install libnorm1"):
        libnorm.load("libnorm.so.absent")


def test_fragments_survive_any_order_and_never_pile_up():
    assembler, (message,) = fragments.Assembler(), messages(20_000)
    parts = fragments.cut(7, message, 1472)
    random.Random(1).shuffle(parts)
    assert [assembler.add(part) for part in [parts[0], *parts]] == [None] * len(parts) + [message]
    assembler.add(parts[0])
    for number in range(8, 200):
        assembler.add(fragments.cut(number, message, 1472)[0])
    assert not any(map(assembler.add, parts[1:]))
