"""XDP programs in a port's driver."""

import contextlib
import struct

from forz.linux.devices import Devices
from forz.linux.generic import Family
from forz.netlink import codec, links
from forz.netlink.codec import U32

_DESCRIPTOR, _FLAGS, _IN_DRIVER = 1, 3, 4
_GET_DEVICE, _FEATURES = 1, 3
_REDIRECTS, _TAKES_REDIRECTED = 0x1 | 0x2, 0x4


def attach(devices: Devices, index: int, program: int) -> None:
    found = {_DESCRIPTOR: struct.pack("<i", program), _FLAGS: U32.pack(_IN_DRIVER)}
    devices.change(index, {links.XDP: codec.pack(found)})


def detach(devices: Devices, index: int) -> None:
    with contextlib.suppress(OSError):  # its driver has no XDP
        attach(devices, index, -1)


def can_redirect(devices: Devices, index: int) -> bool:
    """Linux says so from 6.3 on. Before that, only trying would tell, and frames would be lost."""
    return _features(devices, index) & _REDIRECTS == _REDIRECTS


def takes_redirected(devices: Devices, index: int) -> bool:
    """Most drivers do only while they have a program."""
    return bool(_features(devices, index) & _TAKES_REDIRECTED)


def _features(devices: Devices, index: int) -> int:
    features = b""
    with (
        contextlib.closing(Family(devices.netlink.namespace, "netdev")) as family,
        contextlib.suppress(OSError),
    ):
        features = family.ask(_GET_DEVICE, {1: U32.pack(index)}).get(_FEATURES, b"")
    return codec.number(features)
