"""The adapter: a kernel FE, whose tables are also translated into a device's.

The kernel has everything, and is right for any packet. So whenever the device may be out of date, and for
whatever it cannot hold, packets are simply left to the kernel.
"""

import itertools
import math
import operator
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from fe.backends.contract import Decision, Host, Packet, Paths, Watchable, is_real_port, leaving_by
from fe.backends.ixp import exceptions, stacked
from fe.backends.ixp.api import LOOSE, STRICT, Device, LabelDevice, Match, Port, StackingDevice, WarningDevice
from fe.backends.ixp.hops import NextHops
from fe.backends.ixp.layer2 import Layer2
from fe.backends.ixp.mirror import Mirror
from fe.backends.kernel.backend import KernelBackend
from fe.mpls.tables import LabelSwitch
from forz import naming
from forz.errors import ForzError
from forz.linux import lookup, sysctl
from forz.mirror import kinds
from forz.netlink import codec, describe, nexthops
from forz.netlink.addresses import Address
from forz.netlink.codec import ADDRESS_BYTES, BODY, INET, INET6
from forz.netlink.links import NOARP, Link
from forz.netlink.rules import Rule
from forz.plugins import DEVICES
from forz.protocol import mpls, payload
from forz.protocol.messages import Filter, Finding
from forz.replication.image import FAMILY_BLOCKS, Image
from forz.replication.table import Refusal
from forz.runtime.api import Command, Items
from forz.runtime.worker import Worker

_OF_ONE_FAMILY = (codec.NEWADDR, codec.NEWROUTE)
_CALM, _CALM_A_ROUTE, _GATHER = 0.1, 3e-6, 0.03
_WORTH_DEFERRING = 16
_KIND = operator.itemgetter(4, BODY)
_ADDITIONS = [{(codec.NEWROUTE, family)} for family in ADDRESS_BYTES]
_NAMES = {INET: "ipv4", INET6: "ipv6"}
_HASH_POLICIES = [f"{name}/fib_multipath_hash_policy" for name in _NAMES.values()]


def _families(request: bytes) -> tuple[int, ...]:
    """Those whose routes a request can change."""
    return (request[BODY],) if codec.class_of(request) in _OF_ONE_FAMILY else (INET, INET6)


def _needs_translating(request: bytes) -> bool:
    """At once. A change to a stacked device leaves all packets to Linux until the next dump."""
    kind = kinds.of(request)
    is_elsewhere = kind.link_of(request) and not naming.is_port(kind.link_of(request))
    return kind.new != codec.NEWNEIGH and not (is_elsewhere and kinds.moves_routes(request))


