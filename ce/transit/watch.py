"""Puts the gaps of all sorts together into the treatment, and says when that has changed."""

import select
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from ce.kernel.source import KernelSource
from ce.transit import devices, firewall, hooks, members, routing, stacks
from ce.transit.rules import RulesetWatch
from ce.transit.settings import ROUTES_IPV6_MULTICAST, Settings
from ce.transit.stacks import Stacks
from forz import naming
from forz.linux import sysctl
from forz.linux.link_cache import LinkCache
from forz.linux.srv6 import Srv6
from forz.mirror import address_label, kinds
from forz.mirror.label import Labels
from forz.mirror.sysctl import OF_THE_FIRST_RELEASE
from forz.netlink import addresses, codec, stacking
from forz.netlink.addresses import Address
from forz.netlink.codec import BODY, INET6
from forz.netlink.links import Link
from forz.netlink.neighbors import OF_ITSELF, Neighbor
from forz.netlink.nftables import Item
from forz.netlink.routes import LOCAL_TABLE, Route
from forz.netlink.tc import CLASS, FILTER, QDISC
from forz.protocol.treatment import ADDRESS_LABELS, LABELS, Gap, Treatment, Update

MAX_RULESET = 48 * 2**20
_LINKS_A_POLL = 64
_FOR_SYSCTLS = 0.1
"""How long a new device waits for a sysctl that may follow it. An FE that has a VRRP address, and not yet its
arp_ignore, gives hosts the port's MAC address, and they keep that."""
_LINKS, _ADDRESSES, _ROUTING, _RULESET, _POLLED, _IPSEC, _SYSCTLS, _WRITTEN = (1 << bit for bit in range(8))
_ALL = 2**6 - 1
"""But for the sysctls, which the comparison after a loss brings."""
_BY_NOTE = {
    codec.NEWLINK: _LINKS, codec.NEWADDR: _ADDRESSES, codec.NEWRULE: _ROUTING, codec.NEWNEXTHOP: _ROUTING,
    codec.NEWNETCONF: _POLLED, codec.NEWROUTE: _ROUTING, **dict.fromkeys((QDISC, CLASS, FILTER), _LINKS),
}  # fmt: skip
_NO_IPV6_MULTICAST = (
    "IPv6 multicast routing does not work on ports: Linux takes only 16 bits of an interface's index for it"
)
_DEPRECATED, _TENTATIVE = 0x20, 0x40
_LABELS = address_label.AddressLabels()


