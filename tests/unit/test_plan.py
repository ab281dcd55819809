from hypothesis import given
from hypothesis import strategies as st

from forz.replication import plan
from forz.replication.hold import Hold, HoldRule
from forz.replication.log import EntryType, Log
from tests.simulation.kernel import Kernel, link, nexthop, route

ROUTES = [
    route(destination, length, device=2, gateway=bytes([n]) * len(destination)).request()
    for destination in (bytes([10, 0, 0, 0]), bytes([32] + [0] * 15))
    for length in (8, 9)
    for n in range(4)
]
TABLES = st.lists(st.sampled_from(ROUTES), unique=True)


def kernel_with(requests):
    kernel = Kernel()
    assert not kernel.apply([link(2), *requests])
    return kernel


@given(have=TABLES, want=TABLES, blunt=st.booleans())
def test_a_plan_gives_the_wanted_routes_in_their_order_and_spares_equal_slots(have, want, blunt):
    kernel, goal, disturbed = kernel_with(have), kernel_with(want), set()
    equal = {slot for slot, held in goal.slots.items() if kernel.slots.get(slot) == held}
    kernel.on_removal = kernel.on_addition = disturbed.add
    found = plan.for_routes(have, want, blunt=blunt)
    assert not kernel.apply(
        found.requests + [plan.Route.parse(each).removal_of_first() for each in found.extra]
    )
    assert kernel.slots == goal.slots
    assert not disturbed & equal
    assert bool(found.differences) == bool(disturbed)


def test_a_changed_route_is_replaced_and_never_absent():
    kernel, removed = kernel_with(ROUTES[:1]), []
    kernel.on_removal = removed.append
    kernel.apply(plan.for_routes(ROUTES[:1], ROUTES[1:2]).requests)
    assert (list(kernel.slots.values()), removed) == ([ROUTES[1:2]], [])


def test_the_log_is_bounded():
    log = Log(1, max_bytes=2000)
    for _ in range(100):
        log.append(EntryType.CHANGES, 0, 0, bytes(100), 0.0)
    assert (log.head, log.head - log.oldest < 10) == (100, True)


def started_hold():
    hold = Hold(HoldRule(quiet=30, share=0.9, limit=300))
    hold.start(0, routes=0)
    assert not hold.settled(0, routes=0, stale=1000)
    return hold


def test_a_hold_ends_after_a_quiet_time_once_most_routes_are_back():
    hold = started_hold()
    assert [hold.settled(now, routes=900, stale=100) for now in (10, 39, 40)] == [False, False, True]


def test_a_hold_outlasts_a_quiet_time_while_most_are_missing_but_not_its_limit():
    hold = started_hold()
    assert [hold.settled(now, routes=500, stale=500) for now in (10, 299, 300)] == [False, False, True]


def test_a_growing_table_outlasts_the_limit_and_a_flapping_route_does_not():
    hold = started_hold()
    assert not any(hold.settled(now, routes=now, stale=0) for now in range(0, 5000, 29))
    assert any(hold.settled(5000 + n, routes=4000 + n % 2, stale=0) for n in range(31))


def test_a_nexthop_moves_before_the_link_that_it_leaves_goes_down():
    before = [link(2), link(3), nexthop(1, 2, bytes(4))]
    kernel = kernel_with([*before, route(bytes(4), 8, nhid=1).request()])
    kernel.apply(plan.for_objects(before, [link(2, up=False), link(3), nexthop(1, 3, bytes(4))]).requests)
    assert len(kernel.slots) == 1
