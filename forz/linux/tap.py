"""TAP devices, which can outlive their descriptor. Frames start with an offload header, as in DATA."""

import ctypes
import fcntl
import os
import struct

from forz.errors import ForzError
from forz.linux.namespace import Namespace
from forz.protocol.frames import MAX_FRAME, OFFLOAD_BYTES

_SET_INTERFACE, _SET_PERSIST, _GET_INTERFACE = 0x400454CA, 0x400454CB, 0x800454D2
_SET_INDEX, _SET_CARRIER = 0x400454DA, 0x400454E2
_SET_OFFLOAD, _ATTACH_FILTER = 0x400454D0, 0x401054D5
_TAP_WITH_OFFLOAD_HEADER = 0x0002 | 0x1000 | 0x4000
_BARE_TUN = 0x0001 | 0x1000
_CHECKSUMS_AND_TSO = 0xF
MAX_GSO = MAX_FRAME - OFFLOAD_BYTES
"""To be set on each TAP, so that every frame fits into DATA."""
MAX_MTU = 65521
_REQUEST = struct.Struct("16sH22x")


def attach(namespace: Namespace, name: str, index: int, *, lasting: bool = True) -> int:
    """A descriptor for the TAP of this name, which is made with this index if it is missing."""
    descriptor = _open(namespace, name, index, _TAP_WITH_OFFLOAD_HEADER)
    fcntl.ioctl(descriptor, _SET_OFFLOAD, _CHECKSUMS_AND_TSO)
    fcntl.ioctl(descriptor, _SET_PERSIST, lasting)
    return descriptor


def tun(namespace: Namespace, name: str, index: int) -> int:
    """A device for plain IP packets."""
    return _open(namespace, name, index, _BARE_TUN)


def _open(namespace: Namespace, name: str, index: int, flags: int) -> int:
    try:
        with namespace.entered():
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK | os.O_CLOEXEC)
    except FileNotFoundError:
        raise ForzError(
            "/dev/net/tun is missing. Load the tun module, or give the container that device."
        ) from None
    try:
        fcntl.ioctl(descriptor, _SET_INDEX, struct.pack("I", index))
        fcntl.ioctl(descriptor, _SET_INTERFACE, _REQUEST.pack(name.encode(), flags))
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def sink(namespace: Namespace, name: str, index: int) -> int:
    """A TAP with no offloads that discards what is sent into it, and goes when its descriptor is closed."""
    descriptor = attach(namespace, name, index, lasting=False)
    fcntl.ioctl(descriptor, _SET_OFFLOAD, 0)
    keep_nothing = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
    fcntl.ioctl(descriptor, _ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(keep_nothing)))
    return descriptor


def name_of(descriptor: int) -> str | None:
    """None once the device has been deleted."""
    try:
        name: bytes = _REQUEST.unpack(fcntl.ioctl(descriptor, _GET_INTERFACE, bytes(_REQUEST.size)))[0]
    except OSError:
        return None
    return name.rstrip(b"\0").decode(errors="replace")


def set_carrier(descriptor: int, on: bool) -> None:
    fcntl.ioctl(descriptor, _SET_CARRIER, struct.pack("i", on))


def read(descriptor: int, limit: int) -> list[bytes]:
    """The frames that are waiting. Raises OSError once the device has been deleted."""
    frames = []
    try:
        for _ in range(limit):
            frames.append(os.read(descriptor, 2**16 + 64))
    except BlockingIOError:
        pass
    return frames
