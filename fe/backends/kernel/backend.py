"""Gives the CE's requests to this FE's kernel. Those of the kinds that it knows go in unchanged."""

import errno
import itertools
import operator
import platform
import re
import struct
import time
from collections.abc import Callable, Iterator, Mapping

from fe.backends.contract import Decision, Host, Packet, Paths
from fe.backends.kernel import scaffold, trace, tuning
from fe.backends.kernel.addresses import HeldAddresses
from fe.backends.kernel.bonds import Bonds
from fe.backends.kernel.devices import StackedDevices
from fe.backends.kernel.drift import Drift
from fe.backends.kernel.learning import Learning
from fe.backends.kernel.local import LocalRoutes
from fe.backends.kernel.probe import RuleProbe
from fe.backends.kernel.punt import Punt
from fe.backends.kernel.resolver import Resolver
from fe.backends.kernel.shaping import Shaping
from fe.router.links import MirroredLinks
from forz import naming
from forz.linux import packet, sysctl
from forz.linux.table import KernelTable
from forz.mirror import device, kinds
from forz.mirror.base import Wrapped
from forz.mirror.bridge_port import BridgePorts
from forz.mirror.gate import Gate
from forz.mirror.label import Labels
from forz.mirror.queues import Queues
from forz.netlink import codec, stacking
from forz.netlink.codec import BODY
from forz.netlink.neighbors import Neighbor
from forz.netlink.routes import PROTO_KERNEL, Route
from forz.protocol.messages import FE, Filter, Finding
from forz.replication.image import Image
from forz.replication.table import Refusal

_SYSCTLS = {
    # Addresses come from the CE alone, which has already checked them for duplicates.
    "ipv6/conf/default/addr_gen_mode": "1",
    "ipv6/conf/default/accept_dad": "0",
    "ipv6/conf/default/accept_ra": "0",
    "ipv6/conf/default/disable_ipv6": "0",
    # A CE without this announces each secondary address that goes, so with it we match either kind of CE.
    "ipv4/conf/all/promote_secondaries": "1",
}
_NOT_PREFERRED = codec.attribute(6, struct.pack("<4I", 0, 2**32 - 1, 0, 0))
"""An address's lifetimes, with which it is used as a source only if there is no other."""
_OLD_STYLE = "ipv4/nexthop_compat_mode"
_STRIDE = 7
_ROUTE_TYPES = frozenset((codec.NEWROUTE, codec.DELROUTE))
_CAN_STACK = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (6, 1)
"""From then on, nftables' lookups know of VRFs."""


def _sort_of(request: bytes) -> int:
    """The kinds that are not given to the kernel as they are, or 0."""
    new = codec.class_of(request)
    return new if new == codec.NEWLINK or isinstance(kinds.BY_TYPE[new], Wrapped) else 0


