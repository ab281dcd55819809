"""`forz ruleset`: the CE's nftables ruleset, with what the FEs have counted added to its counters."""

import itertools
import re
from collections.abc import Iterator

from ce.peers import Peers
from ce.transit.watch import Watch
from forz.errors import ForzError
from forz.linux import namespace
from forz.linux.namespace import Namespace
from forz.netlink import nftables
from forz.protocol import services
from forz.protocol.treatment import FEATURE, Counted
from forz.runtime.api import Command, Items
from forz.runtime.views import Row

_OPENING = re.compile(r"\s*(?:table (\w+) (.+)|(chain|counter) (.+)) \{ # handle \d+")
_RULE = re.compile(r"\s+(.*) # handle (\d+)")
_COUNTS = re.compile(r'"[^"]*"|packets (\d+) bytes (\d+)')
_Counts = dict[tuple[str, str, int | str], list[int]]
"""By a table's family and name, and a rule's handle or a counter's name."""


class RulesetCommand:
    def __init__(self, where: Namespace, watch: Watch, peers: Peers) -> None:
        self._namespace, self._watch, self._peers = where, watch, peers

    def commands(self) -> dict[str, Command]:
        return {"ruleset": self._show}

    async def _show(self) -> Items:
        profiles = self._peers.profiles()
        able = [fe for fe in self._peers.present() if not profiles[fe].lacks([FEATURE])]
        totals: dict[str, list[int]] = {}
        for fe, answer in (await self._peers.queries.ask(able, "counted", {})).items():
            if answer.error:
                raise ForzError(f"the counts of {self._peers.name(fe)} are unknown: {answer.error}")
            for each in services.from_rows(Counted, answer.rows):
                pairs = itertools.zip_longest(totals.get(each.stamp, []), each.counts, fillvalue=0)
                totals[each.stamp] = list(map(sum, pairs))
        with self._namespace.entered():
            text = namespace.run(["nft", "--handle", "list", "ruleset"], "nftables")
        yield [add_counts(text, self._by_name(totals))]

    def _by_name(self, totals: dict[str, list[int]]) -> _Counts:
        ruleset, found = self._watch.rules.ruleset, _Counts()
        for place, stamp in ruleset.stamps().items():
            item = ruleset.items[place]
            which = (
                item.number(nftables.RULE_HANDLE) if item.type == nftables.RULE else item.text(nftables.NAME)
            )
            found[nftables.FAMILIES.get(item.family, ""), item.table[1], which] = totals.get(stamp, [])
        return found


def add_counts(listing: str, counts: _Counts) -> Row:
    """The listing with these added, and a row for each rule and named counter."""
    lines, rules, counters = [], [], []
    family = table = chain = counter = ""
    for line in listing.splitlines():
        if opening := _OPENING.fullmatch(line):
            family, table = opening[1] or family, opening[2] or table
            chain, counter = (opening[4] if opening[3] == each else "" for each in ("chain", "counter"))
        elif chain and (rule := _RULE.fullmatch(line)):
            line, sums = _added(line, counts.get((family, table, int(rule[2])), []))
            where = {"family": family, "table": table, "chain": chain, "handle": int(rule[2])}
            rules.append(where | {"rule": line.strip().rpartition(" # handle")[0]} | sums)
        elif counter and line.strip().startswith("packets"):
            line, sums = _added(line, counts.get((family, table, counter), []))
            counters.append({"family": family, "table": table, "name": counter} | sums)
        elif line == "\t}":
            chain = counter = ""
        lines.append(line)
    return {"text": "\n".join(lines), "rules": rules, "counters": counters}


def _added(line: str, counts: list[int]) -> tuple[str, Row]:
    """Also the first counter's sums."""
    more: Iterator[int] = itertools.chain(counts, itertools.repeat(0))
    sums: list[tuple[int | None, int | None]] = []

    def add(found: re.Match[str]) -> str:
        if not found[1]:  # a comment
            return found[0]
        sums.append((int(found[1]) + next(more), int(found[2]) + next(more)))
        return "packets {} bytes {}".format(*sums[-1])

    line = _COUNTS.sub(add, line)
    return line, dict(zip(("packets", "bytes"), [*sums, (None, None)][0], strict=True))
