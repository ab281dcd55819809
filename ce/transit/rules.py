"""Follows the CE's nftables ruleset: sets by their changes, and all else by reading it again."""

from forz.linux.namespace import Namespace
from forz.linux.nftables import Nftables
from forz.netlink import codec, nftables
from forz.netlink.nftables import DELETE, ELEMENTS, GENERATION, SET, Item
from forz.netlink.ruleset import Ruleset, SetName, set_name

_BUFFER, _MAX_READS = 8 * 2**20, 200


class RulesetWatch:
    """Owns a copy of the ruleset, which is always that of one whole transaction."""

    def __init__(self, namespace: Namespace) -> None:
        self.kernel = Nftables.if_present(namespace)
        self.monitor = self.kernel.monitor(_BUFFER) if self.kernel else None
        self.generation, self.ruleset = 0, Ruleset()
        self._pending: list[bytes] = []
        self._is_stale = self.kernel is not None

    def catch_up(self) -> list[tuple[SetName, list[bytes]]] | None:
        """The requests that repeat the changes to each set, or None if it has been read again."""
        if self.kernel is None or self.monitor is None:
            return []
        batches, lost = self.monitor.read(_MAX_READS)
        self._is_stale |= lost or len(batches) == _MAX_READS
        changes: list[tuple[SetName, list[bytes]]] = []
        for note in (each for batch in batches for each in codec.split(batch) if not self._is_stale):
            if codec.kind_of(note) != GENERATION:
                self._pending.append(note)
                continue
            notes, self._pending = self._pending, []
            if (generation := Item.parse(note).number(1)) > self.generation:
                self._is_stale = not self._apply(list(map(Item.parse, notes)), changes)
                self.generation = generation
        if not self._is_stale:
            return changes
        while self.monitor.read(_MAX_READS)[0]:
            pass
        self.generation, self.ruleset = self.kernel.read()
        self._pending, self._is_stale = [], False
        return None

    def check(self) -> bool:
        """True if there is something to catch up with."""
        return self._is_stale or bool(self.kernel and self.kernel.generation() != self.generation)

    def _apply(self, items: list[Item], changes: list[tuple[SetName, list[bytes]]]) -> bool:
        """False unless the transaction has only changed elements that lead to no other chain."""
        plain = {set_name(each) for each in self.ruleset.of(SET) if not nftables.maps_to_verdicts(each)}
        if not all(each.type in (ELEMENTS, ELEMENTS + DELETE) and set_name(each) in plain for each in items):
            return False
        stateful = len(self.ruleset.stateful)
        changes += ((set_name(each), self.ruleset.change(each)) for each in items)
        return stateful == len(self.ruleset.stateful)
