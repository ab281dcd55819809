"""Frames of several FEs come out in the order of time, whatever their clocks and their faults."""

import base64

from forz.protocol.capture import Frame, Reading
from nem.capture.merge import Merger

SECOND = 10**9


def reading(fe, now, *times, **more):
    frames = b"".join(Frame(each, 1, 60, False, fe.encode()).pack() for each in times)
    return Reading(fe, **{"now": now, "until": now, "frames": base64.b64encode(frames).decode(), **more})


def test_frames_wait_for_an_fe_that_is_behind_and_a_wrong_clock_is_corrected():
    merger, now = Merger(), 100 * SECOND
    assert list(merger.take(reading("a", now, now - SECOND, is_first=True), now - 5, now + 5)) == []
    late = reading("b", now + 7 * SECOND, until=now + 5 * SECOND, is_first=True)
    assert list(merger.take(late, now - 5, now + 5)) == [
        "The clock of b is off. Its times are moved by -7.000 s."
    ]
    assert list(merger.due(now)) == []
    assert list(merger.take(reading("b", now + 8 * SECOND, now + 5 * SECOND), 0, 0)) == []
    assert [(each.data, each.time) for each in merger.due(now)] == [(b"b", 98 * SECOND), (b"a", 99 * SECOND)]


def test_an_fe_that_fails_is_named_once_and_its_losses_are_kept():
    merger = Merger()
    list(merger.take(reading("a", 5, is_first=True, dropped=3, unread=2), 0, 9))
    said = [note for _ in range(2) for note in merger.take(Reading("a", "it did not answer"), 0, 9)]
    said += merger.take(reading("a", 6, is_first=True, dropped=1, unread=4), 0, 9)
    assert [each.split()[1] for each in said] == ["is", "captures"]
    assert (merger.missed(with_unread=False), merger.missed(with_unread=True)) == ({"a": 6}, {"a": 10})
