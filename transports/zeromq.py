"""ZeroMQ: a ROUTER on the CE, and a DEALER on each FE.

PUB would either drop silently or let one slow FE stall all. A ROUTER has a queue for each peer, and says
when one is full.
"""

import asyncio
import contextlib
import socket
from collections.abc import Mapping, Sequence
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from forz.errors import Cause, Rejected
from forz.protocol.envelope import MAX_MESSAGE
from forz.protocol.transport import Receiver, Site, Traits
from transports.strangers import Strangers, announced_port

PORT = 7206
MAX_FROM_FE = 2**20
_QUEUED_OUT, _QUEUED_IN = 1024, 16
_BURST = 64
_POLLIN, _EVENTS, _NOBLOCK = int(zmq.POLLIN), int(zmq.EVENTS), int(zmq.NOBLOCK)


class ZmqTransport:
    traits = Traits()

    def __init__(self, site: Site, receiver: Receiver) -> None:
        self._site, self._receiver = site, receiver
        self._loop = asyncio.get_running_loop()
        self._context = zmq.Context()
        self._socket: zmq.Socket[bytes] | None = None
        self._addresses: dict[int, list[bytes]] = {}
        """What goes before a message for each peer: a ROUTER needs its routing id, and a DEALER nothing."""
        self._strangers: Strangers[tuple[int, Any]] = Strangers(self._refuse)
        self._accepted: dict[int, Any] = {}
        self._monitor: zmq.Socket[bytes] | None = None
        self._pending: asyncio.Handle | None = None
        self._port = self._serve() if site.serve else 0

    def options(self) -> dict[str, Any]:
        return {"port": self._port}

    def connect(self, peer: int, host: str, options: Mapping[str, Any]) -> None:
        port = announced_port(options)
        self._close_socket()
        dealer = self._open(zmq.DEALER, MAX_MESSAGE, _QUEUED_OUT)
        dealer.setsockopt(zmq.CONNECT_TIMEOUT, 2000)
        dealer.connect(f"tcp://{self._site.host}:0;{host}:{port}")
        self._addresses = {peer: []}

    def disconnect(self, peer: int) -> None:
        if self._addresses.pop(peer, None) is not None and not self._site.serve:
            self._close_socket()

    def send(self, peers: Sequence[int], message: bytes) -> None:
        if self._socket is None:
            return
        for peer in peers:
            if peer in self._addresses:
                with contextlib.suppress(zmq.ZMQError):  # its queue is full, or it is gone
                    for part in self._addresses[peer]:
                        self._socket.send(part, _NOBLOCK | zmq.SNDMORE)
                    self._socket.send(message, _NOBLOCK)
        self._read_soon()

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        self.send(peers, message)

    def close(self) -> None:
        self._strangers.clear()
        if self._monitor:
            self._loop.remove_reader(self._monitor.fileno())
        self._close_socket()
        self._context.destroy(linger=0)

    def _open(self, kind: int, largest: int, queued_in: int) -> "zmq.Socket[bytes]":
        self._socket = opened = self._context.socket(kind)
        for option, value in (
            (zmq.LINGER, 0),
            (zmq.MAXMSGSIZE, largest),
            (zmq.SNDHWM, _QUEUED_OUT),
            (zmq.RCVHWM, queued_in),
        ):
            opened.setsockopt(option, value)
        self._loop.add_reader(opened.fileno(), self._read)
        return opened

    def _close_socket(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        self._socket = None

    def _serve(self) -> int:
        router = self._open(zmq.ROUTER, MAX_FROM_FE, _QUEUED_IN)
        router.setsockopt(zmq.ROUTER_MANDATORY, 1)
        self._monitor = router.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._loop.add_reader(self._monitor.fileno(), self._watch)
        self._watch()
        try:
            router.bind(f"tcp://{self._site.host}:{PORT}")
        except zmq.ZMQError:  # another CE on this machine has the usual port
            return int(router.bind_to_random_port(f"tcp://{self._site.host}"))
        return PORT

    def _read_soon(self) -> None:
        """The descriptor signals edges only, and a send can swallow one."""
        self._pending = self._pending or self._loop.call_soon(self._read)

    def _read(self) -> None:
        self._pending = None
        for _ in range(_BURST):
            if self._socket is None or not self._socket.getsockopt(_EVENTS) & _POLLIN:  # type: ignore[operator]
                return
            *address, frame = self._socket.recv_multipart(_NOBLOCK, copy=False)
            descriptor = frame.get(zmq.SRCFD)
            if self._site.serve and descriptor not in self._accepted:
                self._watch()
            peer = self._accepted.get(descriptor)
            if message := self._receiver.admit(frame.bytes, peer[0] if peer else "the CE"):
                if address:
                    self._addresses[message.source] = [address[0].bytes]
                    self._strangers.remove((descriptor, peer))
                self._receiver.deliver(message)
        self._read_soon()

    def _watch(self) -> None:
        """ZeroMQ limits neither connections nor their time, but it tells us their descriptors."""
        while self._monitor and self._monitor.poll(0):
            event = parse_monitor_message(self._monitor.recv_multipart())
            descriptor = int(event["value"])
            self._strangers.remove((descriptor, self._accepted.pop(descriptor, None)))
            if event["event"] == zmq.EVENT_ACCEPTED:
                with (
                    contextlib.suppress(OSError),
                    socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as own,
                ):
                    self._accepted[descriptor] = own.getpeername()
                    self._strangers.add((descriptor, self._accepted[descriptor]))

    def _refuse(self, connection: tuple[int, Any], why: str) -> None:
        descriptor, peer = connection
        self._receiver.reject(Rejected(Cause.LIMIT, why), peer[0])
        with (
            contextlib.suppress(OSError),
            socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as own,
        ):
            if own.getpeername() == peer:  # the number may be another connection's by now
                own.shutdown(socket.SHUT_RDWR)


create = ZmqTransport
