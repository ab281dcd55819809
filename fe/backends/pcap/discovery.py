"""ARP and neighbour discovery on this FE's ports, and their equivalent between FEs."""

import time
from collections.abc import Callable
from typing import Any

from fe.backends.contract import Host
from fe.backends.pcap import lookup
from fe.backends.pcap.fib import Fib
from fe.backends.pcap.neighbors import Cache, Key
from forz import naming
from forz.formats import packets
from forz.formats.packets import ADVERTISEMENT, ARP, ETHERNET_AND_IPV4, IPV6, SOLICITATION, Malformed
from forz.linux.neighbors import question
from forz.netlink import codec, neighbors, routes
from forz.netlink.codec import INET, INET6
from forz.netlink.neighbors import Neighbor
from forz.protocol.envelope import ALL

_REQUEST, _REPLY = b"\0\1", b"\0\2"
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20
_ALL_NODES = bytes.fromhex("ff020000000000000000000000000001")
_STATES = {
    "incomplete": neighbors.INCOMPLETE, "reachable": neighbors.REACHABLE,
    "stale": neighbors.STALE, "probe": neighbors.PROBE,
}  # fmt: skip


def _neighbor(key: Key, mac: bytes = b"", state: int = 0) -> Neighbor:
    return Neighbor(INET if len(key[1]) == 4 else INET6, *key, mac, state)


class Discovery:
    def __init__(
        self,
        host: Host,
        fib: Fib,
        send: Callable[[int, bytes], None],
        release: Callable[[Any, bytes], None],
    ) -> None:
        self._host, self._fib, self._send, self.release = host, fib, send, release
        self.cache: Cache[Any] = Cache(self, self._is_own)

    def listed(self) -> list[Neighbor]:
        now, cache = time.monotonic(), self.cache
        found = [_neighbor(k, e.mac, _STATES[cache.state(k, now)]) for k, e in cache.entries.items()]
        found += [_neighbor(key, mac, neighbors.PERMANENT) for key, mac in cache.static.items()]
        return [each for each in found if self._is_own(each.index)]

    def ask(self, key: Key, mac: bytes) -> None:
        port, target = key
        if not self._is_own(port):
            self._host.send_neighbor(naming.owner_of(port), question(_neighbor(key)))
            return
        if port not in self._fib.links:
            return
        own, source = self._fib.links[port].mac, lookup.source_for(self._fib, target, port)
        if source or len(target) == 4:
            self._send(port, packets.solicitation(own, source or bytes(4), target, mac))

    def changed(self, key: Key, mac: bytes) -> None:
        if self._is_own(key[0]):
            self._host.send_neighbor(
                ALL, _neighbor(key, mac).request(codec.NEWNEIGH if mac else codec.DELNEIGH)
            )

    def from_peer(self, sender: int, kind: int, neighbor: Neighbor) -> None:
        key, now = (neighbor.index, neighbor.address), time.monotonic()
        if kind == codec.GETNEIGH:
            if self._is_own(neighbor.index) and (mac := self.cache.use(key, now)):
                self._host.send_neighbor(sender, _neighbor(key, mac).request())
        elif sender == naming.owner_of(neighbor.index):
            if kind == codec.NEWNEIGH and neighbor.valid:
                self.cache.learn(key, neighbor.mac, now, confirmed=True, create=True)
            elif self.cache.known(key):
                self.cache.drop(key)

    def answers(self, port: int, target: bytes) -> bool:
        """For any other address, the CE's kernel knows whether to. It is also asked on the socket thread."""
        fib = self._fib
        if fib.paths.diverts(port) and not fib.paths.closed:
            return False
        if len(target) == 4:
            is_own = fib.own[INET].get(target, 32) == routes.LOCAL and target[0] != 127
            return is_own and not fib.setting(INET, port, "arp_ignore")
        return target not in fib.tentative and fib.addresses.has(target, port)

    def arp(self, port: int, body: bytes) -> None:
        if len(body) < 28 or body[:6] != ETHERNET_AND_IPV4 or body[6:8] not in (_REQUEST, _REPLY):
            raise Malformed
        mac, sender, target = body[8:14], body[14:18], body[24:28]
        for_us = body[6:8] == _REQUEST and self.answers(port, target)
        if any(sender) and not mac[0] & 1 and self._fib.own[INET].get(sender, 32) is None:
            self.cache.learn(
                (port, sender), mac, time.monotonic(), confirmed=body[6:8] == _REPLY, create=for_us
            )
        if for_us:
            own = self._fib.links[port].mac
            self._send(port, mac + own + ARP + ETHERNET_AND_IPV4 + _REPLY + own + target + mac + sender)

    def neighbor_discovery(self, port: int, packet: bytes, from_mac: bytes) -> None:
        """A solicitation or an advertisement."""
        source, body = packet[8:24], packet[40:]
        pseudo = packets.pseudo_header(source, packet[24:40], packets.ICMPV6, len(body))
        if (
            len(body) < 24
            or packet[7] != 255
            or body[1]
            or body[8] == 0xFF
            or packets.checksum(pseudo + body)
        ):
            raise Malformed
        target, now = body[8:24], time.monotonic()
        mac = _option(body[24:], 1 if body[0] == SOLICITATION else 2)
        if body[0] == ADVERTISEMENT:
            known = self.cache.known((port, target))
            if (mac or known) and (not known or mac in (b"", known) or body[4] & _OVERRIDE):
                self.cache.learn((port, target), mac or known, now, confirmed=bool(body[4] & _SOLICITED))
            return
        if not self.answers(port, target):
            return
        if mac and any(source):
            self.cache.learn((port, source), mac, now, confirmed=False, create=True)
        own = self._fib.links[port].mac
        flags = _ROUTER | _OVERRIDE | (_SOLICITED if any(source) else 0)
        to, to_mac = (source, mac or from_mac) if any(source) else (_ALL_NODES, b"\x33\x33" + _ALL_NODES[12:])
        reply = packets.icmp(
            target, to, ADVERTISEMENT, 0, bytes([flags, 0, 0, 0]) + target + b"\2\1" + own, 255
        )
        self._send(port, to_mac + own + IPV6 + reply)

    def _is_own(self, port: int) -> bool:
        return naming.owner_of(port) == self._host.id


def _option(options: bytes, wanted: int) -> bytes:
    """A link-layer address, or nothing."""
    found = b""
    while options:
        if len(options) < 8 or not 0 < 8 * options[1] <= len(options):
            raise Malformed
        if options[:2] == bytes([wanted, 1]) and not options[2] & 1:
            found = options[2:8]
        options = options[8 * options[1] :]
    return found
