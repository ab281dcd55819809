"""Compiles a tcpdump filter with libpcap."""

import contextlib
import ctypes
from ctypes import byref, c_char_p, c_uint, c_void_p

from forz import naming
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.protocol.capture import INSTRUCTION, MAX_INSTRUCTIONS

MAX_TEXT = 20_000
_NO_NETMASK = c_uint(2**32 - 1)


class _Program(ctypes.Structure):
    _fields_ = (("length", c_uint), ("code", c_void_p))


def compile_filter(text: str, length: int) -> bytes:
    """A program that keeps this much of a frame.

    Only for a live interface does libpcap know where Linux keeps a frame's VLAN tag and direction. So it gets
    the loopback of an empty namespace.
    """
    if len(text) > MAX_TEXT:
        raise ForzError(f"the filter is longer than the limit of {MAX_TEXT:,} characters.")
    try:
        library = ctypes.CDLL("libpcap.so.0.8")
    except OSError:
        raise ForzError("a capture needs libpcap. On Debian or Ubuntu: apt install libpcap0.8") from None
    library.pcap_open_live.restype, library.pcap_geterr.restype = c_void_p, c_char_p
    reason, program = ctypes.create_string_buffer(256), _Program()
    with contextlib.closing(Namespace.anonymous()) as empty, empty.entered():
        with contextlib.closing(Netlink(empty)) as netlink:
            Devices(netlink).set_up(naming.LOOPBACK)
        handle = c_void_p(library.pcap_open_live(b"lo", length, 0, 0, reason))
    if not handle:
        raise ForzError(f"libpcap cannot compile a filter here: {reason.value.decode()}.")
    try:
        if library.pcap_compile(handle, byref(program), text.encode(errors="replace"), 1, _NO_NETMASK):
            raise ForzError(f"'{text[:200]}' is no filter: {library.pcap_geterr(handle).decode()}.")
        if program.length > MAX_INSTRUCTIONS:
            raise ForzError(f"the filter takes more than the limit of {MAX_INSTRUCTIONS:,} instructions.")
        return ctypes.string_at(program.code, program.length * INSTRUCTION.size)
    finally:
        library.pcap_freecode(byref(program))
        library.pcap_close(handle)
