"""The links and addresses that are kept by notifications, held to a dump after each change."""

import contextlib
import subprocess

import pytest

from fe.backends.kernel.addresses import HeldAddresses
from forz.linux.devices import Devices
from forz.linux.link_cache import LinkCache
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import links
from forz.netlink.codec import U32

CHANGES = (
    "link add va type veth peer name vb",
    "address add 10.0.0.1/24 dev va",
    "link set va up",
    "link set va mtu 1400",
    "link add br0 type bridge",
    "link set va master br0",
    "link set va nomaster",
    "address add 10.0.0.1/24 dev br0",
    "address add fd00::1/64 dev va",
    "link set va down",
    "link set va name vc",
    "address del 10.0.0.1/24 dev br0",
    "link del vc",
)


@pytest.fixture
def cache():
    with contextlib.closing(Namespace.anonymous()) as space, contextlib.closing(Netlink(space)) as netlink:
        yield LinkCache(netlink)


def ip(cache, *lines):
    with cache.netlink.namespace.entered():
        subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)


def test_the_caches_agree_with_a_dump_after_each_change(cache):
    plain, held = Devices(cache.netlink), HeldAddresses(cache)
    for change in CHANGES:
        ip(cache, change)
        assert cache.all() == plain.all(), change
        assert held.by_link() == plain.addresses(), change
        is_there = any(b"\x0a\0\0\x01" in each for own in plain.addresses().values() for each in own)
        assert held.is_answered(1, b"\x0a\0\0\x01", ()) == is_there, change


def test_a_follower_hears_only_of_the_links_that_changed(cache):
    ip(cache, "link add va type bridge", "link add vb type bridge")
    a, changed = cache.find("va"), cache.follow()
    before = cache.known()
    changed.clear()
    cache.change(a.index, {links.TXQLEN: U32.pack(7), links.MTU: U32.pack(1300)})
    assert cache.known()[a.index].mtu == 1300
    assert changed == {a.index}
    assert before[a.index].mtu == 1500
