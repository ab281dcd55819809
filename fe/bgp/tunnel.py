"""Gives the manager TCP stacks of its own, joined to the router by packet filters.

One has the router's addresses and faces the peers. Each process gets another, which has the peers' addresses.
So no packet is rewritten, MD5 works end to end, and it does not matter which FE or backend a peer is behind.
"""

import asyncio
import base64
import contextlib
import os
from collections.abc import Callable, Iterable

from fe.bgp.link import PORT
from fe.bgp.pool import Process
from forz.formats import packets
from forz.linux import sysctl, tap
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.netlink import addresses, codec, routes
from forz.netlink.codec import ADDRESS_BYTES, INET, INET6, U32
from forz.netlink.routes import Route
from forz.protocol import steering
from forz.protocol.declared import Bgp
from forz.protocol.messages import INBOUND
from forz.runtime import views
from forz.runtime.remote import Remote

_INDEX = 100


class Stack:
    def __init__(self, own: Iterable[str], send: Callable[[bytes], None]) -> None:
        self.namespace = Namespace.anonymous()
        sysctl.write(self.namespace, {"ipv6/conf/default/addr_gen_mode": "1", "ipv4/conf/all/rp_filter": "0"})
        self._tun = tap.tun(self.namespace, "router", _INDEX)
        with contextlib.closing(Netlink(self.namespace)) as netlink:
            for index in (1, _INDEX):
                Devices(netlink).set_up(index)
            requests = []
            for packed in {views.parse_address(each).packed for each in own}:
                header = addresses.IFADDR.pack(
                    INET if len(packed) == 4 else INET6, 8 * len(packed), addresses.NO_DAD, 0, _INDEX
                )
                requests.append(
                    codec.message(codec.NEWADDR, codec.CREATE, header + codec.pack({addresses.LOCAL: packed}))
                )
            for family, size in ADDRESS_BYTES.items():
                found = {routes.DST: bytes(size), routes.OIF: U32.pack(_INDEX)}
                requests.append(
                    Route(family, 0, 0, 0, routes.MAIN_TABLE, 3, 0, routes.UNICAST, 0, found).request()
                )
            netlink.write(requests)
        asyncio.get_running_loop().add_reader(self._tun, lambda: list(map(send, tap.read(self._tun, 64))))

    def receive(self, packet: bytes) -> None:
        with contextlib.suppress(OSError):
            os.write(self._tun, packet)


class Tunnel:
    def __init__(self, config: Bgp, daemon: Remote) -> None:
        self._config, self._daemon = config, daemon
        self.outside = Stack((each.local_address for each in config.peers), self._to_peer)
        self._inside: dict[str, tuple[Stack, Process]] = {}
        self._arrivals: dict[bytes, tuple[str, bytes]] = {}
        """For each peer, the port that its packets last came by, and their Ethernet header."""

    def process(self, name: str) -> Process:
        if name not in self._inside:
            stack = Stack(
                (each.address for each in self._config.peers), lambda packet: self._to_process(name, packet)
            )
            self._inside[name] = stack, Process(name, stack.namespace)
        return self._inside[name][1]

    async def run(self, registered: asyncio.Event) -> None:
        filters = self._config.filters(PORT)
        left = len(filters)

        async def follow(arguments: dict[str, object]) -> None:
            nonlocal left
            async for row in self._daemon.stream("register-filter", **arguments):
                if "frame" in row:
                    self._caught(
                        arguments["direction"] == INBOUND,
                        row["port"],
                        row["element"],
                        steering.untagged(base64.b64decode(row["frame"])),
                    )
                elif not (left := left - 1):
                    registered.set()

        async with asyncio.TaskGroup() as tasks:
            for each in filters:
                tasks.create_task(follow({k: v for k, v in vars(each).items() if k not in ("id", "discard")}))

    def _caught(self, inbound: bool, port: str, element: str, frame: bytes) -> None:
        if inbound and (found := steering.tuple_in(frame)):
            self._arrivals[found.source] = port, frame[:14]
            self.outside.receive(frame[14:])
        elif not inbound:
            self.process(element)
            self._inside[element][0].receive(frame[14:])

    def _to_peer(self, packet: bytes) -> None:
        if steering.five_tuple(packet).protocol == packets.TCP:
            self._daemon.post("send-packet", packet=base64.b64encode(packet).decode())

    def _to_process(self, name: str, packet: bytes) -> None:
        found = steering.five_tuple(packet)
        port, header = self._arrivals.get(found.source, ("", b""))
        if port and found.protocol == packets.TCP:
            self._daemon.post(
                "deliver", port=port, frame=base64.b64encode(header + packet).decode(), element=name
            )
