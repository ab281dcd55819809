"""Which CE's route wins while a share of BGP moves between ce1 and ce2."""

import socket

import pytest

from ce.team.choice import Entry, Situation, View, choose
from ce.team.offers import BGP, Offer, Shape
from forz.netlink import codec, routes


def by(gateway):
    attributes = {routes.DST: bytes(4), routes.GATEWAY: socket.inet_aton(gateway)}
    header = routes.RTMSG.pack(codec.INET, 24, 0, 0, routes.MAIN_TABLE, 0, 0, routes.UNICAST, 0)
    return Shape(BGP, 20, codec.message(codec.NEWROUTE, 0, header + codec.pack(attributes)))


MAIN, BACKUP = by("10.0.3.2"), by("10.0.1.2")
MOVING = Situation(1, is_sharded=True, bgp_yields=True)


def offered(now, own, **before):
    """Each CE's offer once ce1's kernel has that route."""
    offers = tuple((int(name[2:]), Offer.of(shape)) for name, shape in before.items())
    made = choose(now, Entry((own,), frozenset(), offers), View())
    return {f"ce{ce}": Shape(BGP, 20, offer.way) for ce, offer in made.entry.offers}


@pytest.mark.parametrize("absent", [frozenset(), frozenset({2})])
def test_a_new_owner_does_not_divert_traffic_to_the_first_path_that_it_is_given(absent):
    now = MOVING._replace(absent=absent)
    assert offered(now, BACKUP, ce2=MAIN) == {"ce2": MAIN}
    assert offered(now, MAIN, ce2=MAIN) == {"ce1": MAIN} | ({} if absent else {"ce2": MAIN})


def test_a_former_owner_does_not_divert_traffic_to_the_last_path_that_it_has_left():
    assert offered(MOVING, BACKUP, ce1=MAIN, ce2=MAIN) == {"ce2": MAIN}


def test_a_prefix_that_does_not_move_follows_its_changes():
    assert offered(MOVING, BACKUP, ce1=MAIN) == {"ce1": BACKUP}


def test_the_new_owners_path_counts_once_the_move_has_ended():
    now = MOVING._replace(absent=frozenset({2}), bgp_yields=False)
    assert offered(now, BACKUP, ce2=MAIN) == {"ce1": BACKUP}
