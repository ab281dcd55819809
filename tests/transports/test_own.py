"""What Forz's own transports do beyond their contract, which is in nem/contracts."""

import random
import socket
import subprocess

import pytest

from forz.errors import Cause, ForzError
from nem.contracts.ends import FES, joined
from nem.contracts.support import eventually, socket_in
from transports import fragments, libnorm, norm, strangers


@pytest.fixture
def ends(request):
    with joined(request.param) as made:
        yield made


@pytest.mark.parametrize("ends", ["tcp", "zmq", "norm", "udp"], indirect=True)
def test_connections_that_do_not_authenticate_are_limited(ends):
    ce, fe, *_ = ends
    idle = [
        socket_in(fe.machine, socket.AF_INET, socket.SOCK_STREAM) for _ in range(strangers.MAX_STRANGERS + 5)
    ]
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
    tshark = subprocess.Popen(
        fe.machine.command(command + fields), text=True, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    try:
        eventually(lambda: ce.publish(FES, bytes(20_000)) or tshark.poll() is not None, 60)
    finally:
        tshark.terminate()
    with tshark.stdout as decoded:
        rows = {tuple(line.replace("True", "1").split()) for line in decoded}
    assert rows - {("1", "3")} == {("1", "2", "1")}  # besides commands: version 1, NORM_DATA, of a stream


def test_a_missing_libnorm_says_what_to_install():
    with pytest.raises(ForzError, match="apt install libnorm1"):
        libnorm.load("libnorm.so.absent")


def test_fragments_survive_any_order_and_never_pile_up():
    assembler, message = fragments.Assembler(), random.Random(1).randbytes(20_000)
    parts = fragments.cut(7, message, 1472)
    random.Random(1).shuffle(parts)
    assert [assembler.add(part) for part in [parts[0], *parts]] == [None] * len(parts) + [message]
    assembler.add(parts[0])
    for number in range(8, 200):
        assembler.add(fragments.cut(number, message, 1472)[0])
    assert not any(map(assembler.add, parts[1:]))
