"""Gives the CE's requests to this FE's kernel. All but those about links go in unchanged."""

import itertools
import operator
from collections.abc import Callable, Mapping

from fe.backends.contract import Decision, Host, Packet
from fe.backends.kernel import scaffold, trace
from fe.backends.kernel.drift import Drift
from fe.backends.kernel.punt import Punt
from fe.backends.kernel.resolver import Resolver
from fe.router.links import MirroredLinks
from forz import naming
from forz.linux import sysctl
from forz.linux.table import KernelTable
from forz.mirror.gate import Gate
from forz.mirror.sysctl import mirrored
from forz.netlink import codec
from forz.netlink.links import Link
from forz.netlink.neighbors import Neighbor
from forz.protocol.messages import FE, Filter, Finding
from forz.replication.table import Refusal

_SYSCTLS = sysctl.ROUTER | {
    # Addresses come from the CE alone, which has already checked them for duplicates.
    "ipv6/conf/default/addr_gen_mode": "1",
    "ipv6/conf/default/accept_dad": "0",
    "ipv6/conf/default/accept_ra": "0",
    "ipv6/conf/default/disable_ipv6": "0",
    "ipv6/conf/all/disable_ipv6": "0",
    # A CE without this announces each secondary address that goes, so with it we match either kind of CE.
    "ipv4/conf/all/promote_secondaries": "1",
}
_STRIDE = 7
_ROUTE_TYPES = frozenset((codec.NEWROUTE, codec.DELROUTE))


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
    )

    def __init__(self, host: Host) -> None:
        super().__init__(host.inner.netlink)
        self._host, self._namespace = host, host.inner.netlink.namespace
        sysctl.require(self._namespace, _SYSCTLS)
        host.inner.set_up(naming.LOOPBACK)
        self._gate = Gate()
        self._mirrored = MirroredLinks(host)
        self._punt = Punt(host, self._mirrored)
        self._resolver = Resolver(host)
        self._drift = Drift(host)

    def objects(self) -> list[bytes]:
        self._mirrored.aim_all()
        foreign = {link.index for link in self._host.inner.all() if not self._mirrored.mirrors(link)}
        held = super().objects()
        return [each for each in held if each[4] != codec.NEWLINK or Link.parse(each).index not in foreign]

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        requests = self._gate.split(batch)
        if not ordered:  # tables come sorted, and that is the order in which Linux's trie is slowest to fill
            requests = [each for start in range(_STRIDE) for each in requests[start::_STRIDE]]
        return self._apply(requests)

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
        refusals: list[Refusal] = []
        for about_links, run in itertools.groupby(
            requests, lambda each: codec.class_of(each) == codec.NEWLINK
        ):
            if about_links:
                refusals += filter(None, map(self._mirrored.apply, run))
                self._punt.update()
            else:
                refusals += retry(self.netlink.write(list(run)))
        return refusals

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        ports = [link.name for link in self._host.inner.all() if naming.is_port(link.index)]
        wanted = {name: settings[name] for name in mirrored(ports) if name in settings}
        forwarding = {
            f"{family}/conf/{port}/forwarding": "1" for family in ("ipv4", "ipv6") for port in ports
        }
        return sysctl.write(self._namespace, wanted | sysctl.ROUTER | forwarding)

    def lineage(self) -> str:
        return self._host.inner.label(FE)

    def set_lineage(self, lineage: str) -> None:
        self._host.inner.set_label(FE, lineage)

    def faults(self) -> list[Finding]:
        return []

    def links_changed(self) -> None:
        self._punt.update()

    def addresses(self) -> dict[int, list[bytes]]:
        return self._host.inner.addresses()

    def set_filters(self, filters: list[Filter]) -> None:
        self._punt.filters = filters
        self._punt.update()

    def resolve(self, neighbor: Neighbor) -> None:
        known = self._resolver.table.get(neighbor)
        if not (known and known.static):
            self._resolver.table.resolve(neighbor)

    def set_peer(self, fe: int, address: str | None) -> None:
        self._mirrored.set_peer(fe, address)
        if address:
            self._resolver.peer_joined(fe)

    def neighbor_message(self, sender: int, kind: int, neighbor: Neighbor) -> None:
        self._resolver.receive(sender, kind, neighbor)

    def neighbors(self) -> list[Neighbor]:
        return [each for each in self._resolver.table.all() if naming.owner_of(each.index) == self._host.id]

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


create = KernelBackend
