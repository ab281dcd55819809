"""The contract in forz/mirror/base.py, for each example of every kind, between two real kernels."""

import subprocess

import pytest

from ce.team.shared import Shared
from forz import naming
from forz.linux.namespace import Namespace
from forz.linux.netlink import Monitor, Netlink
from forz.linux.table import KernelTable
from forz.mirror import kinds
from forz.mirror.base import Wrapped
from forz.mirror.gate import Gate
from forz.netlink import codec
from forz.protocol import payload
from forz.protocol.messages import Share
from forz.replication import plan
from forz.replication.capture import Capture
from tests.lab.harness import eventually

PORT = naming.port_index(1, 1)
SETUP = f"""
sysctl -qw net.ipv6.conf.default.addr_gen_mode=1
ip link add port index {PORT} address 02:00:00:00:00:01 type veth peer name far index 9
ip link set lo up && ip link set far up && ip link set port up
ip address add 10.0.1.1/24 dev port && ip address add fd00:1::1/64 dev port nodad
ip link show port | grep -q LOWER_UP
"""


def examples(wanted):
    """No kernel takes the requests of a `Wrapped` kind, so tests/lab/test_stacking.py gives them to FEs."""
    plain = [kind for kind in kinds.KINDS if wanted(kind) and not isinstance(kind, Wrapped)]
    cases = [(kind, example) for kind in plain for example in kind.examples]
    return pytest.mark.parametrize(("kind", "example"), cases, ids=[example for _, example in cases])


class Kernel(KernelTable):
    def __init__(self):
        super().__init__(Netlink(Namespace.anonymous()))
        self.run(SETUP)

    def run(self, script):
        with self.netlink.namespace.entered():
            subprocess.run(["sh", "-ec", script.format(port="port")], check=True)

    def held(self):
        return plan.grouped(self.objects(), kinds.key)

    def take(self, requests):
        assert Gate().split(b"".join(requests)) == requests
        assert self.netlink.write(requests) == []

    def mend(self, wanted):
        found = plan.for_objects(self.objects(), wanted)
        self.take(found.requests + [kinds.removal(each) for each in found.extra])
        return found.differences


@pytest.fixture
def pair():
    both = Kernel(), Kernel()
    assert both[0].held() == both[1].held()
    yield both
    for each in both:
        each.netlink.close()
        each.netlink.namespace.close()


def test_every_kind_has_examples_and_a_name_and_type_of_its_own():
    assert all(kind.examples for kind in kinds.KINDS)
    assert (
        len({kind.name for kind in kinds.KINDS})
        == len({kind.new for kind in kinds.KINDS})
        == len(kinds.KINDS)
    )


def test_the_core_kinds_are_those_of_the_first_release():
    assert {kind.new for kind in kinds.BY_TYPE.values() if kind.core} == {16, 20, 24, 28, 32, 80, 104}


@examples(lambda kind: True)
def test_a_change_is_announced_or_polled_and_its_requests_repeat_it(pair, kind, example):
    ce, fe = pair
    monitor, capture = Monitor(ce.netlink.namespace, kind.groups), Capture()
    polled = ce.objects_of(kind.new, kind.polled())
    capture.remember(ce.objects())
    ce.run(example)
    notes = []

    def heard():
        notes.extend(monitor.read(100)[0])
        return notes

    if ce.objects_of(kind.new, kind.polled()) == polled:
        changes = capture.translate(eventually(heard))
        assert changes.effects
        fe.take(codec.split(changes.requests))
        assert fe.held() == ce.held()
    monitor.close()


@examples(lambda kind: kind.dumps())
def test_a_comparison_makes_it_and_removes_it_again(pair, kind, example):
    ce, fe = pair
    before = fe.objects()
    ce.run(example)
    differences = fe.mend(ce.objects())
    assert {kinds.of(request) for request, _ in differences} == {kind}
    assert fe.held() == ce.held()
    assert fe.mend(ce.objects()) == []
    assert fe.mend(before)
    assert fe.held() == plan.grouped(before, kinds.key)


@examples(lambda kind: kind.dumps())
def test_its_form_is_stable_and_can_be_described(pair, kind, example):
    ce, fe = pair
    ce.run(example)
    made = set(ce.objects()) - set(fe.objects())
    assert made and kind.is_in_use(ce.objects_of(kind.new))
    for request in made:
        assert kind.canonical(request) == request
        assert kind.key(request)[0] == kind.new
        assert kind.key(kind.removal(request)) == kind.key(request)
        assert kind.link_of(request) in (0, PORT)
        assert kinds.line(request, {PORT: "port"}) == kind.line(request, {PORT: "port"}) != ""


@examples(lambda kind: kind.shared)
def test_what_one_ce_sets_the_other_has_and_can_undo(pair, kind, example):
    before = pair[0].objects()
    first, second = (Shared(n, kernel, {}, known=False) for n, kernel in enumerate(pair, 1))

    def tell(source, sink):
        assert source.look()
        share = payload.decode(Share, payload.encode(source.share(False, [])))
        sink.look()
        sink.merge(share.registers | (share.extensions or {}))
        sink.apply()

    tell(first, second)
    pair[0].run(example)
    tell(first, second)
    assert pair[0].held() == pair[1].held() != plan.grouped(before, kinds.key)
    pair[1].mend(before)
    tell(second, first)
    assert pair[0].held() == plan.grouped(before, kinds.key)


def test_a_restarted_ce_does_not_undo_what_was_set_meanwhile(pair):
    first, second = (Shared(n, kernel, {}, known=False) for n, kernel in enumerate(pair, 1))
    assert first.look() and second.look()
    pair[0].run("ip link set port mtu 1400")
    assert first.look()
    restarted = Shared(2, pair[1], second.registers, known=True)
    assert not restarted.look()
    assert restarted.merge(first.registers)
    restarted.apply()
    assert pair[0].held() == pair[1].held()


def test_notifications_of_other_types_and_families_are_passed_over():
    bucket, bridge_port = codec.message(116, 0, bytes(8)), codec.message(codec.NEWLINK, 0, b"\7" + bytes(15))
    solicitation = codec.message(codec.GETNEIGH, 0, b"\2" + bytes(11))
    changes = Capture().translate([bucket, bridge_port, solicitation])
    assert (changes.requests, changes.effects) == (b"", 0)