class IxpBackend(KernelBackend):
    def __init__(self, host: Host) -> None:
        self.device: Device = DEVICES.load(host.device)(host)
        self.capabilities = (*KernelBackend.capabilities, "fast-path", f"device:{host.device}")
        self.capabilities += (mpls.CAPABILITY,) * isinstance(self.device, LabelDevice)
        super().__init__(host)
        self._hops = NextHops(self.device)
        self._mirrors = {family: Mirror(family, self.device, self._hops) for family in ADDRESS_BYTES}
        self._layer2 = Layer2(self.netlink, self.device)
        self._links: dict[int, Link] = {}
        self._matches: dict[int, list[Match]] = {INET: [], INET6: []}
        self._limits: dict[str, str] = {}
        self._ask_device: Callable[[], list[str]] = (
            self.device.warnings if isinstance(self.device, WarningDevice) else list
        )
        self._device_says: list[str] = []
        self._checks_sources = False
        self._stacked_links: tuple[dict[int, bool], set[int]] = {}, set()
        self._faults: list[Finding] = []
        self._backlogs: dict[int, deque[bytes]] = {family: deque() for family in ADDRESS_BYTES}
        """Routes of a first snapshot, which the device has and the kernel has yet to get. Compressed."""
        self._loading, self._may_defer, self._resolved = False, True, False
        self._settings: dict[str, str] = {}
        self._published: dict[int, tuple[Sequence[Match], bool]] = {}
        self._has_rules: dict[int, bool] = {}
        self._dump: Iterator[None] | None = None
        self._changed = self._deferred = -math.inf
        self._worker = Worker(self._step)
        self._translate()

    def objects(self) -> list[bytes]:
        self._loading = False
        return super().objects()

    def routes(self, family: int, image: Image) -> Iterator[None]:
        yield from self._reconcile(family, image)
        if family == INET:
            self._loading = self._may_defer and image.counts[INET] < FAMILY_BLOCKS
        elif self._mirrors[INET].held:
            self._faults += [Finding(f"the device's {each}", "different") for each in self.device.audit()]

    def _reconcile(self, family: int, image: Image) -> Iterator[None]:
        while self._backlogs[family]:
            self._catch_up(family)
            yield
        yield from self._mirrors[family].reconcile(super().routes(family, image), image)
        self._translate()
        if family == INET6:
            used = [mirror.next_hops() for mirror in self._mirrors.values()]
            if None not in used:
                self._hops.keep({hop for each in used for hop in each or ()})

    def faults(self) -> list[Finding]:
        found, self._faults = self._faults, []
        return found + super().faults()

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        """The kernel takes several times as long as the device, so in a first snapshot it comes second."""
        worth_it = self._loading and (self._behind() or len(requests) >= _WORTH_DEFERRING)
        if not worth_it or set(map(_KIND, requests)) not in _ADDITIONS:
            return super().repair(requests)
        family = requests[0][BODY]
        if not self._mirrors[family].trusted:  # a port has come up. The longer we wait, the larger this dump
            deque(self._reconcile(family, Image()), maxlen=0)
        self._backlogs[family].append(payload.compress(b"".join(requests)))
        self._mirrors[family].take(requests)
        self._deferred = time.monotonic()
        self._worker.wake(self._deferred + _GATHER)
        return []

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        failures = super().configure(settings)
        self._translate()
        return failures

    def set_filters(self, filters: list[Filter]) -> None:
        super().set_filters(filters)
        self._translate()

    def set_paths(self, paths: Paths) -> None:
        super().set_paths(paths)
        self._translate()

    def links_changed(self) -> None:
        super().links_changed()
        self._translate()

    def trace(self, packet: Packet) -> Decision:
        self._layer2.read()
        port = packet.port or lookup.ingress_of(self.netlink, packet.source)
        if port and (not naming.is_port(port) or (port in self._links and self._links[port].master)):
            found, (receivers, senders) = super().trace(packet), self._stacked_links
            return replace(
                found, path="fast" if port in receivers and found.mac and found.index in senders else "slow"
            )
        ours = not port or naming.owner_of(port) == self._host.id
        verdict = self.device.look_up(packet.destination, packet.source, port if ours or packet.port else 0)
        foreign_rules = not ours and self._has_rules[INET if len(packet.destination) == 4 else INET6]
        is_off = "needs" in self._limits
        if verdict.fate not in ("fast", "dropped") or foreign_rules or is_off:
            return replace(super().trace(packet), path="slow")
        bits = 8 * len(packet.destination)
        length = self._mirrors[INET if bits == 32 else INET6].longest(packet.destination) or 0
        start = (int.from_bytes(packet.destination) >> bits - length << bits - length).to_bytes(bits // 8)
        route = f"{describe.address(start)}/{length}"
        if verdict.fate == "dropped":
            return Decision("drop", route=route, path="fast", reason="blackhole")
        action = leaving_by(self._host, verdict.port)
        return Decision(action, verdict.port, verdict.gateway, verdict.mac, route, "fast")

    def counters(self) -> dict[str, dict[str, int]]:
        return super().counters() | {"packets": self.device.counters()}

    def warnings(self) -> list[str]:
        return [*self._limits.values(), *self._device_says]

    def describe(self) -> dict[str, object]:
        mirrors = self._mirrors.values()
        return {
            "name": self._host.device,
            "ready": all(mirror.trusted for mirror in mirrors),
            "capacity": self.device.capacity.routes,
            "routes": sum(mirror.admitted for mirror in mirrors),
            "left_out": sum(mirror.left_out for mirror in mirrors),
            **self.device.describe(),
        }

    def commands(self) -> dict[str, Command]:
        async def device() -> Items:
            yield [self.describe()]

        async def time_lookups(port: int, source: str, count: int = 1_000_000) -> Items:
            """For `forz bench forward`."""
            measure = getattr(self.device, "time_lookups", None)
            if measure is None:
                raise ForzError(f"the device {self._host.device} cannot time its lookups.")
            yield [measure(port, source, count)]

        return {"device": device, "time-lookups": time_lookups}

    def set_watched(self, is_watched: bool) -> None:
        if isinstance(self.device, Watchable):
            self.device.set_watched(is_watched)

    def open_labels(self) -> LabelSwitch:
        assert isinstance(self.device, LabelDevice)
        return self.device.open_labels()

    def close(self) -> None:
        self._worker.stop()
        self._layer2.close()
        self.device.close()
        super().close()

    def _apply(
        self, requests: list[bytes], retry: Callable[[list[Refusal]], list[Refusal]] = list
    ) -> list[Refusal]:
        for behind in self._behind():
            if any(behind in _families(each) for each in requests):
                while self._backlogs[behind]:
                    self._catch_up(behind)
        refusals = []
        for family, run in itertools.groupby(requests, lambda each: codec.is_route(each) and each[BODY]):
            batch = list(run)
            if not family:
                self._before_objects(batch)
            refusals += (failed := super()._apply(batch, retry))
            if family:
                self._mirrors[family].take(batch, frozenset(each.request for each in failed))
            elif any(map(_needs_translating, batch)):
                self._translate()
        self._changed = time.monotonic()
        self._publish()
        return refusals

    def _before_objects(self, requests: list[bytes]) -> None:
        for request in requests:
            if kinds.moves_routes(request):
                for family in _families(request):
                    self._mirrors[family].disturb(trusted=request[4] == codec.DELNEXTHOP)
            if request[4] == codec.DELNEXTHOP:
                self._hops.retire(nexthops.identity(request))
        self._publish()

    def _behind(self) -> list[int]:
        """The families of which the kernel has yet to get some routes."""
        return [family for family, backlog in self._backlogs.items() if backlog]

    def _catch_up(self, family: int) -> None:
        requests = self._gate.split(payload.expand(self._backlogs[family].popleft()))
        if refused := [each.request for each in self._write_through(requests)]:
            self._may_defer = self._loading = False  # so that the next comparison hears of them
            self._mirrors[family].take(refused, frozenset(refused))

    def _write_through(self, requests: list[bytes]) -> list[Refusal]:
        return super()._apply(requests, self._retry)

    def _step(self, now: float) -> float:
        self._publish()
        if self._dump is None:
            size = sum(len(mirror.held) for mirror in self._mirrors.values())
            behind = self._behind()
            calm = self._changed + _CALM + (0 if behind else size * _CALM_A_ROUTE)
            wanted = [n for n, mirror in self._mirrors.items() if mirror.wants_dump and n not in behind]
            if not (wanted or behind):
                return math.inf
            if behind and not self._resolved:
                self._resolved = True
                # No slow packet can ask for these until the kernel has it all.
                for path in self._hops.gateways():
                    self._layer2.use(path.port, path.gateway)
            if not wanted:  # the kernel's share waits for a pause in the snapshot too
                calm = max(calm, self._deferred + _CALM)
            if now < calm:
                return calm
            if not wanted:
                self._catch_up(behind[0])
                return now
            self._dump = self._reconcile(wanted[0], Image())
        if next(self._dump, "done") is not None:
            self._dump = None
        return now

    def _translate(self) -> None:
        """Everything but the routes and the neighbours, afresh from the kernel."""
        links = {link.index: link for link in self._host.inner.all() if link.index < naming.HELPER_BASE}
        states = [{i: (link.up, link.carrier) for i, link in each.items()} for each in (links, self._links)]
        self._links = links
        if states[0] != states[1]:
            self._changed = time.monotonic()
            for mirror in self._mirrors.values():
                mirror.disturb(trusted=False)
            self._publish()
        self._hops.follow(self.objects_of(codec.NEWNEXTHOP))
        own = {link.name: index for index, link in links.items() if is_real_port(link)}
        filters = [f"ipv4/conf/{each}/rp_filter" for each in ("all", *own)]
        self._settings = sysctl.read(self._namespace, [*filters, *_HASH_POLICIES])
        rules = [Rule.parse(each) for each in self.objects_of(codec.NEWRULE)]
        addresses = [Address.parse(each) for held in self.addresses().values() for each in held]
        numbered = {each.index for each in addresses if each.family == INET}
        every = {link.name: index for index, link in links.items() if naming.is_port(index)}
        ports = [self._port(links[index], has_address=index in numbered) for index in every.values()]
        self._checks_sources = any(port.source_check for port in ports)
        for family, mirror in self._mirrors.items():
            pinned, matches = exceptions.for_addresses(each for each in addresses if each.family == family)
            mirror.pin(pinned)
            ruled = [rule for rule in rules if rule.family == family]
            self._has_rules[family] = any(rule.interface for rule in ruled)
            self._matches[family] = matches + exceptions.for_rules(ruled, own)
            self._matches[family] += exceptions.for_filters(self._punt.filters, ADDRESS_BYTES[family], pinned)
            if family == INET and self._checks_sources:
                self._matches[family] += exceptions.backwards(exceptions.for_rules(ruled, every))
        self.device.set_ports(ports)
        if isinstance(self.device, StackingDevice):
            is_off = "needs" in self._limits or self._punt.filters
            rp_filter = int(self._settings.get("ipv4/conf/all/rp_filter", 0))
            chosen = stacked.choose(self._host, links, self._punt.paths, self.addresses(), rp_filter)
            self._stacked_links = ({}, set()) if is_off else chosen
            self.device.set_stacked(*self._stacked_links)
        self._publish()

    def _port(self, link: Link, *, has_address: bool) -> Port:
        """To Linux, any `rp_filter` but 1 is loose, except on a port that has no IPv4 address."""
        mode = max(int(self._settings.get(f"ipv4/conf/{each}/rp_filter", 0)) for each in ("all", link.name))
        real = is_real_port(link)
        check = 0 if not (real and mode) else LOOSE if mode != 1 and has_address else STRICT
        filtered = bool(check) and not self.device.capacity.checks_sources
        self._limit(f"rp_filter {link.index}", filtered, f"IPv4 from {link.name}, which has rp_filter on")
        paths = self._punt.paths
        beyond = sorted(need for need in paths.needs if not exceptions.is_honoured(need))
        self._limit("needs", bool(beyond), f"all packets, since the device cannot follow {', '.join(beyond)}")
        is_member = link.master or any(link.index in each.members for each in paths.bundles)
        is_fast = real and not beyond and not paths.diverts(link.index) and not is_member
        receives = ((INET6,) if filtered else (INET, INET6)) if is_fast else ()
        sends = link.carrier and not link.flags & NOARP and link.index not in paths.exits | paths.shaped
        return Port(link.index, link.mac, link.mtu, receives, sends, 0 if filtered else check)

    def _publish(self) -> None:
        """In an order that never lets a packet meet a table that is behind."""
        for family, mirror in self._mirrors.items():
            size, name = ADDRESS_BYTES[family], _NAMES[family]
            local = [Match(destination=((key >> 8).to_bytes(size), key & 0xFF)) for key in mirror.local_table]
            matches = self._matches[family] + local
            if local and family == INET and self._checks_sources:
                matches += exceptions.backwards(local)
            policy = self._settings.get(f"{name}/fib_multipath_hash_policy", "0")
            beyond = Match() in matches or len(matches) > self.device.capacity.exceptions
            self._limit(
                name,
                beyond,
                f"all {name.replace('ip', 'IP')}, whose rules or filters the device cannot narrow down",
            )
            if mirror.trusted:
                mirror.push()
            wanted = (exceptions.EVERYTHING if beyond or not mirror.trusted else matches, policy != "0")
            if self._published.get(family) != wanted:
                self._published[family] = wanted
                self.device.set_exceptions(family, wanted[0], hash_ports=wanted[1])
            if mirror.wants_dump:
                self._worker.wake(self._changed + _CALM)
        if (said := self._ask_device()) != self._device_says:
            self._device_says = said
            self._host.refresh()
        full = any(mirror.left_out for mirror in self._mirrors.values())
        self._limit(
            "routes", full, f"the shortest prefixes, since the device holds {self.device.capacity.routes:,}"
        )
        self._limit(
            "hops", self._hops.exhausted, "some routes, since the device has no room for their next hops"
        )

    def _limit(self, topic: str, applies: bool, what: str) -> None:
        if applies != (topic in self._limits):
            self._limits.pop(topic, None)
            self._limits |= {topic: f"the slow path carries {what}"} if applies else {}
            self._host.refresh()


create = IxpBackend
