import random
from dataclasses import replace

import pytest

from forz import naming
from forz.errors import Cause, Rejected
from forz.protocol import payload
from forz.protocol.association import Association, Duplicate, Joined, Left, Lost, Refused, Unanswered
from forz.protocol.envelope import ALL, ALL_FES, CIPHER, ENCRYPTED, OVERHEAD, PLAIN, Envelope, Type
from forz.protocol.messages import Detour, Endpoint, Hello
from forz.protocol.replay import WINDOW, ReplayWindow
from forz.runtime import element
from tests.unit import samples
from tests.unit.samples import KEYS, PROFILE


class Wire:
    """Delivers at once, and records everything."""

    def __init__(self):
        self.now, self.nodes, self.events, self.recorded = 0.0, {}, {}, []
        self.deaf_to_multicast, self.rejected = set(), []
        self._random = random.Random(1)

    def add(self, host, identity, name, peers=(), **fields):
        profile = replace(PROFILE, name=name, control=Endpoint(f"10.0.0.{host}", 1), **fields)
        envelope = Envelope(1, identity, self._random.getrandbits(60), KEYS)
        self.nodes[host] = Association(envelope, profile, 1.0, self.now, self._random.randbytes)
        self.nodes[host].set_peers([(f"10.0.0.{each}", 1) for each in peers], self.now)
        self.events[host] = []
        self.advance(0)
        return self.nodes[host]

    def advance(self, seconds):
        end = self.now + seconds
        while (deadline := min(node.next_deadline() for node in self.nodes.values())) <= end:
            self.now = deadline
            for host, node in self.nodes.items():
                self.events[host] += node.expire(self.now)
            self.flush()
        self.now = end

    def flush(self):
        while waiting := [each for node in self.nodes.values() for each in node.datagrams()]:
            for address, data in waiting:
                self.recorded.append(data)
                for host in self.nodes:
                    if address[0] == f"10.0.0.{host}" if address else host not in self.deaf_to_multicast:
                        self.rejected.append(self.deliver(host, data, by_group=address is None))

    def deliver(self, host, data, by_group=False):
        node = self.nodes[host]
        message = node.envelope.open(data)
        try:
            self.events[host] += (
                node.receive(message, self.now, by_group=by_group) if node.concerns_us(message) else []
            )
        except Rejected as error:
            return error.cause
        return None

    def kinds(self, host):
        events, self.events[host] = self.events[host], []
        return [type(event) for event in events]


@pytest.fixture
def wire():
    wire = Wire()
    wire.add(1, 1, "fe1")
    wire.advance(10.3)
    wire.add(2, 2, "fe2")
    assert (wire.kinds(1), wire.kinds(2)) == ([Joined], [Joined])  # with no time passing
    return wire


def test_an_element_is_lost_after_three_silent_intervals(wire):
    del wire.nodes[2]
    wire.advance(2.99)
    assert wire.kinds(1) == []
    wire.advance(0.02)
    assert wire.kinds(1) == [Lost]


def test_missed_hellos_are_made_up_for_by_asking(wire):
    wire.deaf_to_multicast.add(1)
    wire.advance(30)
    assert wire.kinds(1) == []


def test_an_element_that_was_itself_stopped_blames_nobody(wire):
    wire.now += 60
    assert wire.nodes[1].expire(wire.now) == []


def test_bye_counts_once_and_a_grace_time_puts_off_the_loss(wire):
    wire.nodes[2].leave(grace=20)
    wire.flush()
    del wire.nodes[2]
    wire.advance(19.9)
    assert wire.kinds(1) == [Left]
    wire.advance(0.2)
    assert wire.kinds(1) == [Lost]


def test_a_restart_replaces_the_old_run_at_once(wire):
    again = wire.add(2, 2, "fe2")
    assert wire.kinds(1) == [Joined]
    assert wire.nodes[1].members[2].run == again.envelope.run


@pytest.mark.parametrize(("identity", "name", "what"), [(2, "fe3", "id"), (3, "fe2", "name")])
def test_the_newer_of_two_duplicates_must_go(wire, identity, name, what):
    wire.advance(0.2)
    wire.add(3, identity, name)
    text = (
        f"duplicate {what}: {name} (id {identity}, at 10.0.0.3) is refused, "
        f"because fe2 (id 2, at 10.0.0.2) has the same {what}. Change --{what}."
    )
    assert wire.events[1] == wire.events[2] == [Duplicate(text, fatal=False)]
    assert Duplicate(text, fatal=True) in wire.events[3]
    assert wire.nodes[1].members[2].profile.control.host == "10.0.0.2"


def test_of_two_duplicates_that_start_together_just_one_goes(wire):
    wire.add(3, 2, "fe3")
    assert sorted(e.fatal for host in (2, 3) for e in wire.events[host] if isinstance(e, Duplicate)) == [
        False,
        True,
    ]


