"""The devices around each port: two TAPs towards the CE, and the port's end of the fabric.

Routing protocols have a TAP to themselves, so that no flood of other traffic can fill their queue.
"""

import json
from dataclasses import replace

from fe.backends.contract import Host, is_real_port
from fe.backends.kernel import ruleset, seats
from fe.backends.kernel.addresses import HeldAddresses
from fe.backends.kernel.datagrams import Datagrams
from fe.backends.kernel.ruleset import Wiring
from fe.backends.kernel.seats import Layout
from fe.backends.kernel.sniffer import Sniffer
from fe.router import lanes, nftables
from fe.router.links import BY_THE_CE, STAND_IN_MAC, MirroredLinks, helpers
from forz import naming
from forz.formats.packets import IPV4, IPV6, fragments
from forz.linux import packet, sysctl, tap
from forz.netlink import links
from forz.netlink.codec import U32
from forz.netlink.links import HELPER_GROUP, Link
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import Filter
from forz.runtime.datapath import Attachment

_QUEUE = 4096
_PIECE = 1500
_TAP_SETTINGS = {
    links.ADDRESS: STAND_IN_MAC,
    links.MTU: U32.pack(tap.MAX_MTU),
    links.GSO_MAX_SIZE: U32.pack(tap.MAX_GSO),
}


def _helpers(index: int) -> dict[int, str]:
    """The fabric's end, the urgent TAP and the bulk TAP of a port."""
    return helpers(index, "xub")


def undo_forwarding(frame: bytes, port_mac: bytes) -> bytes:
    """A frame that was routed into a stand-in, as it came in: the CE will route it again."""
    undone = bytearray(port_mac + frame[6:])
    if frame[12:14] == IPV6 and len(frame) >= 54:
        undone[21] = min(undone[21] + 1, 255)
    elif frame[12:14] == IPV4 and len(frame) >= 34 and undone[22] < 255:
        undone[22] += 1
        undone[24:26] = ((int.from_bytes(undone[24:26]) - 0x100) % 0xFFFF).to_bytes(2)
    return bytes(undone)


class Punt:
    def __init__(self, host: Host, mirrored: MirroredLinks, addresses: HeldAddresses) -> None:
        self._host, self._mirrored, self._inner = host, mirrored, host.inner
        self._namespace = host.inner.netlink.namespace
        self.filters: list[Filter] = []
        self.paths = host.paths
        self.layout = Layout()
        self.has_new_devices = False
        """A chain dies with its device, so the rules must be loaded again even if they are the same."""
        self._addresses, self._sniffer = addresses, Sniffer(host, mirrored)
        self._macs: dict[int, bytes] = {}
        self._ruleset = nftables.Ruleset(self._namespace)
        self._datagrams = Datagrams(self._namespace, self._ruleset, self._pass_on)

    def update(self) -> None:
        """Make the devices and the rules fit the links that are here now."""
        known = {link.index: link for link in self._inner.all()}
        ports = [link for link in known.values() if is_real_port(link)]
        wanted = {index for port in ports for index in _helpers(port.index)}
        for index in set(self._macs) - {port.index for port in ports}:
            del self._macs[index]
            self._host.datapath.detach(index)
        self._mirrored.remove_helpers(keep=wanted)
        rewired = False
        for port in ports:
            intact = all(index in known and known[index].up for index in _helpers(port.index))
            if port.index not in self._macs or not intact:
                self._wire(port, known)
                self._host.progress()
                rewired = True
            self._macs[port.index] = port.mac
        wirings = [
            Wiring(port.index, port.name, *_helpers(port.index).values())
            for port in ports
            if nftables.is_plain(port)
        ]
        stand_ins = {
            i: link.name
            for i, link in known.items()
            if self._mirrored.is_slow_path(link) and nftables.is_plain(link)
        }
        paths = self.paths
        if (
            paths.exits and not paths.closed
        ):  # the early look may find a route that Linux ignores for its carrier
            dead = {i for i, link in known.items() if naming.is_port(i) and link.up and not link.carrier}
            paths = replace(paths, exits=paths.exits | dead | {BY_THE_CE})
        self.layout = layout = seats.arrange(self._host.id, known, self.paths, self._addresses.by_link())
        rewired |= bool(layout.uppers) and self._sniffer.open()
        rules = ruleset.build(
            wirings, stand_ins, self.filters, paths, layout, can_log=self._datagrams.available
        )
        self._ruleset.load(rules, again=rewired or self.has_new_devices)
        self.has_new_devices = False

    def policed(self) -> dict[str, int]:
        listed = json.loads(self._ruleset.nft("--json", "list", "counters", "netdev"))["nftables"]
        counters = (each["counter"] for each in listed if "counter" in each)
        return {
            counter["name"].removeprefix("over_"): counter["packets"]
            for counter in counters
            if counter["table"] == nftables.TABLE
        }

    def close(self) -> None:
        self._datagrams.close()
        self._ruleset.close()

    def _pass_on(self, index: int, sender: bytes, datagram: bytes) -> None:
        if index in self._macs:
            head = bytes(OFFLOAD_BYTES) + self._macs[index] + sender + IPV4
            self._host.datapath.steer(index, [head + piece for piece in fragments(datagram, _PIECE)])

    def _wire(self, port: Link, known: dict[int, Link]) -> None:
        (end, end_name), *taps = _helpers(port.index).items()
        if port.index in self._macs:  # someone has meddled with them: start again
            for index in known.keys() & _helpers(port.index):
                self._inner.delete(index)
        if not self._inner.get(end):
            self._mirrored.create(end, end_name, naming.vni_of(port.index), on_fabric=True)
        descriptors = tuple(tap.attach(self._namespace, name, index) for index, name in taps)
        for index, name in _helpers(port.index).items():
            sysctl.write(self._namespace, {f"ipv6/conf/{name}/disable_ipv6": "1"})  # they must send nothing
            settings = {links.GROUP: U32.pack(HELPER_GROUP), links.TXQLEN: U32.pack(_QUEUE)}
            if index != end:
                settings |= _TAP_SETTINGS
            self._inner.change(index, settings, links.UP | links.NOARP, links.UP | links.NOARP)
        sender = packet.sender(self._inner, port.index, offloads=True, mark=lanes.SENT)

        def prepare(frame: bytes) -> bytes:
            if not frame.startswith(STAND_IN_MAC, OFFLOAD_BYTES):
                return frame
            return frame[:OFFLOAD_BYTES] + undo_forwarding(
                frame[OFFLOAD_BYTES:], self._macs.get(port.index, port.mac)
            )

        self._host.datapath.attach(port.index, Attachment(descriptors, sender.send, prepare))
