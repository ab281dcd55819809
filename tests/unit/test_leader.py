"""One CE, whose FEs are played by hand."""

import pytest

from forz.protocol import payload
from forz.protocol.envelope import Type
from forz.protocol.messages import Outcome, Report
from forz.protocol.transport import Traits
from forz.replication.delivery import Delivery
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from tests.simulation.kernel import Kernel, link, route

EPOCH, SETTLED, NEW = 7, 1, 2
DUMP = 0.01
"""What the leader reckons that a dump of this table costs."""


class Script:
    """One FE has long had its table. The other has just been sent its snapshot, and says nothing more."""

    def __init__(self):
        kernel, self.now = Kernel(), 0.0
        table = (route(bytes([10, *n.to_bytes(2), 0]), 24, device=2, gateway=bytes(4)) for n in range(5000))
        kernel.apply([link(2), *(each.request() for each in table)])
        kernel.listen_anew()
        self.kernel = kernel
        delivery = Delivery(Log(EPOCH), lambda *_: None, lambda *_: None, Traits())
        self.leader = Leader(kernel, "life", delivery, Policy())
        self.join(SETTLED, compared=1)
        self.join(NEW)
        self.leader.step(self.now)
        self.now = DUMP
        self.run_until(lambda wake: wake > self.now, tick=0)
        settled = self.leader.cursors[SETTLED]
        settled.comparing = 0
        settled.received = settled.installed = self.leader.log.head

    def join(self, fe, compared=0):
        self.leader.add(fe)
        report = Report(1, EPOCH, outcome=Outcome(compared))
        self.leader.receive(fe, Type.REPORT, payload.compress(payload.encode(report)), self.now)

    def comparisons(self):
        return {fe: cursor.comparing for fe, cursor in self.leader.cursors.items()}

    def run_until(self, done, tick):
        for _ in range(1000):
            if done(self.leader.step(self.now)):
                return self.now
            self.now += tick
        raise AssertionError("the leader never got there")

    def next_dump(self):
        before = self.leader.number
        return self.run_until(lambda _: self.leader.number > before, DUMP / 10)


def test_a_comparison_waits_for_another_fes_snapshot_but_not_for_a_stalled_one():
    script = Script()
    script.leader.compare(script.now)
    assert script.next_dump() == pytest.approx(6 * DUMP, abs=DUMP / 5)


def test_verify_does_not_wait_for_a_snapshot():
    script = Script()
    asked = script.now
    script.leader.compare(asked, urgent=True)
    assert script.next_dump() < asked + DUMP


def dumping(*, urgent):
    """The settled FE alone, in the middle of a comparison."""
    script = Script()
    script.leader.remove(NEW)
    script.leader.compare(script.now, urgent=urgent)
    script.next_dump()
    assert script.comparisons() == {SETTLED: 2}
    return script


def test_a_new_fe_does_not_wait_for_a_dump_that_is_in_no_hurry():
    script = dumping(urgent=False)
    script.join(NEW)
    script.leader.step(script.now)
    assert script.comparisons() == {SETTLED: 0, NEW: 3}
    assert not script.leader.is_current(SETTLED)


def test_the_dump_of_a_verify_is_not_broken_off():
    script = dumping(urgent=True)
    script.join(NEW)
    script.leader.step(script.now)
    assert script.comparisons() == {SETTLED: 2, NEW: 0}


def test_a_verify_that_waits_behind_the_dump_shares_the_snapshots():
    script = dumping(urgent=False)
    script.leader.compare(script.now, urgent=True)
    script.join(NEW)
    script.leader.step(script.now)
    assert script.comparisons() == {SETTLED: 3, NEW: 3}


def test_fes_that_keep_joining_put_a_comparison_off_only_once():
    script = dumping(urgent=False)
    script.join(NEW)
    script.leader.step(script.now)
    script.leader.cursors[SETTLED].installed = script.leader.log.head + 1
    script.next_dump()
    script.join(3)
    script.leader.step(script.now)
    assert script.comparisons() == {SETTLED: 4, NEW: 3, 3: 0}


@pytest.mark.parametrize("failing", ["objects", "settings", "routes"])
def test_a_dump_that_fails_is_made_again(failing):
    def fail(*_):
        raise OSError("the kernel refuses")

    script = Script()
    script.leader.remove(NEW)
    script.leader.compare(script.now, urgent=True)
    setattr(script.kernel, failing, fail)
    with pytest.raises(OSError, match="refuses"):
        script.run_until(lambda _: False, DUMP)
    delattr(script.kernel, failing)
    failed = script.leader.number
    script.run_until(lambda _: script.comparisons()[SETTLED] > failed, DUMP)
