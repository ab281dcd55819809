"""What happens to a frame that arrives on a port, from the first check to the wire."""

import time
from collections import Counter
from collections.abc import Callable

from fe.backends.contract import Host
from fe.backends.pcap import lookup
from fe.backends.pcap.discovery import Discovery
from fe.backends.pcap.fib import Fib
from fe.backends.pcap.lookup import NO_ROUTE, Decision
from fe.backends.pcap.policer import Policer, class_of
from fe.backends.pcap.routes import Hop
from fe.backends.pcap.switch import Switch
from fe.router.policers import DHCP_CLIENT, Bucket
from forz import naming
from forz.formats import packets
from forz.formats.packets import ADVERTISEMENT, ARP, ICMPV6, IPV4, IPV6, SOLICITATION, TCP, UDP, Malformed
from forz.netlink import links, routes
from forz.netlink.codec import INET
from forz.netlink.rules import Flow
from forz.protocol import steering
from forz.protocol.steering import Matcher, five_tuple

FATES = ("forwarded", "punted", "slow", "dropped", "malformed")
_Error = tuple[tuple[int, int], tuple[int, int]]
"""The ICMP type and code, for IPv4 and for IPv6."""
_EXPIRED: _Error = ((11, 0), (3, 0))
_TOO_BIG: _Error = ((3, 4), (2, 0))
_NO_NEIGHBOR: _Error = ((3, 1), (1, 3))
_OUT_OF_SCOPE: _Error = ((3, 1), (1, 2))
_REFUSALS: dict[int, _Error] = {
    NO_ROUTE: ((3, 0), (1, 0)),
    routes.UNREACHABLE: ((3, 1), (1, 0)),
    routes.PROHIBIT: ((3, 13), (1, 1)),
}
_Waiting = tuple[int, int, bytes, int]
"""The ingress port (0 for our own), the egress port, the packet, and the MTU."""


def flow_of(packet: bytes, interface: str) -> Flow:
    protocol, start = packets.upper_layer(packet)
    if packet[0] >> 4 == 4:
        destination, source, tos = packet[16:20], packet[12:16], packet[1]
        whole = not (packet[6] & 0x3F or packet[7])  # all the fragments of a packet must go one way
    else:
        destination, source, tos = packet[24:40], packet[8:24], (packet[0] << 4 | packet[1] >> 4) & 0xFF
        whole = packet[6] != 44
    if whole and protocol in (TCP, UDP) and len(start) >= 4:
        return Flow(
            destination, source, interface, tos, protocol, start[0] << 8 | start[1], start[2] << 8 | start[3]
        )
    return Flow(destination, source, interface, tos, protocol)


def stays_on_link(destination: bytes) -> bool:
    if len(destination) == 4:
        return destination[0] >> 4 == 14 or destination == b"\xff" * 4
    return destination[0] == 0xFF or (destination[0] == 0xFE and destination[1] & 0xC0 == 0x80)


def is_martian(address: bytes) -> bool:
    if len(address) == 4:
        return address[0] == 127 or not any(address) or stays_on_link(address)
    return address[0] == 0xFF or int.from_bytes(address) <= 1


