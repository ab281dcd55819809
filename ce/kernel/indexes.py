"""Keeps the CE's devices off the lowest interface indexes.

A tunnel's module puts devices such as gre0 into every namespace, at the lowest free indexes and for good.
Each machine loads its modules at another time, and an FE needs the CE's indexes for its copies.
"""

import contextlib

from forz.linux.devices import Devices
from forz.netlink import codec, links
from forz.netlink.codec import U32

_PAIRS = 8
"""Linux has nine such devices."""
_GROUP = links.HELPER_GROUP + 1


def skip_the_lowest(devices: Devices) -> None:
    """Linux counts upwards, so it is enough to make some devices and delete them."""
    pair = {links.GROUP: U32.pack(_GROUP), links.LINKINFO: links.info("veth", {})}
    with contextlib.suppress(OSError):  # with no veth, a clash is reported when it happens
        for _ in range(_PAIRS):
            devices.netlink.ask(links.request(codec.NEWLINK, 0, pair, mode=codec.CREATE))
    devices.delete_group(_GROUP)
