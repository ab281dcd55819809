"""Joins each FE's decision about a packet with the CE's reasons for it.

An FE's own word stands, since it may hold other routes than the CE. The CE adds what an FE is not asked: the
firewall, the packet's size and the neighbour. It decides alone only for a packet that goes by the CE.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from ce.commands.ruleset import add_counts
from ce.peers import Peers
from ce.trace import firewall, neighbor
from ce.trace.firewall import Passage, Scene, Step
from ce.trace.routing import Routing, Way
from forz import naming
from forz.errors import ForzError, explain
from forz.linux import lookup, namespace
from forz.linux.devices import Devices
from forz.linux.neighbors import NeighborTable
from forz.linux.nftables import Nftables
from forz.netlink import describe, links, nftables, routes, stacking
from forz.netlink.addresses import Address
from forz.netlink.codec import INET, INET6
from forz.netlink.neighbors import Neighbor
from forz.netlink.rules import Flow
from forz.netlink.ruleset import Ruleset
from forz.replication.table import Table
from forz.runtime.api import Command, Items
from forz.runtime.tracing import Question
from forz.runtime.views import Row, parse_address

_UNKNOWN = dict.fromkeys(("in_port", "rule", "cause", "neighbor", "firewall", "firewall_steps"))
_NOWHERE = dict.fromkeys(("port", "egress_fe", "via", "mac"))
_FINAL = ("drop", "queue", "stolen")


class TraceCommand:
    def __init__(self, devices: Devices, table: Table, peers: Peers) -> None:
        self._devices, self._table, self._peers = devices, table, peers

    def commands(self) -> dict[str, Command]:
        return {"trace": self._trace}

    async def _trace(self, **arguments: Any) -> Items:
        trace = _Trace(self._devices, self._table, Question.read(arguments))
        question = await trace.arrive()
        answers = await self._peers.ask_each("trace", **question.arguments())
        errors = {answer.error for answer in answers.values()}
        if not answers or (len(errors) == 1 and "" not in errors):
            raise ForzError(f"no FE can trace this: {errors.pop() if errors else 'none is present.'}")
        for fe, answer in answers.items():
            unknown = {"fe": self._peers.name(fe), "action": "unknown", "reason": answer.error}
            yield [await trace.explain(_UNKNOWN | row) for row in answer.rows] or [unknown]


class _Trace:
    """Of one packet. FEs mostly agree, so each finding is kept for the next."""

    def __init__(self, devices: Devices, table: Table, question: Question) -> None:
        self._devices, self._namespace, self._question = devices, devices.netlink.namespace, question
        self._links = {link.index: link for link in devices.all()}
        self._indexes = {link.name: index for index, link in self._links.items()}
        self._routing = Routing(devices, table, self._links)
        self._flow = self._routed = question.flow()
        self._ingress = lookup.ingress_of(devices.netlink, self._flow.source)
        if name := question.port:
            self._ingress = self._indexes.get(name) or links.find_port(name, self._links.values()).index
        self._ruleset, self._texts = Ruleset(), dict[tuple[str, str, int | None], str]()
        self._untraced, self._early, self._way = "", list[Step](), Way()
        self._known: dict[object, Any] = {}

    async def arrive(self) -> Question:
        """Takes the packet up to routing, and returns it as the FEs are to route it."""
        try:
            await asyncio.to_thread(self._read_ruleset)
            if self._ruleset.items:
                first = self._routing.glance(self._flow, self._ingress)
                passage = await self._pass(_link_of(first), until_routing=True)
                self._routed, self._early = passage.routed, passage.steps
        except (OSError, ForzError) as error:
            self._ruleset, self._untraced = Ruleset(), f"it cannot be copied: {explain(error)}"
        routed, given = self._routed, self._question
        self._way = await self._routing.explain(routed, self._ingress)
        if routed == self._flow:
            return given
        return replace(
            given, address=describe.address(routed.destination), dscp=routed.tos >> 2, mark=routed.mark,
            destination_port=routed.destination_port,
        )  # fmt: skip

    async def explain(self, row: Row) -> Row:
        way, arrival = self._way, self._links.get(self._ingress)
        row |= {"in_port": arrival and arrival.name}
        if row["action"] == "label":
            return row
        if not way.is_local and (row["path"] == "ce" or not way.is_askable):
            row = self._as_the_ce(row)
        egress = naming.LOOPBACK if way.is_local else self._indexes.get(row["port"], 0)
        if row["action"] == "drop" and way.cause:
            row = _dropped(row, way.cause, way.reason) | {"route": way.route or None}
        if row["action"] == "drop" and not row["cause"] and egress:
            row["cause"] = None if self._links[egress].carrier else "no_carrier"
        if bool(way.cause) == bool(row["cause"] and row["cause"] != "no_carrier") and (egress or way.cause):
            row["rule"] = way.rule or None
        is_leaving = row["action"] != "drop" and egress
        too_big = self._too_big(egress if is_leaving else 0)
        goes_on = is_leaving and not too_big and self._ruleset.items and not _ends(self._early)
        steps = self._early
        if goes_on:
            steps = (await self._once(egress, lambda: self._pass(egress, until_routing=False))).steps
        row |= self._about_the_firewall(steps)
        if _ends(steps):
            verdict = steps[-1].verdict
            reason = f"the firewall {'drops' if verdict == 'drop' else 'takes'} it: {row['firewall']}"
            row = _dropped(row, "firewall", reason) | ({} if verdict == "drop" else {"action": "unknown"})
            return row | ({} if goes_on else {"rule": None, "route": None})
        if too_big:
            return _dropped(row, "too_big", too_big)
        if self._ruleset.items and row["action"] in ("forward", "fabric"):
            row["reason"] = None  # the FE could not speak for the firewall
        return await self._with_neighbor(row, egress) if is_leaving and not way.is_local else row

    def _as_the_ce(self, row: Row) -> Row:
        way, by_the_ce = self._way, row["path"] == "ce"
        if way.cause:
            return row | {"action": "drop"}
        if not way.egress or (by_the_ce and row["action"] == "drop"):
            return row
        owner = self._links[stacking.base_of(way.egress, self._links)].altname.partition(":")[0]
        found = {"port": self._links[way.egress].name, "egress_fe": owner or None, "mac": None}
        found |= {"via": describe.address(way.gateway) or None, "route": way.route}
        action = "forward" if owner in ("", row["fe"]) else "fabric"
        return row | found | ({} if by_the_ce else {"action": action, "reason": None})

    def _too_big(self, egress: int) -> str:
        size, arrival = self._question.size, self._links.get(self._ingress)
        if arrival and size > arrival.mtu:
            return f"it is larger than the MTU of {arrival.name}, {arrival.mtu}"
        if egress in (0, naming.LOOPBACK) or size <= (mtu := self._way.mtu or self._links[egress].mtu):
            return ""
        unless = ", unless the sender allows fragments" * (len(self._flow.destination) == 4)
        return f"it is larger than the MTU of its way out, {mtu}{unless}. The sender is told by ICMP"

    def _read_ruleset(self) -> None:
        if not (kernel := Nftables.if_present(self._namespace)):
            return
        with contextlib.closing(kernel):
            ruleset = kernel.read(whole=True)[1]
        chains = [each for each in ruleset.of(nftables.CHAIN) if nftables.CHAIN_HOOK in each.attributes]
        arrival = self._links.get(self._ingress)
        if not chains or arrival is None:
            self._untraced = "the packet's port is unknown. Give --from and --port" * bool(chains)
        elif arrival.master or (
            arrival.kind != "tun" and {each.family for each in chains} & {nftables.NETDEV, nftables.BRIDGE}
        ):
            self._untraced = f"its copy would lack the devices above or below {arrival.name}"
        else:
            with self._namespace.entered():
                listing = namespace.run(
                    ["nft", "--handle", "--terse", "--stateless", "list", "ruleset"], "nftables"
                )
            rows = add_counts(listing, {})["rules"]
            self._ruleset, self._texts = (
                ruleset,
                {(e["family"], e["table"], e["handle"]): e["rule"] for e in rows},
            )

    async def _pass(self, egress: int, *, until_routing: bool) -> Passage:
        back = self._routing.glance(Flow(self._flow.source, b""), whole=True)
        is_symmetric = back and self._ingress in (hop.device for hop in back.hops())
        ways = {self._flow.source: self._ingress if is_symmetric else _link_of(back)}
        ways[self._flow.destination] = _link_of(self._routing.glance(self._flow, self._ingress))
        ways[self._routed.destination] = egress
        ways = {address: index for address, index in ways.items() if index}
        used = [index for index in (self._ingress, *ways.values()) if index != naming.LOOPBACK]
        addresses = [each for index in set(used) for each in self._devices.addresses(index).get(index, [])]
        scene = Scene([self._links[index] for index in used], addresses, ways)
        return await asyncio.to_thread(
            firewall.run, self._ruleset, scene, self._flow, self._question.size, until_routing=until_routing
        )

    def _about_the_firewall(self, steps: list[Step]) -> Row:
        if self._untraced:
            return {"firewall": f"not traced, since {self._untraced}"}
        rows = [
            asdict(each)
            | {"rule": self._texts.get((each.family, each.table, each.handle), f"policy {each.verdict}")}
            for each in steps
        ]
        accepting = [each for each in rows if each["handle"] and each["verdict"] == "accept"]
        if not rows:
            return {"firewall_steps": rows}
        last = rows[-1] if _ends(steps) or not accepting else accepting[-1]
        handle = f", handle {last['handle']}" * bool(last["handle"])
        return {
            "firewall_steps": rows,
            "firewall": "{rule} (in {family} {table} {chain}".format_map(last) + f"{handle})",
        }

    async def _with_neighbor(self, row: Row, egress: int) -> Row:
        link, target = (
            self._links[egress],
            parse_address(row["via"]).packed if row["via"] else self._routed.destination,
        )
        family = INET if len(target) == 4 else INET6
        if link.hardware != links.ETHERNET or link.flags & links.NOARP:
            return row
        entry = NeighborTable(self._devices.netlink).get(Neighbor(family, egress, target))
        if entry and entry.static:
            return row | {"neighbor": "static"}
        own = [
            e
            for e in map(Address.parse, self._devices.addresses(egress).get(egress, []))
            if e.family == family
        ]
        own.sort(key=lambda each: parse_address(describe.address(target)) not in each.subnet)
        source = own[0].local if own else bytes(len(target))
        try:
            mac = await self._once(
                (egress, target),
                lambda: asyncio.to_thread(neighbor.ask, self._namespace, link, source, target),
            )
        except OSError:  # the link is down
            return row
        if mac:
            return row | {"neighbor": "known"}
        reason = (
            f"the neighbour {describe.address(target)} does not answer on {link.name}, so the packet is lost"
        )
        return row | {"neighbor": "silent", "reason": reason}

    async def _once(self, key: object, find: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = await find()
        return self._known[key]


def _link_of(route: routes.Route | None) -> int:
    if route is None or route.type != routes.UNICAST:
        return naming.LOOPBACK if route else 0
    return next((hop.device for hop in route.hops()), 0)


def _ends(steps: list[Step]) -> bool:
    return bool(steps) and steps[-1].verdict in _FINAL


def _dropped(row: Row, cause: str, reason: str) -> Row:
    return row | _NOWHERE | {"action": "drop", "cause": cause, "reason": reason}