class KernelBackend(KernelTable):
    """Keeps all its forwarding state in the kernel, so that a new daemon takes over with no packet lost."""

    capabilities: tuple[str, ...] = (
        "ipv4",
        "ipv6",
        "multipath",
        "nexthops",
        "rules",
        "slow-path",
        "hitless-restart",
        *[stacking.CAPABILITY] * _CAN_STACK,
    )

    def __init__(self, host: Host) -> None:
        super().__init__(host.inner.netlink)
        self._host, self._namespace = host, host.inner.netlink.namespace
        at_first = {} if self.lineage() else sysctl.ROUTER | {"ipv6/conf/all/disable_ipv6": "0"}
        sysctl.require(self._namespace, at_first | _SYSCTLS)
        host.inner.set_up(naming.LOOPBACK)
        self._gate = Gate()
        self._mirrored = MirroredLinks(host)
        self._addresses = HeldAddresses(host.inner)
        self._punt = Punt(host, self._mirrored, self._addresses)
        self._is_behind = False
        """Whether the rules have yet to follow a change to the stacked devices. Those come in thousands."""
        self._stacked, self._bonds = StackedDevices(host, self._mirrored), Bonds(host)
        self._shaping, self._learning = Shaping(host), Learning(host)
        self._resolver = Resolver(host, self._learning.tell)
        self._drift = Drift(host)
        self._probe = RuleProbe()
        self._local = LocalRoutes(host.inner)
        self.on_own = self._local.see
        host.datapath.is_answered = self._answers
        host.datapath.write_to_device = packet.ToAnyLink(self._namespace).send

    def objects(self) -> list[bytes]:
        self._mirrored.aim_all()
        self._catch_up_with_devices()
        foreign = {link.index for link in self._host.inner.all() if not self._mirrored.mirrors(link)}
        held = self._probe.as_wanted(super().objects())
        self._addresses.renew(each for each in held if each[4] == codec.NEWADDR)
        ours = (each for each in held if each[4] != codec.NEWLINK or codec.index_of(each) not in foreign)
        return list(map(self._mirrored.as_told, ours))

    def objects_of(self, new: int, bodies: list[bytes] | None = None) -> list[bytes]:
        if bodies is None and new in (device.NEW, Queues.new):
            return list(self._stacked.objects() if new == device.NEW else self._shaping.objects())
        return super().objects_of(new, bodies)

    def routes(self, family: int, image: Image) -> Iterator[None]:
        if family == codec.INET:
            self._local.dump_begins()
        return super().routes(family, image)

    def look(self, spot: int) -> list[bytes] | None:
        self._drift.read()  # so that this look answers for all that has happened so far
        self._catch_up_with_devices()
        found = super().look(spot)
        return found and list(map(self._mirrored.as_told, found))

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        requests = self._gate.split(batch)
        if not ordered:  # tables come sorted, and that is the order in which Linux's trie is slowest to fill
            requests = [each for start in range(_STRIDE) for each in requests[start::_STRIDE]]
        return [each for each in self._apply(requests) if not self._has_gone_already(each)]

    def _has_gone_already(self, refusal: Refusal) -> bool:
        """The CE's kernel announces each IPv6 route that goes with a link or an address."""
        if (refusal.request[4], refusal.errno) != (codec.DELROUTE, errno.ESRCH):
            return False
        route = Route.parse(refusal.request)
        link = self._host.inner.known().get(hops[0].device) if len(hops := route.hops()) == 1 else None
        return (
            link is not None
            and route.family == codec.INET6
            and (not link.up or route.protocol == PROTO_KERNEL)
        )

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        return self._apply(requests, self._retry)

    def _retry(self, refusals: list[Refusal]) -> list[Refusal]:
        return scaffold.retry(self.netlink, refusals)

    def _apply(
        self, requests: list[bytes], retry: Callable[[list[Refusal]], list[Refusal]] = list
    ) -> list[Refusal]:
        if _ROUTE_TYPES.issuperset(map(operator.itemgetter(4), requests)):
            return retry(self.netlink.write(requests))
        for request in requests:
            self._drift.expect(request)
            self._addresses.expect(request)
        refusals: list[Refusal] = []
        for sort, run in itertools.groupby(requests, _sort_of):
            if sort == codec.NEWLINK:
                refusals += self._apply_links(list(run))
            elif sort:
                refusals += self._apply_wrapped(sort, list(run))
            else:
                refusals += retry(self._write(list(map(self._adapted, run))))
                self._is_behind |= bool(self._punt.layout.built)
                self._host.progress()
        return refusals

    def _apply_links(self, requests: list[bytes]) -> list[Refusal]:
        refusals = list(filter(None, map(self._mirrored.apply, requests)))
        ports = [index for index in map(codec.index_of, requests) if naming.is_port(index)]
        self._is_behind |= len(ports) < len(requests)
        if ports:
            self._bonds.update(self._punt.paths)
        if ports and (self._punt.paths.exits or not all(map(self._mirrored.is_proxy, ports))):
            self._punt.update()
        return refusals

    def _apply_wrapped(self, sort: int, requests: list[bytes]) -> list[Refusal]:
        kind = kinds.BY_TYPE[sort]
        assert isinstance(kind, Wrapped)
        if sort == device.NEW:
            self._is_behind = self._punt.has_new_devices = True
            return self._stacked.apply(requests)
        if sort == Queues.new:
            return list(filter(None, map(self._shaping.apply, requests)))
        if sort == BridgePorts.new:
            return self._stacked.set_bridge_ports(requests, self.objects_of(sort))
        if sort == Labels.new:
            sysctl.load_mpls()
        written = ((each, self.netlink.write([kind.unwrapped(each)])) for each in requests)
        return [refusal._replace(request=request) for request, refusals in written for refusal in refusals]

    def _catch_up_with_devices(self) -> None:
        if self._is_behind:
            self._update_rules()

    def _update_rules(self) -> None:
        paths = self._punt.paths
        self._bonds.update(paths)
        self._punt.update()
        self._is_behind = False
        blocked = frozenset(index for each in paths.spans for index in each.blocked)
        self._learning.follow(blocked, has_bridges=bool(paths.spans))
        if not all(map(naming.is_port, self._punt.layout.bases)):
            self._resolver.pass_on_replies()

    def _write(self, requests: list[bytes]) -> list[Refusal]:
        """In the old style, Linux announces each route of a replaced nexthop: a second's work for a table."""
        is_noisy = any(each[4] == codec.NEWNEXTHOP for each in requests)
        mode = sysctl.read(self._namespace, [_OLD_STYLE]) if is_noisy else {}
        if mode.get(_OLD_STYLE) != "1":
            return self.netlink.write(requests)
        sysctl.write(self._namespace, {_OLD_STYLE: "0"})
        try:
            return self.netlink.write(requests)
        finally:
            sysctl.write(self._namespace, mode)

    def _adapted(self, request: bytes) -> bytes:
        if codec.class_of(request) == codec.NEWRULE:
            if (adapted := self._probe.to_install(request)) != request:
                self._host.refresh()
            return adapted
        if request in self._punt.paths.deprecated or request in self._punt.paths.tentative:
            return codec.message(request[4], codec.flags_of(request), request[BODY:] + _NOT_PREFERRED)
        return request

    def can(self, ability: str) -> bool:
        if ability.startswith("mpls/") and not sysctl.has_folder("mpls"):
            sysctl.load_mpls()
        return "/" not in ability or bool(sysctl.read(self._namespace, [ability.replace("*", "lo")]))

    def gaps(self) -> list[str]:
        return self._probe.gaps()

    def set_paths(self, paths: Paths) -> None:
        before, self._punt.paths = self._punt.paths, paths
        self._update_rules()
        if changed := (before.deprecated | before.tentative) ^ (paths.deprecated | paths.tentative):
            self._apply([each for held in self.addresses().values() for each in held if each in changed])

    def add_way_to_the_ce(self) -> None:
        self._mirrored.add_way_to_the_ce()
        self._punt.update()

    def _answers(self, port: int, address: bytes) -> bool:
        """On the socket thread."""
        paths = self._punt.paths
        is_here = paths.closed or not paths.diverts(port)
        return is_here and self._addresses.is_answered(port, address, paths.tentative)

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        return tuning.adopt(self._host, settings)

    def lineage(self) -> str:
        return self._host.inner.label(FE)

    def set_lineage(self, lineage: str) -> None:
        self._host.inner.set_label(FE, lineage)

    def faults(self) -> list[Finding]:
        return self._local.mend()

    def links_changed(self) -> None:
        self._update_rules()

    def addresses(self) -> dict[int, list[bytes]]:
        return self._addresses.by_link()

    def set_filters(self, filters: list[Filter]) -> None:
        self._punt.filters = filters
        self._punt.update()

    def resolve(self, neighbor: Neighbor) -> None:
        known = self._resolver.table.get(neighbor)
        if not (known and known.static):
            self._resolver.table.resolve(neighbor)

    def set_peer(self, fe: int, address: str | None) -> None:
        self._mirrored.set_peer(fe, address)
        (self._bonds.gone.discard if address else self._bonds.gone.add)(fe)
        self._bonds.update(self._punt.paths)
        if address:
            self._resolver.peer_joined(fe)
            self._learning.tell_all()

    def stations_message(self, payload: bytes) -> None:
        self._learning.stations.take(payload, time.monotonic())

    def neighbor_message(self, sender: int, kind: int, neighbor: Neighbor) -> None:
        self._resolver.receive(sender, kind, neighbor)

    def neighbors(self) -> list[Neighbor]:
        return [
            each
            for each in self._resolver.table.all()
            if self._resolver.owner_of(each.index) in (0, self._host.id)
        ]

    def trace(self, packet: Packet) -> Decision:
        return trace.decide(self._host, self._resolver.table, packet)

    def counters(self) -> dict[str, dict[str, int]]:
        return {"policed": self._punt.policed()}

    def warnings(self) -> list[str]:
        return []

    def close(self) -> None:
        self._mirrored.close()
        self.set_lineage("")
        self._punt.close()
        self._bonds.close()


create = KernelBackend
