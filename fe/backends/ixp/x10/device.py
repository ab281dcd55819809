"""Feeds the ports' frames through the simulated pipeline. Without the daemon they go straight to Linux."""

import asyncio
import contextlib
import os
import struct
from collections import Counter
from collections.abc import Sequence

from fe.backends.contract import Host
from fe.backends.ixp.api import FATES, Port
from fe.backends.ixp.bpf import libbpf
from fe.backends.ixp.x10.pipeline import Pipeline
from fe.router.links import helpers
from fe.router.policers import DHCP_CLIENT
from forz.formats import packets
from forz.formats.packets import TCP, UDP, Malformed
from forz.linux import sysctl, tap
from forz.linux.packet import Senders
from forz.netlink import links
from forz.netlink.codec import U32
from forz.protocol.frames import OFFLOAD_BYTES

_BURST = 128
_CELL_BYTES = 18


class X10Device(Pipeline):
    def __init__(self, host: Host) -> None:
        super().__init__(host.device_capacity)
        self._inner, self._namespace = host.inner, host.inner.netlink.namespace
        self._loaded = libbpf.Object("divert")
        self._loop = asyncio.get_running_loop()
        self._taps: dict[int, int] = {}
        self._senders = Senders(host.inner, offloads=True)
        self._counts = Counter(dict.fromkeys(FATES, 0))

    def set_ports(self, ports: Sequence[Port]) -> None:
        old, self.ports = self.ports, {port.index: port for port in ports}
        for index in [
            index for index in self._taps if index not in self.ports or not self.ports[index].receives
        ]:
            self._unplug(index)
        for port in ports:
            if port.receives and port.index not in self._taps:
                self._plug(port.index)
            elif (
                port.receives and port.sends != old[port.index].sends
            ):  # it may be a new link at the old index
                self._loaded.program("forz_divert").attach(self._namespace, port.index)

    def counters(self) -> dict[str, int]:
        return dict(self._counts)

    def describe(self) -> dict[str, object]:
        operations = sum((tcam.operations for tcam in self.tcams.values()), Counter())
        return {
            "memory": _CELL_BYTES * sum(len(tcam.cells) for tcam in self.tcams.values()),
            "operations": {name: operations[name] for name in ("searches", "writes", "moves")},
        }

    def close(self) -> None:
        for index in list(self._taps):
            self._unplug(index)
        self._senders.close()
        self._loaded.close()

    def _plug(self, port: int) -> None:
        ((index, name),) = helpers(port, "t").items()
        descriptor = self._taps[port] = tap.attach(self._namespace, name, index, lasting=False)
        sysctl.write(self._namespace, {f"ipv6/conf/{name}/disable_ipv6": "1"})
        settings = {links.MTU: U32.pack(tap.MAX_MTU), links.TXQLEN: U32.pack(4096)}
        self._inner.change(index, settings, links.UP | links.NOARP, links.UP | links.NOARP)
        self._inner.settle(index)
        for each in (index, port):
            self._loaded.map("pairs").put(U32.pack(each), struct.pack("II", port, index))
            self._loaded.program("forz_divert").attach(self._namespace, each)
        self._loop.add_reader(descriptor, self._read, port, descriptor)

    def _unplug(self, port: int) -> None:
        libbpf.detach(self._namespace, port)
        self._loop.remove_reader(self._taps[port])
        os.close(self._taps.pop(port))

    def _read(self, port: int, descriptor: int) -> None:
        try:
            frames = tap.read(descriptor, _BURST)
        except OSError:  # someone has deleted it, and the next `set_ports` makes another
            self._unplug(port)
            return
        for data in frames:
            try:
                fate = self._forward(port, data[:OFFLOAD_BYTES], data[OFFLOAD_BYTES:])
            except Malformed:
                fate = "slow"
            self._counts[fate] += 1
            if fate in ("slow", "local"):
                with contextlib.suppress(OSError):
                    os.write(descriptor, data)

    def _forward(self, port: int, offloads: bytes, frame: bytes) -> str:
        packet = packets.in_frame(frame)
        six = packet[0] >> 4 == 6
        source, destination = (packet[8:24], packet[24:40]) if six else (packet[12:16], packet[16:20])
        protocol, start = packets.upper_layer(packet)
        fragment = packet[6] == 44 if six else packet[6] & 0x3F or packet[7]
        has_ports = protocol in (TCP, UDP) and len(start) >= 8 and not fragment
        verdict = self.look_up(destination, source, port, start[:4] if has_ports else b"")
        if verdict.fate != "fast":
            return verdict.fate
        size, segment = len(packet), int.from_bytes(offloads[4:6], "little")
        if segment and protocol == TCP and len(start) > 12:
            size = (40 if six else 20) + 4 * (start[12] >> 4) + segment
        out, has_options = self.ports[verdict.port], packet[6] == 0 if six else packet[0] != 0x45
        is_offer = protocol == UDP and has_ports and int.from_bytes(start[2:4]) == DHCP_CLIENT
        if has_options or is_offer or packet[7 if six else 8] <= 1 or size > out.mtu:
            return "slow"
        self.used.add((out.index, verdict.gateway or destination))
        self._senders.send(out.index, offloads + verdict.mac + out.mac + frame[12:14] + packets.aged(packet))
        return "fast"


create = X10Device