def test_a_message_is_taken_once(wire):
    wire.advance(2)
    message = wire.nodes[1].envelope.open(wire.nodes[2].envelope.seal(Type.NEIGHBOR, ALL, b""))
    wire.nodes[1].admit(message, wire.now)
    with pytest.raises(Rejected) as caught:
        wire.nodes[1].admit(message, wire.now)
    assert caught.value.cause == Cause.REPLAYED


def test_a_whole_recording_makes_no_member_of_a_later_run(wire):
    wire.advance(5)
    del wire.nodes[2]
    later = wire.add(1, 1, "fe1")
    for data in list(wire.recorded):
        wire.deliver(1, data)
    wire.advance(5)
    assert (later.members, set(wire.kinds(1))) == ({}, {Unanswered})


def test_replayed_hellos_do_not_keep_a_dead_element_alive(wire):
    wire.advance(2)
    del wire.nodes[2]
    for _ in range(8):
        for data in list(wire.recorded):
            wire.deliver(1, data)
        wire.advance(0.5)
    assert wire.nodes[1].members == {}


def without_multicast(count):
    wire = Wire()
    wire.deaf_to_multicast = set(range(1, 10))
    for n in range(1, count + 1):
        wire.add(n, n, f"fe{n}", peers=[1])
    wire.advance(0.1)
    return wire


def test_with_no_multicast_one_peer_is_enough_to_learn_all_the_others():
    wire = without_multicast(5)
    assert [wire.kinds(n) for n in wire.nodes] == [[Joined] * 4] * 5
    del wire.nodes[1]
    wire.advance(60)
    assert [wire.kinds(n) for n in wire.nodes] == [[Lost]] * 4
    assert len(wire.nodes[2].ways_to(ALL_FES)) == 1 + 3
    assert Cause.REPLAYED not in wire.rejected


def test_with_no_multicast_one_that_restarts_is_found_even_with_its_peer_gone():
    wire = without_multicast(3)
    del wire.nodes[1], wire.nodes[3]
    wire.advance(60)
    wire.add(3, 3, "fe3", peers=[1])
    wire.advance(2)
    assert (list(wire.nodes[2].members), list(wire.nodes[3].members)) == ([3], [2])


def test_copies_by_unicast_begin_when_multicast_fails_and_end_when_it_is_back(wire):
    assert wire.nodes[2].ways_to(ALL) == [None]
    wire.deaf_to_multicast.add(1)
    wire.advance(5)
    assert wire.nodes[2].ways_to(ALL) == [None, ("10.0.0.1", 1)]
    wire.deaf_to_multicast.clear()
    wire.advance(5)
    assert wire.nodes[2].ways_to(ALL) == [None]
    assert Cause.REPLAYED not in wire.rejected and wire.kinds(1) == []


def test_only_what_goes_to_one_that_cannot_decrypt_is_plain():
    wire = Wire()
    envelope = wire.add(1, 1, "fe1", features=[CIPHER]).envelope
    wire.add(2, 2, "fe2", features=[CIPHER])
    wire.add(3, 3, "fe3")

    def versions():
        return [envelope.seal(Type.NEIGHBOR, to, b"")[0] for to in (2, 3, ALL_FES)]

    assert versions() == [ENCRYPTED, PLAIN, PLAIN]
    wire.add(3, 3, "fe3", features=[CIPHER])
    assert versions() == [ENCRYPTED] * 3


def test_one_that_requires_encryption_never_becomes_a_member_of_one_that_cannot():
    wire = Wire()
    wire.add(1, 1, "fe1", features=[CIPHER], encryption="required")
    wire.add(2, 2, "fe2")
    wire.advance(10)
    assert Refused in wire.kinds(1)
    assert wire.nodes[1].members == wire.nodes[2].members == {}


def test_the_window_allows_gaps_and_reordering_but_no_repeat():
    window = ReplayWindow(floor=10)
    assert [window.take(n) for n in (10, 10**9, 11, 11, 10**9)] == [False, True, True, False, False]
    assert all(window.take(n) for n in range(2 * 10**9, 2 * 10**9 + WINDOW))
    assert not any(window.take(n) for n in (11, 12, 10**9))


def test_a_hello_lists_as_many_detours_as_a_datagram_holds():
    dead = [Detour(naming.port_index(naming.MAX_ID, 1), n.to_bytes(16)) for n in range(5000)]
    assert element._fitted(replace(samples.PROFILE, detours=dead[:1000])).detours == dead[:1000]
    profile = element._fitted(replace(samples.PROFILE, detours=dead))
    hello = payload.encode(Hello(profile, 1.0, bytes(16), bytes(16)))
    assert 64_000 < len(hello) + OVERHEAD <= 65_507 and profile.detours == dead[: len(profile.detours)]
