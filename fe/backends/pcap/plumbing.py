"""Gets frames out of the kernel before it can act on them, and onto the wire.

libpcap does not say which checksums are unfinished, nor how a 64 KB frame is to be cut up. So a port's
frames are first pushed into a device with no offloads. The kernel finishes them there as a network card
would, and that is where they are captured. The fabric's end of each port has such a device too.
"""

import asyncio
import os
from collections.abc import Callable
from dataclasses import dataclass

from fe.backends.contract import Host, Paths, is_real_port
from fe.backends.pcap.libpcap import Capture
from fe.mpls.labels import INSIDE
from fe.router import lanes, nftables
from fe.router.links import MirroredLinks, helpers
from forz import naming
from forz.linux import packet, sysctl, tap
from forz.netlink import links
from forz.netlink.codec import U32
from forz.netlink.links import HELPER_GROUP, Link
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import Filter
from forz.runtime.datapath import Attachment

_BURST = 256
_HEADERS = 64
_Handler = Callable[[int, bytes], None]


@dataclass
class _Wired:
    taps: list[int]
    captures: list[Capture]


class Plumbing:
    def __init__(
        self, host: Host, mirrored: MirroredLinks, from_port: _Handler, from_fabric: _Handler
    ) -> None:
        self.senders = packet.Senders(host.inner)
        """For this FE's ports, and the proxies of the others."""
        self._host, self._mirrored, self._handlers = host, mirrored, (from_port, from_fabric)
        self._namespace = host.inner.netlink.namespace
        self._loop = asyncio.get_running_loop()
        self._ruleset = nftables.Ruleset(self._namespace)
        self._wired: dict[int, _Wired] = {}
        self._punted: list[bytes] = []

    def update(self, known: dict[int, Link], paths: Paths, filters: list[Filter]) -> None:
        ports = {index: link for index, link in known.items() if is_real_port(link)}
        for index, wired in list(self._wired.items()):
            intact = index in ports and all(
                each in known and known[each].up for each in helpers(index, "xij")
            )
            if not intact or wired.captures[0].size < ports[index].mtu + _HEADERS:
                self._unwire(index)
        kept = {each for index in ports for each in helpers(index, "xij" if index in self._wired else "x")}
        self._mirrored.remove_helpers(keep=kept)
        new = ports.keys() - self._wired.keys()
        for index in new:
            self._wire(ports[index])
        lines = [f"table netdev {nftables.TABLE} {{", *lanes.sets(paths)]
        for port in filter(nftables.is_plain, ports.values()):
            end, from_port, from_fabric = helpers(port.index, "xij").values()
            inward, outward = [f'fwd to "{from_port}"'], [f'fwd to "{from_fabric}"']
            if paths.diverts(port.index) and not paths.closed:
                inward = list(lanes.to_the_ce(end, paths, filters, inward[0], inward[0]))
                outward.insert(0, f"ether daddr != {INSIDE.hex(':')} {lanes.onto_the_wire(port.name)}")
            for number, (source, rules) in enumerate(((port.name, inward), (end, outward))):
                hook = f'type filter hook ingress device "{source}" priority {lanes.FIRST};'
                lines += [f"chain in{port.index}_{number} {{ {hook}", *rules, "}"]
        self._ruleset.load("\n".join([*lines, "}"]), again=bool(new))

    def punt(self, port: int, frame: bytes) -> None:
        self._punted.append(bytes(OFFLOAD_BYTES) + frame)

    def overruns(self) -> int:
        return sum(capture.dropped() for wired in self._wired.values() for capture in wired.captures)

    def close(self) -> None:
        for index in list(self._wired):
            self._unwire(index)
        self._ruleset.close()

    def _wire(self, port: Link) -> None:
        (end, end_name), *sinks = helpers(port.index, "xij").items()
        if not self._host.inner.get(end):
            self._mirrored.create(end, end_name, naming.vni_of(port.index), on_fabric=True)
        taps = [tap.sink(self._namespace, name, index) for index, name in sinks]
        for index, name in helpers(port.index, "xij").items():
            sysctl.write(self._namespace, {f"ipv6/conf/{name}/disable_ipv6": "1"})
            settings = {links.GROUP: U32.pack(HELPER_GROUP)}
            settings |= (
                {links.MTU: U32.pack(tap.MAX_MTU), links.TXQLEN: U32.pack(4096)} if index != end else {}
            )
            self._host.inner.change(index, settings, links.UP | links.NOARP, links.UP | links.NOARP)
        with self._namespace.entered():
            captures = [Capture(name, max(port.mtu, 1500) + _HEADERS) for _, name in sinks]
        for capture, handle in zip(captures, self._handlers, strict=True):
            self._loop.add_reader(capture, self._read, capture, port.index, handle)
        self._wired[port.index] = _Wired(taps, captures)
        from_ce = packet.sender(self._host.inner, port.index, offloads=True)
        self._host.datapath.attach(port.index, Attachment((), from_ce.send))

    def _unwire(self, index: int) -> None:
        wired = self._wired.pop(index)
        self._host.datapath.detach(index)
        for capture in wired.captures:
            self._loop.remove_reader(capture)
            capture.close()
        for descriptor in wired.taps:
            os.close(descriptor)

    def _read(self, capture: Capture, port: int, handle: _Handler) -> None:
        try:
            frames = capture.read(_BURST)
        except OSError:  # its device has gone, and the next update makes another
            self._loop.remove_reader(capture)
            return
        for frame in frames:
            handle(port, frame)
        if self._punted:
            punted, self._punted = self._punted, []
            self._host.datapath.steer(port, punted)
