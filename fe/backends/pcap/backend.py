"""Ties the forwarder and its tables to the generic FE. The kernel holds the links, and nothing else."""

import asyncio
import contextlib
import errno
import functools
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

from fe.backends.contract import Decision, Host, Packet, Paths, leaving_by
from fe.backends.pcap import lookup
from fe.backends.pcap.fib import Fib
from fe.backends.pcap.forwarder import Forwarder, stays_on_link
from fe.backends.pcap.plumbing import Plumbing
from fe.backends.pcap.switch import Switch
from fe.mpls.labels import INSIDE, MPLS
from fe.mpls.tables import LabelSwitch
from fe.router.links import MirroredLinks
from forz import naming
from forz.errors import Rejected
from forz.linux import sysctl
from forz.netlink import codec, describe, routes
from forz.netlink.codec import BODY, INET, INET6
from forz.netlink.links import Link
from forz.netlink.neighbors import PROXY, Neighbor
from forz.netlink.routes import Route
from forz.netlink.rules import Flow
from forz.protocol.messages import Filter, Finding
from forz.protocol.steering import Matcher
from forz.replication.image import Image
from forz.replication.table import Refusal

_SYSCTLS = {"ipv4/ip_forward": "0"} | {f"ipv6/conf/{each}/disable_ipv6": "1" for each in ("default", "all")}
_REASONS = {lookup.NO_ROUTE: "no route", routes.UNREACHABLE: "unreachable", routes.PROHIBIT: "prohibited"}
_TICK = 0.2
_FOLLOWED = {
    "accept_local", "arp_ignore", "fib_multipath_hash_policy", "icmp_errors_use_inbound_ifaddr",
    "ignore_routes_with_linkdown", "keep_addr_on_down", "nexthop_compat_mode", "proxy_arp", "proxy_arp_pvlan",
    "proxy_ndp", "rp_filter",
    # It has an ICMP limit of its own, and sends no redirects.
    "icmp_ratelimit", "icmp_ratemask", "ratelimit", "ratemask", "send_redirects",
}  # fmt: skip
"""The sysctls that it forwards by, or that it leaves to the CE's kernel."""


