import contextlib

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from forz.errors import Cause, ForzError, Rejected
from forz.mirror.gate import Gate
from forz.netlink import codec
from forz.protocol import frames, payload
from forz.protocol.messages import Ack, Answer, Bye
from tests.unit import samples
from tests.unit.decoders import DECODERS, PAYLOADS

EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=3)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)


def survives(name, data):
    with contextlib.suppress(Rejected, ForzError):
        DECODERS[name][0](data)
    return True


@pytest.mark.parametrize("name", DECODERS)
@given(edits=EDITS, noise=st.binary(max_size=80))
def test_damaged_and_random_input_is_taken_or_cleanly_rejected(name, edits, noise):
    data = bytearray(DECODERS[name][1])
    for where, removed, inserted in edits:
        start = int(where * len(data))
        data[start : start + removed] = inserted
    assert survives(name, bytes(data))
    assert survives(name, noise)


@pytest.mark.parametrize("name", ["hello", "ack", "fetch", "query"])
@given(data=st.data())
def test_any_value_in_any_field_is_taken_or_cleanly_rejected(name, data):
    message = payload.unpack(PAYLOADS[name])
    fields = data.draw(st.sampled_from([message, message.get("profile", message)]))
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(VALUES)
    assert survives(name, payload.encode(message))


def test_the_valid_inputs_are_taken():
    for name, (decode, valid) in DECODERS.items():
        with pytest.raises(Rejected) if name == "bye" else contextlib.nullcontext():  # only members may leave
            decode(valid)


@given(st.lists(st.binary(min_size=frames.MIN_FRAME, max_size=300), max_size=20), st.integers(50, 1000))
def test_frames_survive_packing(sent, room):
    payloads = list(frames.pack(7, sent, room))
    assert [frame for each in payloads for _, frame in frames.unpack(each)] == sent
    assert all(len(each) <= room or len(frames.unpack(each)) == 1 for each in payloads)


@given(st.binary(max_size=2000))
def test_compression_is_lossless(data):
    assert payload.expand(payload.compress(data)) == data


def test_keys_from_a_later_version_are_skipped():
    assert payload.decode(Ack, payload.encode({"serial": 3, "novelty": [1]})) == Ack(serial=3)


def nested(depth):
    return b"\x83\xa2id\x01\xa4rows\x90\xa1x" + b"\x91" * (depth - 1) + b"\x01"


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: payload.decode(Answer, nested(payload.MAX_NESTING + 1)),
        lambda: payload.decode(Bye, nested(100_000)),
        lambda: payload.expand(b"\x01" + zstandard.compress(bytes(payload.MAX_EXPANDED + 1))),
        lambda: payload.expand(
            b"\x01" + zstandard.ZstdCompressor(write_content_size=False).compress(b"x" * 99)
        ),
    ],
)
def test_limits_are_enforced(attempt):
    assert payload.decode(Answer, nested(payload.MAX_NESTING)).id == 1
    with pytest.raises(Rejected) as caught:
        attempt()
    assert caught.value.cause == Cause.LIMIT


@pytest.mark.parametrize(
    "intruder",
    [
        codec.message(36, codec.CREATE, bytes(20)),  # a qdisc
        codec.message(codec.GETROUTE, 0, samples.ROUTE[16:]),
        codec.message(codec.NEWROUTE, 0, b"\x1c" + samples.ROUTE[17:]),  # MPLS
        codec.message(codec.NEWNEIGH, 0, b"\x07" + bytes(11)),  # a bridge's entry
        codec.message(codec.DELROUTE, codec.EXCLUSIVE, samples.ROUTE[16:]),  # the flag for "delete them all"
        samples.ROUTE[:-4],
    ],
)
def test_only_known_netlink_requests_pass_even_among_many_good_ones(intruder):
    gate, good = Gate(), samples.ROUTE * 200
    assert gate.split(good) == gate.split(good) == [samples.ROUTE] * 200
    gate.check(good)
    for batch in (good + intruder + good, intruder * 200):
        for method in (gate.split, gate.check):
            with pytest.raises(Rejected):
                method(batch)