class Forwarder:
    def __init__(
        self, host: Host, fib: Fib, send: Callable[[int, bytes], None], punt: Callable[[int, bytes], None]
    ) -> None:
        """Both are given a port's index and a frame."""
        self.counts = Counter(dict.fromkeys(FATES, 0))
        self.policer = Policer()
        self.filters: list[Matcher] = []
        self.switch: Switch | None = None
        self.discovery = Discovery(host, fib, send, self._release)
        self._fib, self._send, self._to_ce = fib, send, punt
        self._errors = Bucket(1000, 50)

    def receive(self, port: int, frame: bytes, *, unlabelled: bool = False) -> None:
        """What has just left an LSP is `unlabelled`, and enters no other."""
        try:
            taken = self.switch and not unlabelled and self.switch.take(port, frame)
            fate = "" if taken else self._frame(port, frame)
        except Malformed:
            fate = "malformed"
        if fate:
            self.counts[fate] += 1

    def accepts(self, port: int, flow: Flow, hop: Hop | None) -> bool:
        """Whether the packet's source is one that may arrive on this port, to leave by this hop."""
        fib = self._fib
        if is_martian(flow.source) or is_martian(flow.destination):
            return False
        if len(flow.source) == 16:
            return True
        if fib.own[INET].get(flow.source, 32) and not fib.setting(INET, port, "accept_local"):
            return False
        if not (fib.filters_sources and (mode := fib.setting(INET, port, "rp_filter"))):
            return True
        way_out = fib.names.get(hop.device, "lo") if hop else "lo"
        back = lookup.decide(fib, Flow(flow.source, flow.destination, way_out, flow.tos))
        is_loose = mode != 1 and fib.addresses.any_on(port, INET)
        return any(each.device == port or is_loose for each in back.hops)

    def route(self, port: int, packet: bytes, frame: bytes) -> str:
        """Returns the packet's fate; nothing yet if it waits for a neighbour."""
        flow = flow_of(packet, self._fib.links[port].name)
        if stays_on_link(flow.destination):
            return self._punt(port, frame)
        decision = lookup.decide(self._fib, flow)
        if routes.LOCAL <= decision.type <= routes.MULTICAST:
            return self._punt(port, frame)
        paths = self._fib.paths
        if (
            len(flow.source) == 4
            and (flow.protocol, flow.destination_port) == (UDP, DHCP_CLIENT)
            and not paths.closed
        ):
            return self._punt(port, frame)
        hop = lookup.choose(self._fib, decision.hops, flow) if decision.hops else None
        if frame[0] & 1 or paths.diverts(port) or not self.accepts(port, flow, hop):
            return "dropped"
        has_options = packet[6] == 0 if packet[0] >> 4 == 6 else packet[0] != 0x45
        if has_options or self.is_beyond_us(decision, hop):
            return "dropped" if paths.closed else self._punt(port, frame, "tcp") and "slow"
        if hop is None:
            return self._refuse(port, packet, _REFUSALS.get(decision.type))
        if packet[7 if packet[0] >> 4 == 6 else 8] <= 1:
            return self._refuse(port, packet, _EXPIRED)
        if stays_on_link(flow.source):
            return self._refuse(port, packet, _OUT_OF_SCOPE)
        assert decision.shape
        mtu = decision.shape.mtu or self._fib.links[hop.device].mtu
        if len(packet) > mtu and (packet[0] >> 4 == 6 or packet[6] & 0x40):
            return self._refuse(port, packet, _TOO_BIG, mtu)
        return self._output(hop.gateway or flow.destination, (port, hop.device, packets.aged(packet), mtu))

    def is_beyond_us(self, decision: Decision, hop: Hop | None) -> bool:
        """Such a packet takes the slow path: the CE's kernel routes it."""
        if hop is None:
            return decision.type == lookup.UNKNOWN
        return (
            not (hop.plain and naming.is_port(hop.device))
            or hop.device in self._fib.paths.exits
            or bool(self._fib.links[hop.device].flags & links.NOARP)
        )

    def _frame(self, port: int, frame: bytes) -> str:
        link, kind = self._fib.links[port], frame[12:14]
        if len(frame) < 14 or frame[6] & 1:
            raise Malformed
        paths = self._fib.paths
        is_diverted = paths.diverts(port) and not paths.closed
        if is_diverted and not (frame[:6] == link.mac and steering.is_neighbor_reply(frame)):
            return self._punt(port, frame)  # the rules have sent all else straight to the CE
        if not frame[0] & 1 and frame[:6] != link.mac:
            return "dropped"
        is_heard = paths.several_ces or not is_diverted
        if kind == ARP:
            self.discovery.arp(port, frame[14:])
            return self._punt(port, frame, "neighbor") if is_heard else ""
        if kind not in (IPV4, IPV6):
            return self._punt(port, frame)
        packet = packets.in_frame(frame)
        if (
            kind == IPV6
            and packet[6] == ICMPV6
            and packet[40:41]
            and packet[40] in (SOLICITATION, ADVERTISEMENT)
        ):
            self.discovery.neighbor_discovery(port, packet, frame[6:12])
            return self._punt(port, frame, "neighbor") if is_heard else ""
        if (
            self.filters
            and (found := five_tuple(packet))
            and any(each.matches(found) for each in self.filters)
        ):
            return self._punt(port, frame)
        return self.route(port, packet, frame)

    def _punt(self, port: int, frame: bytes, name: str = "") -> str:
        if not self.policer.admit(port, name or class_of(frame), time.monotonic()):
            return ""
        self._to_ce(port, frame)
        return "punted"

    def _output(self, neighbor: bytes, waiting: _Waiting) -> str:
        key = (waiting[1], neighbor)
        if mac := self.discovery.cache.use(key, time.monotonic()):
            return self._transmit(waiting, mac)
        self.discovery.cache.hold(key, waiting)
        return ""

    def _release(self, waiting: _Waiting, mac: bytes) -> None:
        port, egress, packet, _ = waiting
        if mac and egress in self._fib.links:
            self.counts[self._transmit(waiting, mac)] += 1
        else:
            self.counts[self._refuse(port, packet, _NO_NEIGHBOR if port else None)] += 1

    def _transmit(self, waiting: _Waiting, mac: bytes) -> str:
        _, egress, packet, mtu = waiting
        header = mac + self._fib.links[egress].mac + packets.ethertype(packet)
        for piece in (packet,) if len(packet) <= mtu or packet[0] != 0x45 else packets.fragments(packet, mtu):
            self._send(egress, header + piece)
        return "forwarded"

    def _refuse(self, port: int, packet: bytes, error: _Error | None, mtu: int = 0) -> str:
        if error and packets.may_draw_error(packet) and self._errors.take(time.monotonic()):
            six, sender = packet[0] >> 4 == 6, flow_of(packet, "").source
            flow = Flow(sender, bytes(len(sender)), "lo")
            hops = [Hop(port, b"")] if stays_on_link(sender) else lookup.decide(self._fib, flow).hops
            hop = next((each for each in hops if each.plain and naming.is_port(each.device)), None)
            inbound = six or self._fib.settings.get("ipv4/icmp_errors_use_inbound_ifaddr") == "1"
            if hop and (source := lookup.source_for(self._fib, sender, port if inbound else hop.device)):
                quoted = mtu.to_bytes(4) + packet[: 1232 if six else 548]
                reply = packets.icmp(source, sender, *error[six], quoted, 64)
                self._output(hop.gateway or sender, (0, hop.device, reply, len(reply)))
        return "dropped"
