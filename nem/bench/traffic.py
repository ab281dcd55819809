"""Loads between two hosts of a lab, each bounded in time."""

import contextlib
import socket
import struct
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from forz.errors import ForzError
from forz.formats import packets
from forz.linux import batch, packet
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink.links import Link
from nem.lab.node import Node

_PORT = 7777
_CHUNK = 2**20


@contextlib.contextmanager
def devices_of(node: Node) -> Iterator[Devices]:
    with contextlib.closing(Namespace(node.path)) as opened, contextlib.closing(Netlink(opened)) as netlink:
        yield Devices(netlink)


def link_of(devices: Devices, name: str) -> Link:
    link = devices.find(name)
    assert link
    return link


def write_routes(node: Node, requests: list[bytes]) -> None:
    with devices_of(node) as devices:
        if refused := devices.netlink.write(requests):
            raise ForzError(f"{node.name} refuses {len(refused)} routes: {refused[0].reason}.")


def packet_rate(source: Node, sink: Node, addresses: tuple[str, str], router: bytes, seconds: float) -> float:
    """Frames of 64 bytes, as fast as one core sends them to the MAC `router`. Returns what arrives."""
    with devices_of(source) as near, devices_of(sink) as far:
        own, arrival = link_of(near, "eth0"), link_of(far, "eth0").index
        body = struct.pack("!4H", _PORT, _PORT, 26, 0) + bytes(18)
        origin, target = map(socket.inet_aton, addresses)
        frames = batch.Batch()
        frames.load(
            [router + own.mac + packets.IPV4 + packets.ip(origin, target, packets.UDP, body, 64, 0)] * 64
        )
        with (
            packet.sender(near, own.index) as sender,
            far.netlink.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) as unread,
        ):
            unread.bind((addresses[1], _PORT))
            before, start = far.counters([arrival])[arrival]["rx_packets"], time.monotonic()
            while time.monotonic() < start + seconds:
                frames.send(sender)
            return (far.counters([arrival])[arrival]["rx_packets"] - before) / (time.monotonic() - start)


def tcp_rate(source: Node, sink: Node, address: str, seconds: float) -> float:
    """Bits a second in one stream."""
    with source.entered():
        sender = socket.socket()
    with sink.entered():
        listener = socket.create_server((address, 0))

    def receive() -> int:
        total, room = 0, bytearray(_CHUNK)
        with listener.accept()[0] as stream:
            stream.settimeout(30)
            while count := stream.recv_into(room):
                total += count
        return total

    with listener, ThreadPoolExecutor(1) as thread:
        with sender:
            sender.settimeout(30)
            sender.connect(listener.getsockname())
            received, data, start = thread.submit(receive), bytes(_CHUNK), time.monotonic()
            sender.sendall(data)
            while time.monotonic() < start + seconds:
                sender.sendall(data)
        return 8 * received.result() / (time.monotonic() - start)
