"""A small typed binding to NRL's libnorm: one session, with one stream out or streams in."""

import contextlib
import ctypes
import functools
import os
import socket
from collections.abc import Iterator
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_uint, c_uint8, c_uint16, c_void_p
from typing import Any

from forz.errors import ForzError
from forz.linux.netlink import set_buffer

SONAME = "libnorm.so.1"
BLOCK = 64
_BUFFER = _SOCKET_BUFFER = 4 * 2**20
_ROUND_TRIP = 0.001
_REPAIR_PARITY = 16
_FEC_SCHEME = 129  # Reed-Solomon with the payload id that Wireshark can decode
_OBJECT_UPDATED, _OBJECT_ENDED, _STREAM = 19, (20, 21), 3
_PROBE_NONE, _FLUSH_ACTIVE = 0, 2


class _Event(ctypes.Structure):
    _fields_ = (("type", c_int), ("session", c_void_p), ("sender", c_void_p), ("object", c_void_p))


_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "CreateInstance": (c_void_p, c_bool),
    "GetDescriptor": (c_int, c_void_p),
    "GetNextEvent": (c_bool, c_void_p, POINTER(_Event), c_bool),
    "SetDebugLevel": (None, c_uint),
    "CreateSession": (c_void_p, c_void_p, c_char_p, c_uint16, c_uint),
    "DestroySession": (None, c_void_p),
    "SetMulticastInterface": (c_bool, c_void_p, c_char_p),
    "SetMulticastLoopback": (c_bool, c_void_p, c_bool),
    "SetTTL": (c_bool, c_void_p, c_uint8),
    "SetRxPortReuse": (None, c_void_p, c_bool, c_char_p, c_char_p, c_uint16),
    "SetTxPort": (c_bool, c_void_p, c_uint16, c_bool, c_char_p),
    "SetTxRate": (None, c_void_p, c_double),
    "SetGrttEstimate": (None, c_void_p, c_double),
    "SetGrttMax": (None, c_void_p, c_double),
    "SetGrttProbingMode": (None, c_void_p, c_int),
    "SetBackoffFactor": (None, c_void_p, c_double),
    "SetFlowControl": (None, c_void_p, c_double),
    "SetAutoParity": (None, c_void_p, c_uint8),
    "StartSender": (c_bool, c_void_p, c_uint16, c_uint, c_uint16, c_uint16, c_uint16, c_uint8),
    "GetTxPort": (c_uint16, c_void_p),
    "StreamOpen": (c_void_p, c_void_p, c_uint, c_char_p, c_uint),
    "StreamSetPushEnable": (None, c_void_p, c_bool),
    "StreamWrite": (c_uint, c_void_p, c_char_p, c_uint),
    "StreamFlush": (None, c_void_p, c_bool, c_int),
    "SetDefaultUnicastNack": (None, c_void_p, c_bool),
    "StartReceiver": (c_bool, c_void_p, c_uint),
    "ObjectGetType": (c_int, c_void_p),
    "StreamRead": (c_bool, c_void_p, c_void_p, POINTER(c_uint)),
    "StreamSeekMsgStart": (c_bool, c_void_p),
}


_idle: list[int] = []
"""Instances with no session. They are used again, since the library leaks a descriptor for each."""


@functools.cache
def load(soname: str = SONAME) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(soname)
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(library, f"Norm{name}")
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError) as error:
        raise ForzError(
            f"the norm transport needs NRL's libnorm ({error}). On Debian or Ubuntu: apt install libnorm1"
        ) from None
    library.NormSetDebugLevel(0)
    return library


def _random(size: int) -> int:
    return 1 + int.from_bytes(os.urandom(size)) % ((1 << 8 * size) - 2)


def _enlarge(address: tuple[str, int], *, send: bool) -> None:
    """The buffer of the library's socket at this address.

    Its own calls stop at `rmem_max` and `wmem_max`, by default 208 KiB, and it does not give its sockets out.
    """
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # it has been closed since
            if not os.readlink(f"/proc/self/fd/{name}").startswith("socket:"):
                continue
            with socket.fromfd(int(name), socket.AF_INET, socket.SOCK_DGRAM) as sock:
                kind = [sock.getsockopt(socket.SOL_SOCKET, n) for n in (socket.SO_DOMAIN, socket.SO_TYPE)]
                if kind == [socket.AF_INET, socket.SOCK_DGRAM] and sock.getsockname() == address:
                    set_buffer(sock, _SOCKET_BUFFER, send=send)


