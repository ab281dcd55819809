"""Gives the manager TCP stacks of its own, joined to the router by packet filters.

One has the router's addresses and faces the peers. Each process gets another, which has the peers' addresses.
So no packet is rewritten, MD5 works end to end, and it does not matter which FE or backend a peer is behind.
Packets of other BGP sessions are passed between their port and the pool's first process.
"""

import asyncio
import base64
import contextlib
import os
from collections.abc import Callable
from typing import Protocol

from fe.bgp.link import INDEX
from fe.bgp.pool import Process
from forz.formats import packets
from forz.linux import sysctl, tap
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import addresses, codec, describe, routes
from forz.netlink.codec import ADDRESS_BYTES, INET, INET6, U32
from forz.netlink.routes import Route
from forz.protocol import steering
from forz.protocol.messages import INBOUND, Filter
from forz.runtime import views
from forz.runtime.remote import Remote


class Doorman(Protocol):
    """What the tunnel needs of the manager."""

    def serves(self, peer: str, local: str, port: str) -> bool: ...

    def admits(self, peer: str, local: str, ttl: int) -> bool:
        """If so it is ready for a connection."""

    def first(self) -> str:
        """The name of the process that gets all other sessions, once that is known."""


class Stack:
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self.namespace = Namespace.anonymous()
        sysctl.write(self.namespace, {"ipv6/conf/default/addr_gen_mode": "1", "ipv4/conf/all/rp_filter": "0"})
        self._tun = tap.tun(self.namespace, "router", INDEX)
        self._netlink, self._held = Netlink(self.namespace), set[str]()
        for index in (1, INDEX):
            Devices(self._netlink).set_up(index)
        for family, size in ADDRESS_BYTES.items():
            found = {routes.DST: bytes(size), routes.OIF: U32.pack(INDEX)}
            self._netlink.write(
                [Route(family, 0, 0, 0, routes.MAIN_TABLE, 3, 0, routes.UNICAST, 0, found).request()]
            )
        asyncio.get_running_loop().add_reader(self._tun, lambda: list(map(send, tap.read(self._tun, 64))))

    def hold(self, address: str) -> None:
        if address not in self._held:
            packed = views.parse_address(address).packed
            family = INET if len(packed) == 4 else INET6
            header = addresses.IFADDR.pack(family, 8 * len(packed), addresses.NO_DAD, 0, INDEX)
            self._netlink.write(
                [codec.message(codec.NEWADDR, codec.CREATE, header + codec.pack({addresses.LOCAL: packed}))]
            )
            self._held.add(address)

    def receive(self, packet: bytes) -> None:
        with contextlib.suppress(OSError):
            os.write(self._tun, packet)


class Tunnel:
    def __init__(self, daemon: Remote) -> None:
        self._daemon = daemon
        self.outside = Stack(self._to_peer)
        self._stacks = {self.outside.namespace: self.outside}
        self._processes: dict[str, Process] = {}
        self._filters: dict[Filter, asyncio.Task[None]] = {}
        self._arrivals: dict[bytes, tuple[str, bytes]] = {}
        """For each peer, the port that its packets last came by, and their Ethernet header."""
        self._departures: dict[bytes, tuple[str, bytes]] = {}
        """The same for packets to it. No route leads to a link-local address."""

    def process(self, name: str) -> Process:
        if name not in self._processes:
            stack = Stack(lambda packet: self._to_process(name, packet))
            self._stacks[stack.namespace], self._processes[name] = stack, Process(name, stack.namespace)
        return self._processes[name]

    def hold(self, stack: Namespace, address: str) -> None:
        self._stacks[stack].hold(address)

    def catch(self, filters: list[Filter], doorman: Doorman) -> None:
        """With these from now on. Raises what has ended an earlier one."""
        for each in self._filters.keys() - filters:
            self._filters.pop(each).cancel()
        for each in filters:
            if each not in self._filters:
                self._filters[each] = asyncio.create_task(self._follow(each, doorman))
            elif self._filters[each].done():
                self._filters[each].result()

    async def _follow(self, wanted: Filter, doorman: Doorman) -> None:
        arguments = {k: v for k, v in vars(wanted).items() if v and k != "discard"}
        caught = self._from_a_port if wanted.direction == INBOUND else self._from_a_process
        async for row in self._daemon.stream("register-filter", **arguments):
            if "frame" in row:
                caught(doorman, row["port"], row["element"], base64.b64decode(row["frame"]))

    def _from_a_port(self, doorman: Doorman, port: str, element: str, whole: bytes) -> None:
        if not (found := steering.tuple_in(frame := steering.untagged(whole))):
            return
        peer, local = describe.address(found.source), describe.address(found.destination)
        if not doorman.serves(peer, local, port):
            if first := doorman.first():
                self._post("deliver", port, whole, element=first)
        elif doorman.admits(peer, local, frame[22 if len(found.source) == 4 else 21]):
            header = whole[: len(whole) - len(frame) + 14]
            self._arrivals[found.source] = port, header
            self._departures[found.source] = port, header[6:12] + header[:6] + header[12:]
            self.outside.receive(frame[14:])

    def _from_a_process(self, doorman: Doorman, port: str, element: str, whole: bytes) -> None:
        if not (found := steering.tuple_in(frame := steering.untagged(whole))):
            return
        peer = describe.address(found.destination)
        if doorman.serves(peer, describe.address(found.source), port):
            self._departures.setdefault(found.destination, (port, whole[: len(whole) - len(frame) + 14]))
            stack = self._stacks[self.process(element).stack]
            stack.hold(peer)  # so that it resets a session with an earlier manager
            stack.receive(frame[14:])
        elif element == doorman.first():
            self._post("send", port, whole)

    def _to_peer(self, packet: bytes) -> None:
        found = steering.five_tuple(packet)
        if found.protocol != packets.TCP:
            return
        if len(found.destination) == 4 or found.destination[:2] != b"\xfe\x80":
            self._daemon.post("send-packet", packet=base64.b64encode(packet).decode())
        elif way := self._departures.get(found.destination):
            self._post("send", way[0], way[1] + packet)

    def _to_process(self, name: str, packet: bytes) -> None:
        found = steering.five_tuple(packet)
        if found.protocol == packets.TCP and (way := self._arrivals.get(found.source)):
            self._post("deliver", way[0], way[1] + packet, element=name)

    def _post(self, command: str, port: str, frame: bytes, **more: str) -> None:
        self._daemon.post(command, port=port, frame=base64.b64encode(frame).decode(), **more)
