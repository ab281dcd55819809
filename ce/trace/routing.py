"""Which routing rule and route decide about a packet in the CE's kernel.

The kernel says where a packet goes, but names no rule, and for one that it drops gives only an error number
that several causes share. So the rules are followed here too, with the kernel's word for the result.
"""

import contextlib
import ipaddress
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from forz import naming
from forz.linux import lookup, sysctl
from forz.linux.devices import Devices
from forz.mirror import kinds
from forz.netlink import codec, describe, routes, rules, stacking
from forz.netlink.codec import INET, INET6
from forz.netlink.links import Link
from forz.netlink.routes import Route
from forz.netlink.rules import Flow, Rule
from forz.replication.table import Table
from forz.runtime import views
from forz.runtime.views import Row

_ACTIONS = {routes.BLACKHOLE: "blackhole", routes.UNREACHABLE: "unreachable", routes.PROHIBIT: "prohibit"}
_MTU, _VRF_TABLE = 2, 1


@dataclass(frozen=True)
class Way:
    rule: str = ""
    route: str = ""
    is_local: bool = False
    egress: int = 0
    gateway: bytes = b""
    mtu: int = 0
    """The route's own."""
    cause: str = ""
    reason: str = ""
    """Both say why it is dropped, if it is."""
    is_askable: bool = True
    """False if a rule has decided by a protocol that no kernel can be asked about, not even an FE's."""


class Routing:
    def __init__(self, devices: Devices, table: Table, links: Mapping[int, Link]) -> None:
        self._netlink, self._table, self._links = devices.netlink, table, links
        self._names = {index: link.name for index, link in links.items()}

    def glance(self, flow: Flow, ingress: int = 0, *, whole: bool = False) -> Route | None:
        with contextlib.suppress(OSError):
            return lookup.route(self._netlink, flow, ingress, whole=whole)
        return None

    async def explain(self, flow: Flow, ingress: int) -> Way:
        chosen, whole = self.glance(flow, ingress), self.glance(flow, ingress, whole=True)
        matching = list(self._matching(flow, ingress))
        if chosen and chosen.type != routes.UNICAST:
            return Way(route=describe.route_text(whole or chosen, self._names), is_local=True)
        if flow.protocol not in lookup.PROTOCOLS and any(each.protocol for each, _ in self._rules(flow)):
            return self._checked(replace(await self._follow(matching, flow), is_askable=False), flow, ingress)
        if not (chosen and whole):
            way = await self._follow(matching, flow)
            return way if way.cause else self._checked(way, flow, ingress, is_refused=True)
        deciding = (
            text for rule, text in matching if rule.table == whole.table and whole.dst_len > rule.suppress
        )
        hop, metrics = chosen.hops()[0], codec.attributes(whole.attributes.get(routes.METRICS, b""))
        way = Way(
            next(deciding, ""), describe.route_text(whole, self._names), False, hop.device, hop.gateway,
            codec.number(metrics.get(_MTU, b"")),
        )  # fmt: skip
        return self._checked(way, flow, ingress)

    def _rules(self, flow: Flow) -> list[tuple[Rule, bytes]]:
        family = INET if len(flow.destination) == 4 else INET6
        dumped = self._netlink.dump(codec.GETRULE, bytes([family]).ljust(rules.RULE.size, b"\0"))
        return [(Rule.parse(each), each) for each in dumped]

    def _matching(self, flow: Flow, ingress: int) -> Iterator[tuple[Rule, str]]:
        """Those that look a table up or end the search, in order."""
        link = self._links.get(ingress)
        vrf = self._links.get(link.master) if link and link.master_kind == stacking.VRF else None
        names = [each.name for each in (link, vrf) if each] or ["lo"]
        flow, start = flow._replace(source=flow.source or bytes(len(flow.destination))), 0
        every = self._rules(flow)
        for rule, request in every:
            if rule.is_for_vrfs and vrf:
                table = codec.number(codec.attributes(vrf.details)[_VRF_TABLE])
                rule = replace(rule, table=table, is_for_vrfs=False)
            name = rule.interface if rule.interface in names else names[0]
            if rule.priority < start or not rule.matches(flow._replace(interface=name)):
                continue
            if rule.action == rules.GOTO and any(each.priority == rule.target for each, _ in every):
                start = rule.target
            elif rule.action not in (rules.GOTO, rules.NOP):
                yield rule, kinds.of(request).line(request, self._names).partition("rule ")[2]

    async def _follow(self, matching: list[tuple[Rule, str]], flow: Flow) -> Way:
        """It reads the whole table, which takes seconds if that is large."""
        rows = views.route_rows(self._table, describe.address(flow.destination))
        found = [row async for batch in rows for row in batch if _selects(row, flow)]
        for rule, text in matching:
            if action := _ACTIONS.get(rule.action):
                return Way(text, cause=action, reason=f"{action}, by the routing rule {text}")
            there = (each for each in found if each["table"] == describe.table(rule.table))
            row = min(there, key=lambda each: (not each["tos"], each["metric"]), default=None)
            if row is None or row["type"] == "throw":
                continue
            way = Way(text, describe.row_text(row))
            if row["type"] in _ACTIONS.values():
                return replace(way, cause=row["type"], reason=f"the route is {way.route}")
            if int(row["prefix"].partition("/")[2]) > rule.suppress:
                return self._by_first_hop(way, row)
        return Way(cause="no_route", reason="no route")

    def _by_first_hop(self, way: Way, row: Row) -> Way:
        indexes = {name: index for index, name in self._names.items()}
        for hop in row["nexthops"]:
            gateway = views.parse_address(hop["via"]).packed if hop["via"] else b""
            mtu = row["metrics"].get("mtu", 0)
            return replace(way, egress=indexes.get(hop["dev"], 0), gateway=gateway, mtu=mtu)
        return way

    def _checked(self, way: Way, flow: Flow, ingress: int, *, is_refused: bool = False) -> Way:
        """For what drops a packet although it has a route."""
        if way.cause or ingress in (0, naming.LOOPBACK):
            return way
        name, source = self._names.get(ingress, ""), ipaddress.ip_address(flow.source)
        switch = f"ipv4/conf/{name}/forwarding" if source.version == 4 else "ipv6/conf/all/forwarding"
        check = f"ipv4/conf/{name}/rp_filter"
        settings = sysctl.read(self._netlink.namespace, [switch, check, "ipv4/conf/all/rp_filter"])
        if settings.pop(switch, "") == "0":
            return replace(way, cause="not_forwarding", reason=f"net.{switch.replace('/', '.')} is 0")
        is_martian = source.is_multicast or source.is_unspecified or source.is_loopback
        is_martian |= source.is_link_local if source.version == 6 else flow.source == b"\xff" * 4
        back = self.glance(Flow(flow.source, b""))
        if (is_refused or source.version == 6) and is_martian:
            why = f"no packet may come from {source}"
        elif is_refused and source.version == 4 and back and back.type != routes.UNICAST:
            why = f"{source} is the router's own"
        elif is_refused and source.version == 4 and set(settings.values()) != {"0"}:
            where = f"leaves by {self._names.get(back.hops()[0].device)}" if back else "does not exist"
            why = f"rp_filter is on for {name}, and the route back to {source} {where}"
        else:
            return replace(way, egress=0) if is_refused else way
        return replace(way, cause="source_check", reason=f"the source check fails: {why}")


def _selects(row: Row, flow: Flow) -> bool:
    is_from = not row["from"] or (
        flow.source and ipaddress.ip_address(flow.source) in ipaddress.ip_network(row["from"])
    )
    return bool(is_from) and row["tos"] in (0, flow.tos & 0x1C)
