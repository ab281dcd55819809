"""Splits the CE's nftables ruleset into the part that FEs run, and gaps for the rest. Does no I/O.

Only chains that transit can reach count. A rule that FEs cannot run diverts the ports that it is confined to,
by its own match on an interface or by that of the rules that lead to it, and is left out of their part.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ce.transit import expressions
from ce.transit.expressions import Obstacle
from forz import naming
from forz.netlink import codec, nftables
from forz.netlink.links import Link
from forz.netlink.nftables import CHAIN, OBJECT, RULE, SET, TABLE, Expression, Item
from forz.netlink.ruleset import Ruleset, SetName, set_name
from forz.protocol.treatment import NFTABLES, Gap

_TRANSIT_HOOKS, _INET_INGRESS = (0, 2, 4), 5
_PRIORITY, _BY_INDEX, _BY_NAME = 2, (4, 5), (6, 7)
_NOT_CONSTANT = nftables.TIMEOUT | nftables.FILLED_BY_RULES | nftables.MAPS_TO_OBJECTS
_Scope = frozenset[int] | None
"""The links of which a packet must have used one, or None for any."""


@dataclass
class Judgement:
    gaps: list[Gap] = field(default_factory=list)
    part: Ruleset = field(default_factory=Ruleset)
    """It shares its sets' elements with the whole."""
    reassembles: bool = False
    filters_own: bool = False
    """Whether it has rules for the router's own packets, which those of a tunnel are."""
    filters_bridges: bool = False
    sets_priority: bool = False


def judge(ruleset: Ruleset, links: Mapping[int, Link]) -> Judgement:
    found, by_table = Judgement(), dict[tuple[int, str], list[Item]]()
    for item in ruleset.items:
        by_table.setdefault(item.table, []).append(item)
    for items in (
        each for each in by_table.values() if not each[0].number(nftables.TABLE_FLAGS) & nftables.DORMANT
    ):
        if items[0].family == nftables.BRIDGE:
            found.filters_bridges |= any(each.type == CHAIN for each in items)
        else:
            table = _Table(items, ruleset, links)
            found.part.items += table.walk()
            found.gaps += table.gaps
            found.reassembles |= table.tracks_connections
            found.filters_own |= table.filters_own
            found.sets_priority |= table.sets_priority
    if any(not gap.ports and not gap.unless for gap in found.gaps):
        return Judgement([gap for gap in found.gaps if not gap.unless])
    found.part.elements = {set_name(each): ruleset.elements[set_name(each)] for each in found.part.of(SET)}
    found.reassembles &= bool(found.part.items)
    return found