class PcapBackend:
    capabilities: tuple[str, ...] = ("ipv4", "ipv6", "multipath", "nexthops", "rules", "slow-path", "mpls")

    def __init__(self, host: Host) -> None:
        self._host = host
        sysctl.require(host.inner.netlink.namespace, _SYSCTLS)
        host.inner.set_up(naming.LOOPBACK)
        self._fib, self._mirrored = Fib(), MirroredLinks(host)
        self._fib.set_paths(host.paths)
        self._filters: list[Filter] = []
        self._plumbing = Plumbing(
            host, self._mirrored, lambda port, frame: self._forwarder.receive(port, frame), self._from_fabric
        )
        self._forwarder = Forwarder(host, self._fib, self._plumbing.senders.send, self._plumbing.punt)
        self._discovery = self._forwarder.discovery
        host.datapath.is_answered = self._discovery.answers
        self._lineage = ""
        self._read_links()
        self._tick()

    def objects(self) -> list[bytes]:
        self._mirrored.aim_all()
        self._read_links()
        return [*filter(None, map(Link.canonical, self._fib.links.values())), *self._fib.objects()]

    def routes(self, family: int, image: Image) -> Iterator[None]:
        return self._fib.routes.dump(family, image)

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        return self.repair(codec.split(batch))

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        refusals = []
        for request in requests:
            try:
                if codec.is_route(request):
                    self._fib.apply(request)
                elif refusal := self._object(request):
                    refusals.append(refusal)
            except OSError as error:
                refusals.append(Refusal(request, error.errno or 0, error.strerror or ""))
            except Rejected as error:
                refusals.append(Refusal(request, errno.EINVAL, str(error)))
        return refusals

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        self._fib.configure(settings)
        return {}

    def faults(self) -> list[Finding]:
        return []

    def lineage(self) -> str:
        return self._lineage

    def set_lineage(self, lineage: str) -> None:
        self._lineage = lineage

    def links_changed(self) -> None:
        if self._read_links():
            self._host.suspect()

    def addresses(self) -> dict[int, list[bytes]]:
        found: dict[int, list[bytes]] = {}
        for each in self._fib.objects():
            if each[4] == codec.NEWADDR:
                found.setdefault(codec.number(each[BODY + 4 : BODY + 8]), []).append(each)
        return found

    def set_filters(self, filters: list[Filter]) -> None:
        self._filters, self._forwarder.filters = filters, list(map(Matcher, filters))
        self.links_changed()

    def can(self, ability: str) -> bool:
        return ability.rpartition("/")[2] in _FOLLOWED

    def gaps(self) -> list[str]:
        return []

    def set_paths(self, paths: Paths) -> None:
        self._fib.set_paths(paths)
        self.links_changed()

    def add_way_to_the_ce(self) -> None:
        """The forwarder needs no device for that."""

    def resolve(self, neighbor: Neighbor) -> None:
        self._discovery.cache.use((neighbor.index, neighbor.address), time.monotonic())

    def set_peer(self, fe: int, address: str | None) -> None:
        self._mirrored.set_peer(fe, address)

    def neighbor_message(self, sender: int, kind: int, neighbor: Neighbor) -> None:
        self._discovery.from_peer(sender, kind, neighbor)

    def neighbors(self) -> list[Neighbor]:
        return self._discovery.listed()

    def trace(self, packet: Packet) -> Decision:
        fib, port, nobody = self._fib, packet.port, bytes(len(packet.destination))
        if packet.source and not port:  # it would come in where the route to its source points
            port = next((hop.device for hop in lookup.decide(fib, Flow(packet.source, nobody, "lo")).hops), 0)
        flow = packet.flow(fib.links[port].name if port else "lo")._replace(source=packet.source or nobody)
        decision = lookup.decide(fib, flow)
        if stays_on_link(flow.destination) or routes.LOCAL <= decision.type <= routes.MULTICAST:
            return Decision("punt", reason="it is for the router itself")
        hop = lookup.choose(fib, decision.hops, flow) if decision.hops else None
        if port and not self._forwarder.accepts(port, flow, hop):
            return Decision("drop", reason="a source that is not valid there")
        found = Decision("drop", hop.device, hop.gateway) if hop else Decision("drop")
        if decision.shape:
            route = Route.parse(decision.shape.request(decision.start))
            found = replace(found, route=describe.route_text(route, fib.names))
        if self._forwarder.is_beyond_us(decision, hop):
            return replace(found, action="punt", path="slow", reason="only the CE's kernel can route it")
        if hop is None:
            return replace(found, reason=_REASONS.get(decision.type, "blackhole"))
        if not fib.links[hop.device].carrier:
            return replace(found, reason="the port has no carrier")
        mac = self._discovery.cache.known((hop.device, hop.gateway or flow.destination))
        return replace(found, action=leaving_by(self._host, hop.device), mac=mac)

    def counters(self) -> dict[str, dict[str, int]]:
        counts = dict(self._forwarder.counts)
        counts["dropped"] += self._plumbing.senders.unsent + self._discovery.cache.overflows
        return {
            "policed": self._forwarder.policer.dropped,
            "packets": counts | {"overrun": self._plumbing.overruns()},
        }

    def warnings(self) -> list[str]:
        if all(rule.understood for family in (INET, INET6) for rule in self._fib.rules[family]):
            return []
        return ["a rule selects by something that the pcap backend lacks: packets that reach it go by the CE"]

    def open_labels(self) -> LabelSwitch:
        route = functools.partial(self._forwarder.receive, unlabelled=True)
        self._forwarder.switch = Switch(self._host.inner, self._plumbing.senders.send, route)
        return self._forwarder.switch

    def close(self) -> None:
        self._timer.cancel()
        self._plumbing.close()
        self._mirrored.close()

    def _from_fabric(self, port: int, frame: bytes) -> None:
        if not frame.startswith(INSIDE):
            self._plumbing.senders.send(port, frame)
        elif self._forwarder.switch and frame[12:14] == MPLS:
            self._forwarder.switch.transmit(frame)

    def _object(self, request: bytes) -> Refusal | None:
        kind = codec.class_of(request)
        if kind == codec.NEWLINK:
            refusal = self._mirrored.apply(request)
            self._read_links()
            return refusal
        if kind == codec.NEWNEIGH:
            self._neighbor(request)
        else:
            self._fib.apply(request)
        if kind in (codec.NEWADDR, codec.NEWRULE):
            self._host.refresh()
        return None

    def _neighbor(self, request: bytes) -> None:
        neighbor, cache = Neighbor.parse(request), self._discovery.cache
        key, new = (neighbor.index, neighbor.address), request[4] == codec.NEWNEIGH
        with contextlib.suppress(FileNotFoundError):
            self._fib.apply(request if neighbor.static or not new else neighbor.request(codec.DELNEIGH))
        if not neighbor.flags & PROXY:
            cache.static.pop(key, None)
            cache.static |= {key: neighbor.mac} if new and neighbor.static and len(neighbor.mac) == 6 else {}
            cache.drop(key)
            if new and neighbor.valid:
                cache.learn(key, neighbor.mac, time.monotonic(), confirmed=False, create=True)

    def _read_static_neighbors(self) -> None:
        held = [Neighbor.parse(each) for each in self._fib.objects() if each[4] == codec.NEWNEIGH]
        self._discovery.cache.static = {
            (each.index, each.address): each.mac for each in held if len(each.mac) == 6
        }

    def _read_links(self) -> bool:
        """True if they have changed."""
        known = {link.index: link for link in self._host.inner.all()}
        mirrored = {
            i: link for i, link in known.items() if i < naming.HELPER_BASE and self._mirrored.mirrors(link)
        }
        before = self._fib.links
        self._fib.set_links(mirrored)
        self._plumbing.update(known, self._fib.paths, self._filters)
        if [each.canonical() for each in before.values()] == [each.canonical() for each in mirrored.values()]:
            return False
        self._read_static_neighbors()
        for key in [
            key
            for key in self._discovery.cache.entries
            if not (key[0] in mirrored and mirrored[key[0]].carrier)
        ]:
            self._discovery.cache.drop(key)
        return True

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)
        self._discovery.cache.expire(time.monotonic())


create = PcapBackend
