"""The parts of the pcap and ixp backends that do no I/O."""

from hypothesis import given
from hypothesis import strategies as st

from fe.backends.ixp.admission import Admission
from fe.backends.ixp.x10.tcam import Tcam
from fe.backends.pcap import neighbors
from fe.backends.pcap.neighbors import Cache

KEYS = st.builds(lambda a, n: (a >> 8 - n << 8 - n) << 8 | n, st.integers(0, 255), st.integers(0, 8))
CHANGES = st.lists(st.dictionaries(KEYS, st.none() | st.integers(3, 9), max_size=12), max_size=12)
OWN, FAR = (1, b"own"), (2, b"far")


def longest(table, address):
    keys = ((address >> 8 - n << 8 - n) << 8 | n for n in range(8, -1, -1))
    return next(((key, table[key]) for key in keys if key in table), None)


@given(CHANGES, st.integers(1, 20))
def test_a_full_tcam_answers_rightly_or_not_at_all_and_moves_one_entry_a_length(batches, capacity):
    tcam, admission, table = Tcam(8, capacity), Admission(capacity), {}
    for changes in batches:
        table = {key: hop for key, hop in (table | changes).items() if hop}
        for key, hop in sorted(admission.update(changes).items(), key=lambda each: each[1] is not None):
            lengths, moves = {cell.key & 0xFF for cell in filter(None, tcam.cells)}, tcam.operations["moves"]
            tcam.put(key, hop) if hop else tcam.remove(key)
            assert tcam.operations["moves"] - moves <= len(lengths)
        order = [cell.key & 0xFF for cell in tcam.cells[: len(tcam)]]
        assert order == sorted(order, reverse=True)
        assert (len(tcam), admission.left_out) == (min(len(table), capacity), max(len(table) - capacity, 0))
        for address in range(256):
            assert tcam.search(address) in (longest(table, address), *[None] * bool(admission.left_out))


class Outside:
    def __init__(self):
        self.told = []

    def __getattr__(self, name):
        return lambda *arguments: self.told.append((name, *arguments))

    def take(self):
        told, self.told = self.told, []
        return told


def test_a_neighbour_is_resolved_aged_probed_and_lost():
    outside = Outside()
    cache = Cache(outside, lambda port: port == 1)
    assert cache.use(OWN, 0) == cache.use(OWN, 0.5) == b""
    cache.hold(OWN, "first")
    cache.learn(OWN, b"mac", 0.6, confirmed=True)
    assert outside.take() == [("ask", OWN, b""), ("changed", OWN, b"mac"), ("release", "first", b"mac")]
    assert (cache.use(OWN, 20), outside.take(), cache.state(OWN, 21)) == (b"mac", [], "stale")
    assert cache.use(OWN, 21) == b"mac"
    for now in (22, 23, 24):
        cache.expire(now)
    assert outside.take() == [("ask", OWN, b"mac")] * 3 + [("changed", OWN, b"")]
    assert not cache.entries


def test_waiting_is_bounded_and_ends_and_another_fes_neighbour_outlasts_its_daemon():
    outside = Outside()
    cache = Cache(outside, lambda port: port == 1)
    cache.learn(OWN, b"unasked", 0, confirmed=True)
    cache.use(OWN, 0)
    for number in range(100):
        cache.hold(OWN, number)
    cache.learn(FAR, b"mac", 0, confirmed=True, create=True)
    for now in range(1, 100):
        cache.expire(now)
        assert cache.use(FAR, now) == b"mac"
    assert [each[1:] for each in outside.take() if each[0] == "release"] == [(n, b"") for n in range(64)]
    cache.learn(FAR, b"mac", 100, confirmed=True)
    cache.expire(131 + neighbors.FORGET_AFTER)
    assert (cache.overflows, cache.entries) == (36, {})


def test_a_scan_behind_one_port_uses_only_that_ports_share():
    outside = Outside()
    cache = Cache(outside, lambda port: True)
    for n in range(10_000):
        cache.use((2, n.to_bytes(4)), 0)
        for _ in range(3):
            cache.hold((2, n.to_bytes(4)), "scan")
    assert len(outside.take()) == neighbors.MAX_UNRESOLVED
    cache.use(OWN, 0)
    cache.hold(OWN, "wanted")
    cache.learn(OWN, b"mac", 0, confirmed=True)
    assert ("release", "wanted", b"mac") in outside.take()
    for now in range(1, 5):
        cache.expire(now)
    outside.take()
    cache.use((2, b"next"), 5)
    assert outside.take() == [("ask", (2, b"next"), b"")]