class Watch:
    """Owns the treatment as it has been logged.

    What has to be read again is marked as stale, and read before the next changes are logged.
    """

    def __init__(self, known: LinkCache, source: KernelSource) -> None:
        namespace = known.netlink.namespace
        self.treatment = Treatment()
        self.stacking = devices.Stacking()
        self.rules, self.settings = RulesetWatch(namespace), Settings(known)
        self.links: dict[int, Link] = {}
        self.by_the_ce: set[int] = set()
        """The links of all the stacks that go by the CE."""
        self.lacking: Callable[[], Mapping[str, str]] = dict
        """See `devices.Unannounced`."""
        self._ageing: list[bytes | None] = []
        self.on_change: Callable[[], None] = lambda: None
        """Called before FEs hear of a change."""
        self.on_settings: Callable[[], None] = lambda: None
        """Called when a write, or a change to the links, has brought other sysctls."""
        self.read_soon: Callable[[], None] = lambda: None
        self._devices, self._source = known, source
        self._ipsec, self._srv6 = hooks.Ipsec(namespace), Srv6(namespace)
        self._writes = sysctl.Writes(namespace)
        watched = ((self.rules.monitor, _RULESET), (self._ipsec.monitor, _IPSEC), (self._writes, _WRITTEN))
        self.monitors = [monitor for monitor, _ in watched if monitor]
        self._parts = {monitor.fileno(): part for monitor, part in watched if monitor}
        self._poller = select.poll()
        for monitor in self.monitors:
            self._poller.register(monitor, select.POLLIN)
        self._stale = _ALL
        self._judged = firewall.Judgement()
        self._sent: list[Item] = []
        self._must_resend = False
        self._ipsec_gaps: list[Gap] = []
        self._polled: tuple[list[Gap], devices.Unannounced, bytes] = ([], devices.Unannounced(), b"")
        self._credit = 0
        self._changed_links = known.follow()
        self._addresses: list[bytes] = []
        self._uses = 0
        source.on_others = self._updates

    def logged(self, with_ruleset: bool) -> Update:
        return Update(self.treatment, self._judged.part.pack() if with_ruleset else None)

    def beyond_the_first_release(self) -> list[Gap]:
        return [
            gap for gap in self.treatment.gaps if gap.unless not in (*OF_THE_FIRST_RELEASE, ADDRESS_LABELS)
        ]

    def has_uppers(self) -> bool:
        """Whether FEs may have frames for other links than VIFs."""
        has_labels = any(gap.unless == LABELS for gap in self.treatment.gaps)
        return has_labels or any(map(stacking.is_buildable, self.links.values()))

    def warnings(self) -> list[str]:
        is_on = self.settings.get(ROUTES_IPV6_MULTICAST) not in (None, "0")
        return [_NO_IPV6_MULTICAST] if is_on else []

    def poll(self, *, thorough: bool) -> bool:
        """For what Linux does not announce. True if a sysctl has changed. Read the source afterwards.

        A large router skips some polls, unless they are `thorough`.
        """
        self._stale |= _RULESET * self.rules.check()
        self._stale |= _POLLED * (self.lacking() != self._polled[1].lacking)
        if self.stacking.bundles and members.bundles(self._devices, self.links) != self.stacking.bundles:
            self._stale |= _LINKS
        aged, self._ageing = self._ageing, members.ageing(self._devices, self.stacking.spans)
        has_aged = len(aged) == len(self._ageing) and aged != self._ageing
        self._credit += _LINKS_A_POLL
        if not thorough and self._credit < len(self.links):
            return has_aged
        self._credit = 0
        changed = self.settings.read(self._followed()) if thorough else self.settings.poll()
        before, self._polled = self._polled, self._poll()
        self._stale |= _POLLED * (changed or before != self._polled) | _LINKS * bool(self._changed_links)
        self._stale |= _SYSCTLS * changed
        return changed or has_aged

    def _updates(self, notes: Sequence[bytes], lost: bool) -> list[Update]:
        for note in notes:
            self._stale |= _BY_NOTE.get(codec.class_of(note), 0)
            if (codec.class_of(note), note[BODY]) == (codec.NEWNEIGH, codec.BRIDGE):
                self._stale |= _LINKS * bool(Neighbor.parse(note).flags & OF_ITSELF)  # as a VXLAN device has
        self._stale |= _ALL * lost
        heard = self._heard()
        if heard & _IPSEC and self._ipsec.monitor:
            self._ipsec.monitor.read(100_000)
        self._stale |= heard & ~_WRITTEN
        if self._source.uses.version != self._uses:
            self._uses, self._stale = self._source.uses.version, self._stale | _ROUTING
        if not self._stale:
            return self._written() if heard & _WRITTEN else []
        before, start = self.links, time.monotonic()
        updates = self._catch_up()
        if self.links is not before and self._has_new_devices(before):
            self._writes.wait(start + _FOR_SYSCTLS - time.monotonic())
        return updates + self._written() if self._heard() & _WRITTEN else updates

    def _has_new_devices(self, before: Mapping[int, Link]) -> bool:
        return any(stacking.is_buildable(self.links[index]) for index in self.links.keys() - before.keys())

    def _heard(self) -> int:
        return sum(self._parts[descriptor] for descriptor, _ in self._poller.poll(0))

    def _written(self) -> list[Update]:
        """Sysctls go out before they are judged, since that means reading every one of them."""
        self._writes.clear()
        self._stale |= _POLLED
        self.read_soon()
        try:
            return [Update(settings=self._source.settings())]
        except OSError:  # the next turn meets it again, with no other updates to lose
            self._stale |= _SYSCTLS
            return []

    def _catch_up(self) -> list[Update]:
        """If anything here fails, all that was stale stays so."""
        changes = self.rules.catch_up() if self._stale & _RULESET else []
        stale = self._stale = self._stale & ~_RULESET | _LINKS * (changes is None)
        self._must_resend = self._must_resend or changes is None
        elements = b"".join(
            each for name, found in changes or () if name in self._judged.part.elements for each in found
        )
        if elements and not stale:
            self.on_change()
            return [Update(elements=elements)]
        self._must_resend |= bool(elements)
        if stale:
            self._read(stale)
        treatment, part = self._combine() if stale else self.treatment, self._judged.part
        settings = self._source.settings() if stale & _SYSCTLS else None
        differs = part.items != self._sent or (self._must_resend and bool(part.items))
        ruleset, self._sent = part.pack() if differs else None, part.items
        self._stale, self._must_resend = 0, False
        before, self.treatment = self.treatment, treatment
        self.on_change()
        is_news = ruleset is not None or treatment != before or settings
        return [Update(treatment, ruleset, settings=settings)] if is_news else []

    def _read(self, stale: int) -> None:
        netlink = self._devices.netlink
        if stale & _LINKS:
            before = [(each.name, each.mtu) for each in self._followed()]
            self.links = {i: link for i, link in self._devices.known().items() if i < naming.HELPER_BASE}
            self._changed_links.clear()
            stale |= _POLLED * (before != [(each.name, each.mtu) for each in self._followed()])
        if stale & _POLLED:
            if self.settings.read(self._followed()):
                self.on_settings()
            self._polled = self._poll()
        if stale & (_LINKS | _POLLED):
            self.stacking = devices.inspect(self._devices, self.links, self._polled[1], self.stacking)
        if stale & _LINKS:
            self._judged = firewall.judge(self.rules.ruleset, self.links)
            if (
                sum(len(each) + 4 for held in self._judged.part.elements.values() for each in held.values())
                > MAX_RULESET
            ):
                reason = f"the nftables ruleset's sets take more than {MAX_RULESET >> 20} MiB"
                self._judged = firewall.Judgement([Gap(reason, [], gap.cause) for gap in self._judged.gaps])
        if stale & _ADDRESSES:
            self._addresses = netlink.dump(codec.GETADDR, bytes(addresses.IFADDR.size))
        if stale & _IPSEC or (stale & _ADDRESSES and self._ipsec.has_policies):
            own = {Address.parse(each).local for each in self._addresses if each[BODY] in codec.ADDRESS_BYTES}
            self._ipsec_gaps = self._ipsec.gaps(own)

    def _combine(self) -> Treatment:
        judged, found, of_links = self._judged, self.stacking, Stacks(self.links)
        rules = self._source.objects_of(codec.NEWRULE)
        gaps = found.gaps + judged.gaps + self._ipsec_gaps + self._polled[0] + self.settings.gaps()
        gaps += routing.unmirrored_rules(rules, self.links) + list(self._in_the_way())
        while True:
            widened, affected = of_links.widened(gaps)
            if not all(gap.ports or gap.unless for gap in widened):
                affected = set(self.links)
                break
            if not (more := self._consequences(of_links, affected, rules)):
                break
            gaps += more
        self.by_the_ce = affected
        return Treatment(
            widened, of_links.exits(affected), judged.reassembles,
            self._flagged(_DEPRECATED), self._flagged(_TENTATIVE), self._polled[2],
            [each for each in found.bundles if each.index not in affected],
            [each for each in found.spans if each.index not in affected],
            sorted(found.shaped.keys() - affected),
        )  # fmt: skip

    def _in_the_way(self) -> Iterator[Gap]:
        """What else the CE has that acts inside some kinds of device."""
        judged, built = self._judged, list(filter(stacking.is_buildable, self.links.values()))
        if not built and not self.stacking.shaped:
            return
        is_bridged = judged.part.items or judged.gaps or self._polled[0]
        filters_bridges = judged.filters_bridges or (is_bridged and self.settings.calls_firewall_in_bridges())
        has_local = built and any(e.is_local and e.table != LOCAL_TABLE for e in self._source.all_uses())
        for link in built:
            if has_local:
                yield stacks.gap(link, "goes by the CE while a local route is outside the local table")
            elif link.kind == stacking.BRIDGE and filters_bridges:
                yield stacks.gap(link, "has its frames filtered")
            elif stacking.is_tunnel(link) and (judged.filters_own or self._ipsec.has_policies):
                yield stacks.gap(link, "has its own packets filtered, or under IPsec")
        for index in (
            i for i, has_classes in self.stacking.shaped.items() if has_classes and judged.sets_priority
        ):
            name = self.links[index].name
            yield Gap(
                f"{name} has classes, and nftables sets priorities, which the fabric loses",
                [index],
                f"tc on {name}",
            )

    def _consequences(self, of_links: Stacks, affected: set[int], rules: list[bytes]) -> list[Gap]:
        """Only those that affect further links."""
        barred = {*filter(naming.is_port, affected), *of_links.exits(affected)}
        if not barred:
            return []
        objects = rules + self._source.objects_of(codec.NEWNEXTHOP)
        uses, has_marks = self._source.all_uses(), bool(self._judged.part.items)
        found = routing.consequences(barred, uses, objects, self.links, has_marks=has_marks)
        found += of_links.with_no_way_to_the_ce(affected)
        if any(
            hop.device in barred
            for each in self._source.objects_of(Labels.new)
            for hop in Route.parse(each).hops()
        ):
            labelled = [
                i for i, e in self.links.items() if self.settings.get(LABELS.replace("*", e.name)) == "1"
            ]
            found += [Gap("a label route leads to a link that goes by the CE", labelled)] if labelled else []
        return [gap for gap in found if not gap.ports or not affected.issuperset(gap.ports)]

    def _flagged(self, flag: int) -> list[bytes]:
        """Every port starts with a tentative link-local address, so those are left out."""
        found = (
            each
            for each in self._addresses
            if each[BODY] == INET6 and each[BODY + 2] & flag and not each[BODY + 3]
        )
        return [request for each in found if (request := kinds.canonical(each))]

    def _followed(self) -> list[Link]:
        return [
            link for link in self.links.values() if naming.is_port(link.index) or stacking.is_buildable(link)
        ]

    def _poll(self) -> tuple[list[Gap], devices.Unannounced, bytes]:
        gaps = hooks.unannounced(self._devices.netlink.namespace)
        if self._srv6.has_keys():
            gaps.append(Gap("SRv6 has HMAC keys, which FEs do not get", [], "SRv6 keys"))
        if _LABELS.name in kinds.EXTENSIONS and _LABELS.is_in_use(self._source.objects_of(_LABELS.new)):
            gaps.append(Gap("this backend does not choose addresses by their labels", unless=ADDRESS_LABELS))
        unannounced = devices.poll(
            self._devices.netlink, (each.index for each in self._followed()), self.lacking()
        )
        return gaps, unannounced, self._srv6.tunnel_source()
