"""Offers go between CEs just as routes go to FEs: each CE leads a log of its own, and follows the others'."""

from collections.abc import Callable, Iterator, Mapping

from ce.team.stored import Stored
from ce.team.union import Union
from forz.mirror.effect import Effect
from forz.netlink import codec
from forz.protocol.envelope import Message, Type
from forz.protocol.messages import Finding
from forz.protocol.transport import Traits
from forz.replication.delivery import Delivery
from forz.replication.follower import Follower
from forz.replication.image import Image
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from forz.replication.table import Changes, Refusal, Send

_SLICE = 4000
_FOR_A_FOLLOWER = (Type.LOG, Type.PROBE, Type.BLOCKS, Type.GET_REPORT)


class _Table:
    """One CE's offers, as a source or as a sink."""

    def __init__(self, union: Union, ce: int, lineages: dict[str, str], changed: Callable[[], None]) -> None:
        self._union, self._ce, self._lineages, self._changed = union, ce, lineages, changed

    def objects(self) -> list[bytes]:
        return []

    def routes(self, family: int, image: Image) -> Iterator[None]:
        return self._union.dump(self._ce, family, image)

    def changes(self) -> Changes:
        news = self._union.news
        batch = b"".join(news[:_SLICE])
        del news[:_SLICE]
        return Changes(batch, 0, Effect.ORDERED if batch else 0, bool(news))

    def barrier(self) -> None:
        pass

    def settings(self) -> dict[str, str]:
        return {}

    def install(self, batch: bytes, *, ordered: bool) -> list[Refusal]:
        return self.repair(codec.split(batch))

    def repair(self, requests: list[bytes]) -> list[Refusal]:
        self._union.take(self._ce, requests)
        return []

    def configure(self, settings: Mapping[str, str]) -> dict[str, str]:
        return {}

    def faults(self) -> list[Finding]:
        return []

    def lineage(self) -> str:
        return self._lineages.get(str(self._ce), "")

    def set_lineage(self, lineage: str) -> None:
        if lineage != self.lineage():
            self._lineages[str(self._ce)] = lineage
            self._changed()


class Exchange:
    def __init__(
        self,
        union: Union,
        ce: int,
        run: int,
        stored: Stored,
        send: Send,
        policy: Policy,
        save: Callable[[], None],
    ) -> None:
        self.lineages = dict(stored.lineages)
        """Of the other CEs' offers, by id."""
        self._union, self._ce, self._send, self._save = union, ce, send, save
        self.leader = Leader(
            self._table(ce), stored.lineage, Delivery(Log(run), send, send, Traits()), policy
        )
        self.followers: dict[int, Follower] = {}

    def add(self, peer: int) -> None:
        self.leader.add(peer)
        follower = Follower(self._ce, self._table(peer), self._send, lambda *_: None)
        follower.follow(peer)
        self.followers[peer] = follower

    def _table(self, ce: int) -> _Table:
        return _Table(self._union, ce, self.lineages, self._save)

    def remove(self, peer: int) -> None:
        self.leader.remove(peer)
        self.followers.pop(peer, None)

    def receive(self, message: Message, now: float) -> None:
        if message.type not in _FOR_A_FOLLOWER:
            self.leader.receive(message.source, message.type, message.payload, now)
        elif follower := self.followers.get(message.source):
            follower.receive(message.type, message.payload)

    def step(self, now: float) -> float:
        more = self.leader.record(now)
        deadlines = [self.leader.step(now), *(each.step(now) for each in self.followers.values())]
        return now if more or self._union.news else min(deadlines)

    def has_ours(self, peer: int) -> bool:
        """Whether a peer has all our offers, and holds none from before our reboot."""
        cursor = self.leader.cursors.get(peer)
        if cursor is None or self._union.news or cursor.report.outcome.holding:
            return False
        return self.leader.is_current(peer) and cursor.installed >= self.leader.log.head