class _Table:
    def __init__(self, items: list[Item], ruleset: Ruleset, links: Mapping[int, Link]) -> None:
        self.gaps: list[Gap] = []
        self._items, self._ruleset, self._links, self._table = items, ruleset, links, items[0].table
        self._title = f"table {nftables.table_text(self._table)}"
        self._sets = {each.text(nftables.NAME): each for each in items if each.type == SET}
        self._rules: dict[str, list[tuple[Item, list[Expression]]]] = {}
        for rule in (each for each in items if each.type == RULE):
            self._rules.setdefault(rule.text(nftables.RULE_CHAIN), []).append(
                (rule, nftables.expressions(rule))
            )
        every = [each for rules in self._rules.values() for _, found in rules for each in found]
        self.tracks_connections = any(map(expressions.tracks_connections, every))
        self.sets_priority = any(
            (each.name, each.number(2), 3 in each.attributes) == ("meta", _PRIORITY, True)
            or expressions.name_of(each) == "CLASSIFY"
            for each in every
        )
        self.filters_own = False
        self._filled = {each.text(1) for each in every if each.name == "dynset"}
        self._visited: set[tuple[str, _Scope, bool]] = set()
        self._kept: dict[int, set[object]] = {kind: set() for kind in (CHAIN, RULE, SET, OBJECT)}
        self._told: set[tuple[str, str, _Scope]] = set()
        self._reads_names = False

    def walk(self) -> list[Item]:
        """Fills `gaps`, and returns what FEs run of this table."""
        chains = [each for each in self._items if each.type == CHAIN]
        hooked = {
            c.text(nftables.CHAIN_NAME): self._enter(c) for c in chains if nftables.CHAIN_HOOK in c.attributes
        }
        if not any(hooked.values()):
            return []
        self.gaps.append(Gap(f"this backend cannot run nftables' {self._title}", [], self._title, NFTABLES))
        for link in self._links.values() if self._reads_names else ():
            if naming.is_port(link.index) and naming.interface_name(link.name, "") != link.name:
                reason = f"{self._title} matches on names, and FEs cannot use the name {link.name}"
                self.gaps.append(Gap(reason, [link.index], self._title))
        kept: list[Item] = []
        for item in self._items:
            name = item.text(nftables.CHAIN_NAME if item.type == CHAIN else nftables.NAME)
            if item.type == CHAIN and name in hooked:
                kept += filter(None, [hooked[name]])
            elif item.type == RULE:
                is_run = hooked.get(item.text(nftables.RULE_CHAIN), True)
                kept += [item] if is_run and item.number(nftables.RULE_HANDLE) in self._kept[RULE] else []
            elif item.type == TABLE or name in self._kept.get(item.type, ()):
                kept.append(item)
        return kept

    def _enter(self, chain: Item) -> Item | None:
        """A base chain, as FEs get it if they do."""
        name, family = chain.text(nftables.CHAIN_NAME), chain.family
        hook = codec.attributes(chain.attributes[nftables.CHAIN_HOOK])
        number, drops = int.from_bytes(hook[nftables.HOOK_NUMBER]), not chain.number(nftables.CHAIN_POLICY)
        on_devices = family == nftables.NETDEV or (family, number) == (nftables.INET, _INET_INGRESS)
        if not (name in self._rules or drops):
            return None
        if not (on_devices or number in _TRANSIT_HOOKS or family == nftables.ARP):
            self.filters_own = True
            return None
        scope = self._named(nftables.devices(hook)) if on_devices else None
        is_nat = chain.text(nftables.CHAIN_TYPE) == "nat"
        if family == nftables.ARP or self._table[1].startswith("forz") or (is_nat and drops):
            self._divert(name, 0, Obstacle("a kind or a name that FEs do not take", True), scope)
            return None
        self._visit(name, scope, is_nat)
        has_rules = any(
            rule.number(nftables.RULE_HANDLE) in self._kept[RULE] for rule, _ in self._rules.get(name, ())
        )
        if is_nat or not (has_rules or drops):
            return None
        if scope is None:
            return chain
        self._reads_names = True
        if others := sorted(
            index for index in scope if not naming.is_port(index) and index != naming.LOOPBACK
        ):
            self.gaps.append(
                Gap(f"chain {name} of nftables' {self._title} is on a stacked device", others, self._title)
            )
        ports = [self._links[index].name for index in sorted(scope) if naming.is_port(index)]
        return nftables.on_devices(chain, ports) if ports else None

    def _visit(self, chain: str, scope: _Scope, is_nat: bool) -> None:
        if (chain, scope, is_nat) in self._visited:
            return
        self._visited.add((chain, scope, is_nat))
        self._kept[CHAIN] |= set() if is_nat else {chain}
        for rule, found in self._rules.get(chain, ()):
            handle, within = rule.number(nftables.RULE_HANDLE), scope
            obstacles: list[Obstacle] = []
            for before, each in itertools.pairwise([Expression("", {}), *found]):
                if not obstacles and (confined := self._confinement(before, each)) is not None:
                    within = confined if within is None else within & confined or confined
                obstacles += filter(None, [self._obstacle(each, is_nat)])
            if obstacles:
                self._divert(chain, handle, min(obstacles, key=lambda each: each.is_one_way), within)
            elif not is_nat:
                self._keep(handle, found)
            for target in self._targets(found):
                self._visit(target, within, is_nat)

    def _obstacle(self, expression: Expression, is_nat: bool) -> Obstacle | None:
        has_state = expression.name == "lookup" and self._has_state(expression.text(1))
        found = expressions.obstacle(expression, self._table[0], has_state=has_state)
        is_masquerade = expressions.name_of(expression) in ("masq", "MASQUERADE")
        acts = expressions.has_effect(expression) or (
            expression.name == "lookup" and 3 in expression.attributes
        )
        if (
            is_nat and not is_masquerade and (found or acts)
        ):  # such a chain sees only a connection's first packet
            return Obstacle(found.what if found else "NAT", False)
        return found

    def _has_state(self, name: str) -> bool:
        found = self._sets[name]
        statements = [*nftables.items_of(found.attributes.get(nftables.SET_EXPRESSIONS, b""))]
        statements += filter(None, [found.attributes.get(nftables.SET_EXPRESSION)])
        counts_only = all(Expression.parse(each).name == "counter" for each in statements)
        changes = name in self._filled or found.number(nftables.SET_FLAGS) & _NOT_CONSTANT
        return bool(changes) or not counts_only or set_name(found) in self._ruleset.stateful

    def _confinement(self, load: Expression, test: Expression) -> _Scope:
        if load.name != "meta" or load.number(2) not in _BY_INDEX + _BY_NAME or 1 not in load.attributes:
            return None
        if test.name == "cmp" and not test.number(2):
            values = [test.value(3)]
        elif test.name == "lookup" and not test.number(5) and self._is_plain_list(test.text(1)):
            keys = (codec.attributes(each)[nftables.KEY] for each in self._elements(test.text(1)))
            values = [codec.attributes(key)[nftables.VALUE] for key in keys]
        else:
            return None
        return self._named(values) if load.number(2) in _BY_NAME else frozenset(map(codec.number, values))

    def _is_plain_list(self, name: str) -> bool:
        """Anonymous and constant, and with no intervals."""
        return self._sets[name].number(nftables.SET_FLAGS) == 0x3

    def _named(self, patterns: list[bytes]) -> frozenset[int]:
        """One with no zero byte at its end is a prefix."""
        names = {index: link.name.encode().ljust(16, b"\0") for index, link in self._links.items()}
        return frozenset(index for index, name in names.items() if name.startswith(tuple(patterns)))

    def _elements(self, name: str) -> list[bytes]:
        key: SetName = (*self._table, name)
        return list(self._ruleset.elements[key].values())

    def _targets(self, found: list[Expression]) -> Iterator[str]:
        verdicts = [each.attributes.get(2, b"") for each in found if each.name == "immediate"]
        for name in (each.text(1) for each in found if each.name == "lookup"):
            if nftables.maps_to_verdicts(self._sets[name]):
                verdicts += (codec.attributes(each).get(nftables.DATA, b"") for each in self._elements(name))
        return (
            verdict[1] for verdict in map(nftables.verdict, dict.fromkeys(verdicts)) if verdict and verdict[1]
        )

    def _keep(self, handle: int, found: list[Expression]) -> None:
        self._kept[RULE].add(handle)
        self._kept[SET] |= {each.text(1) for each in found if each.name == "lookup"}
        self._kept[OBJECT] |= {each.text(2) for each in found if each.name == "objref"}
        self._reads_names |= any(
            each.name == "fib" or (each.name == "meta" and each.number(2) in _BY_NAME) for each in found
        )

    def _divert(self, chain: str, handle: int, obstacle: Obstacle, scope: _Scope) -> None:
        """The gap may name other links than ports."""
        scope = scope if obstacle.is_one_way else None
        ports = sorted((scope or frozenset()) & self._links.keys() - {naming.LOOPBACK})
        if (ports or scope is None) and (chain, obstacle.what, scope) not in self._told:
            self._told.add((chain, obstacle.what, scope))
            where = f"rule {handle} in chain {chain}" if handle else f"chain {chain}"
            self.gaps.append(
                Gap(f"{where} of nftables' {self._title} uses {obstacle.what}", ports, self._title)
            )
