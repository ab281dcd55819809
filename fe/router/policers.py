"""How much of each class of packet a port may hand to the CE."""

RATES = {
    "routing": 50_000,
    "neighbor": 2_000,
    "icmp": 2_000,
    "connect": 2_000,
    "tcp": 100_000,
    "other": 10_000,
}
"""Packets a second, on each port."""

ROUTING_PROTOCOLS = (2, 89, 103, 112)  # IGMP, OSPF, PIM, VRRP
ROUTING_TCP = (179, 646)  # BGP, LDP
ROUTING_UDP = (520, 521, 646, 3784, 3785, 4784, 6696, 6784)  # RIP, LDP, BFD, Babel
DHCP_CLIENT = 68
NEIGHBOR_ICMPV6 = (130, 131, 132, 133, 134, 143)  # MLD and router discovery


def burst(rate: int) -> int:
    return max(rate // 10, 500)


class Bucket:
    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._tokens, self._filled = burst, 0.0

    def take(self, now: float) -> bool:
        self._tokens, self._filled = min(self._burst, self._tokens + (now - self._filled) * self._rate), now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