class Session:
    """The library runs the protocol on a thread of its own, and signals events on `fileno`."""

    def __init__(self, group: str, port: int, host: str, interface: str) -> None:
        self._norm = norm = load()
        self._instance: int | None = (
            _idle.pop() if _idle else self._must(norm.NormCreateInstance(False), "start")
        )
        self._session = self._must(
            norm.NormCreateSession(self._instance, group.encode(), port, _random(4)), "start"
        )
        self._group, self._host = (group, port), host
        self._stream = None
        self._in_step: set[int] = set()
        self._scratch = ctypes.create_string_buffer(2**16)
        norm.NormSetRxPortReuse(self._session, True, group.encode(), None, 0)
        norm.NormSetTxPort(self._session, 0, False, host.encode())
        norm.NormSetMulticastInterface(self._session, interface.encode())
        norm.NormSetTTL(self._session, 1)
        norm.NormSetBackoffFactor(self._session, 0.0)

    def fileno(self) -> int:
        return int(self._norm.NormGetDescriptor(self._instance))

    def start_sender(self, rate: float, parity: int, segment: int) -> None:
        norm, session = self._norm, self._session
        norm.NormSetMulticastLoopback(session, True)  # an FE may be on this machine
        norm.NormSetTxRate(session, rate)
        norm.NormSetFlowControl(session, 0.0)
        norm.NormSetGrttProbingMode(session, _PROBE_NONE)  # probing starts from half a second
        norm.NormSetGrttMax(session, _ROUND_TRIP)
        norm.NormSetGrttEstimate(session, _ROUND_TRIP)
        norm.NormSetAutoParity(session, parity)
        # Receivers take a restarted sender with the same instance id for the old one, and drop its data.
        started = norm.NormStartSender(
            session, _random(2), _BUFFER, segment, BLOCK, parity + _REPAIR_PARITY, _FEC_SCHEME
        )
        self._must(started, "start its sender")
        _enlarge((self._host, norm.NormGetTxPort(session)), send=True)
        self._stream = self._must(norm.NormStreamOpen(session, _BUFFER, None, 0), "open a stream")
        norm.NormStreamSetPushEnable(self._stream, True)  # overwrite old data, and never wait for a receiver

    def start_receiver(self) -> None:
        self._norm.NormSetDefaultUnicastNack(self._session, True)
        self._must(self._norm.NormStartReceiver(self._session, 2 * _BUFFER), "start its receiver")
        _enlarge(self._group, send=False)

    def write(self, message: bytes) -> None:
        """One whole message. A receiver that has lost its place finds it again at the start of one."""
        self._norm.NormStreamWrite(self._stream, message, len(message))
        self._norm.NormStreamFlush(self._stream, True, _FLUSH_ACTIVE)

    def read(self) -> Iterator[tuple[int, bytes | None]]:
        """What has come on each stream. None marks a break, after which a new message starts."""
        norm, event = self._norm, _Event()
        while self._instance and norm.NormGetNextEvent(self._instance, event, False):
            if event.type in _OBJECT_ENDED:
                self._in_step.discard(event.object)
                yield event.object, None
            elif event.type == _OBJECT_UPDATED and norm.NormObjectGetType(event.object) == _STREAM:
                yield from self._read_stream(event.object)

    def skip_to_next_message(self, stream: int) -> None:
        self._in_step.discard(stream)

    def close(self) -> None:
        if self._instance:
            self._norm.NormDestroySession(self._session)
            while self._norm.NormGetNextEvent(self._instance, _Event(), False):
                pass
            _idle.append(self._instance)
        self._instance = None

    def _read_stream(self, stream: int) -> Iterator[tuple[int, bytes | None]]:
        while self._instance and (stream in self._in_step or self._norm.NormStreamSeekMsgStart(stream)):
            self._in_step.add(stream)
            size = c_uint(len(self._scratch))
            if not self._norm.NormStreamRead(stream, self._scratch, size):
                self._in_step.discard(stream)
                yield stream, None
            elif size.value:
                yield stream, ctypes.string_at(self._scratch, size.value)
            else:
                return

    def _must(self, result: Any, what: str) -> Any:
        if not result:
            raise ForzError(f"libnorm could not {what}. Check that the control interface is up.")
        return result
