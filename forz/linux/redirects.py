"""Tiny BPF programs that move frames from one device to another, and the hooks that they run in.

From Linux 6.6 a program is attached by tcx, which `tc` neither shows nor disturbs. Before that it is the
last filter of a clsact qdisc. Either way it stays with its device, and needs no process.
"""

import contextlib
import ctypes
import errno
import os
import platform
import struct

from forz.errors import ForzError
from forz.linux import tc
from forz.linux.netlink import Netlink

_SYSTEM_CALL = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "ppc64le": 361}.get(platform.machine(), -1)
_LOAD, _ATTACH, _DETACH, _BY_ID, _INFO, _QUERY = 5, 8, 9, 13, 15, 16
_CLASSIFIER, _TCX_INGRESS, _TCX_EGRESS = 3, 46, 47
_REDIRECT, _TO_INGRESS, _NEXT = 23, 1, -1
_MARK_OFFSET, _SOCKET_OFFSET, _NAME_OFFSET = 8, 168, 64
_MAX_PROGRAMS = 64
_INSTRUCTION = struct.Struct("<BBhi")
_libc = ctypes.CDLL(None, use_errno=True)


def _bpf(command: int, attributes: bytes | ctypes.Array[ctypes.c_char]) -> int:
    result: int = _libc.syscall(ctypes.c_long(_SYSTEM_CALL), command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _to(target: int, *, ingress: bool, spare_own: bool) -> list[tuple[int, int, int, int]]:
    """With `spare_own`, a frame that a socket of this namespace has sent goes on its way."""
    spare = [(0x79, 0x12, _SOCKET_OFFSET, 0), (0xB7, 0, 0, _NEXT), (0x55, 2, 3, 0)]
    redirect = [
        (0xB7, 1, 0, target),
        (0xB7, 2, 0, _TO_INGRESS * ingress),
        (0x85, 0, 0, _REDIRECT),
        (0x95, 0, 0, 0),
    ]
    return spare * spare_own + redirect


def _load(program: list[tuple[int, int, int, int]]) -> int:
    code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(*each) for each in program))
    licence = ctypes.create_string_buffer(b"Dual MIT/GPL")
    addresses = ctypes.addressof(code), ctypes.addressof(licence)
    try:
        return _bpf(_LOAD, struct.pack("<IIQQ24x16s", _CLASSIFIER, len(program), *addresses, tc.OWN_NAME))
    except OSError as error:
        raise ForzError(f"the kernel refuses a BPF program: {error.strerror}.") from None


class Hook:
    """The ingress or the egress of one device."""

    def __init__(self, netlink: Netlink, index: int, *, egress: bool) -> None:
        self._netlink, self._index, self._egress = netlink, index, egress
        self._type = _TCX_EGRESS if egress else _TCX_INGRESS

    def redirect(self, target: int, *, ingress: bool, spare_own: bool = False) -> None:
        """In place of what Forz had here."""
        self._set(_load(_to(target, ingress=ingress, spare_own=spare_own)))

    def redirect_by_mark(self) -> None:
        """To the ingress of the device whose index is the frame's mark, which is cleared."""
        take = [
            (0x61, 0x16, _MARK_OFFSET, 0),
            (0xB7, 2, 0, 0),
            (0x63, 0x21, _MARK_OFFSET, 0),
            (0xBF, 0x61, 0, 0),
        ]
        self._set(_load(take + _to(0, ingress=True, spare_own=False)[1:]))

    def _set(self, program: int) -> None:
        before = self._attached()
        try:
            if before is None:
                tc.set_own_filter(self._netlink, self._index, program, egress=self._egress)
                return
            with self._netlink.namespace.entered():
                _bpf(_ATTACH, struct.pack("<III", self._index, program, self._type))
        finally:
            os.close(program)
        self._detach([identity for identity, is_own in before if is_own])

    def clear(self, *, keep_qdisc: bool) -> None:
        if (attached := self._attached()) is None:
            tc.remove_own_filter(self._netlink, self._index, egress=self._egress, keep_qdisc=keep_qdisc)
        else:
            self._detach([identity for identity, is_own in attached if is_own])

    def is_set(self) -> bool:
        if (attached := self._attached()) is None:
            return any(tc.filters(self._netlink, self._index, egress=self._egress))
        return any(is_own for _, is_own in attached)

    def has_others(self) -> bool:
        """Whether someone else has a program here by tcx."""
        return not all(is_own for _, is_own in self._attached() or ())

    def _attached(self) -> list[tuple[int, bool]] | None:
        """Each program's id, and whether it is Forz's. None on a kernel with no tcx."""
        ids = (ctypes.c_uint32 * _MAX_PROGRAMS)()
        query = struct.pack("<IIIIQI36x", self._index, self._type, 0, 0, ctypes.addressof(ids), _MAX_PROGRAMS)
        answer = ctypes.create_string_buffer(query, len(query))
        try:
            with self._netlink.namespace.entered():
                _bpf(_QUERY, answer)
        except OSError as error:
            return [] if error.errno == errno.ENODEV else None
        return [(each, _is_own(each)) for each in ids[: struct.unpack_from("<I", answer, 24)[0]]]

    def _detach(self, identities: list[int]) -> None:
        for identity in identities:
            program = _bpf(_BY_ID, struct.pack("<I", identity))
            try:
                with self._netlink.namespace.entered():
                    _bpf(_DETACH, struct.pack("<III", self._index, program, self._type))
            finally:
                os.close(program)


def _is_own(identity: int) -> bool:
    info = ctypes.create_string_buffer(_NAME_OFFSET + 16)
    with contextlib.suppress(OSError):  # it has just gone
        program = _bpf(_BY_ID, struct.pack("<I", identity))
        try:
            request = struct.pack("<IIQ", program, len(info), ctypes.addressof(info))
            _bpf(_INFO, ctypes.create_string_buffer(request, len(request)))
        finally:
            os.close(program)
    return info.raw[_NAME_OFFSET:].rstrip(b"\0") == tc.OWN_NAME
