"""Holds each class of what goes to the CE to its rate."""

from fe.router import policers
from fe.router.policers import Bucket
from forz.formats import packets
from forz.formats.packets import ICMP, ICMPV6, TCP, UDP

_SYN, _ACK = 0x02, 0x10


def class_of(frame: bytes) -> str:
    kind = frame[12:14]
    if kind not in (packets.IPV4, packets.IPV6):
        is_llc = kind <= b"\x05\xdc" or kind == b"\x88\x70"  # which carries IS-IS
        return "neighbor" if kind == packets.ARP else "routing" if is_llc else "other"
    protocol, start = packets.upper_layer(frame[14:])
    source, destination = int.from_bytes(start[:2]), int.from_bytes(start[2:4])
    if protocol == TCP:
        opening = len(start) > 13 and start[13] & (_SYN | _ACK) == _SYN
        routing = source in policers.ROUTING_TCP or (destination in policers.ROUTING_TCP and not opening)
        return "routing" if routing else "connect" if opening else "tcp"
    if protocol in policers.ROUTING_PROTOCOLS or (protocol == UDP and destination in policers.ROUTING_UDP):
        return "routing"
    if protocol == ICMPV6 and start and start[0] in (*policers.NEIGHBOR_ICMPV6, 135, 136):
        return "neighbor"
    return "icmp" if protocol in (ICMP, ICMPV6) else "other"


class Policer:
    def __init__(self) -> None:
        self.dropped = dict.fromkeys(policers.RATES, 0)
        self._buckets: dict[tuple[int, str], Bucket] = {}

    def admit(self, port: int, name: str, now: float) -> bool:
        rate = policers.RATES[name]
        bucket = self._buckets.get((port, name)) or self._buckets.setdefault(
            (port, name), Bucket(rate, policers.burst(rate))
        )
        admitted = bucket.take(now)
        self.dropped[name] += not admitted
        return admitted
