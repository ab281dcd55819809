"""Ties this CE to the others. It exists only where there is another CE, or sharded BGP."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from msgspec import UNSET

from ce.feed import Feed
from ce.fes import Fes
from ce.frr.configuration import Configurations
from ce.frr.daemons import Daemons
from ce.services import detection
from ce.team.alike import Alike
from ce.team.catching_up import CatchingUp
from ce.team.choice import LEFTOVER
from ce.team.exchange import Exchange
from ce.team.rib import Rib
from ce.team.stored import FILE, Stored
from ce.team.union import ORPHANS, Union
from forz.linux.devices import Devices
from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.netlink import codec
from forz.protocol import payload
from forz.protocol.association import Member
from forz.protocol.envelope import Message, Type
from forz.protocol.messages import CE, PROCESS, Share
from forz.protocol.transport import Tuning
from forz.replication.hold import Hold
from forz.replication.leader import Policy
from forz.runtime.api import Command
from forz.runtime.element import Element
from forz.runtime.failures import Part
from forz.runtime.queries import Queries
from forz.runtime.views import Row
from forz.runtime.worker import Worker
from transports.tcp import TcpTransport

_PORT = 7209
_CALM, _SCAN_A_ROUTE, _ROUTINE_SCAN = 0.02, 1e-5, 30.0
_SHARE_AGAIN, _SILENT_AFTER = 1.0, 3.0
_SILENT = "its changes do not arrive: it is stuck, or the connection between the CEs is blocked"
_DIFFERS = (
    "its {daemon} is configured otherwise than {other}'s, which it is to stand in for. "
    "Compare: vtysh -d {daemon} -c 'show running-config'"
)


class Team:
    """Owns the connections to the other CEs, the union of their routes, and the shared settings.

    It offers nothing before it has read its own kernel, and keeps an absent CE's routes until the hold ends.
    """

    def __init__(
        self,
        element: Element,
        devices: Devices,
        feed: Feed,
        fes: Fes,
        queries: Queries,
        daemons: Daemons,
        configurations: Configurations,
        policy: Policy,
        tuning: Tuning,
    ) -> None:
        self._element, self._devices, self._feed, self._fes = element, devices, feed, fes
        self._id, self._lineage, self._policy = element.options.id, devices.label(CE), policy
        stored = element.disk.load(FILE)
        known = stored.lineage == self._lineage
        stored = stored if known else Stored(fresh=element.association.profile.is_new)
        namespace = devices.netlink.namespace
        self._daemons, self._configurations, self._rib = daemons, configurations, Rib(daemons, devices)
        self.union = Union(
            self._id, Netlink(namespace), self._rib, lambda: "bgp" in detection.running(namespace)
        )
        self._rib.on_keys, self._rib.on_all = self._reconsider, self._review
        self._worker = Worker(self._step)
        stored.lineage, self._queries = self._lineage, queries
        self._alike = Alike(self._id, namespace, stored, self._ask_around, self._worker.wake, known=known)
        self._transport = TcpTransport(self._element.site(tuning), self._element, _PORT)
        self._exchange = Exchange(
            self.union,
            self._id,
            self._element.envelope.run,
            stored,
            self.send,
            policy,
            self._save,
        )
        self._linked: dict[int, int] = {}
        self._heard: set[int] = set()
        self._heard_at: dict[int, float] = {}
        self._holds: dict[int, Hold] = {}
        self._scan: Iterator[None] | None = None
        self._reviewing: Iterator[None] | None = None
        self._catching_up = CatchingUp(time.monotonic(), element.options.dead_interval)
        self._digests: dict[int, dict[str, str]] = {}
        """Of each CE's FRR."""
        self._tasks = [
            element.failures.keep_running(Part.FRR, "the connection to FRR failed", work)
            for work in (self._rib.run, self._follow_frr)
        ]
        self._scanned = self._shared_at = -math.inf
        self._stored_fresh: bool | None = None
        self._worker.wake()
        feed.source.on_notes, feed.on_poll = self._notice, self._polled
        feed.source.show_as(lambda message: self.union.reader.for_the_fes(message))
        feed.leader.may_compare = lambda: not self._catching_up.is_behind
        feed.compare(urgent=True)
        self._element.announce(team_port=self._transport.options()["port"], fresh=stored.fresh)

    def send(self, peers: Sequence[int], kind: Type, data: bytes) -> None:
        for peer in peers:
            self._transport.send([peer], self._element.envelope.seal(kind, peer, data))

    def members_changed(self) -> None:
        self._worker.wake()

    def commands(self) -> dict[str, Command]:
        """For the other CEs to ask."""
        return self._alike.rulesets.commands()

    def is_alike(self) -> bool:
        """Whether every other CE has this one's configuration."""
        return all(map(self._alike.is_taken_by, self._linked))

    @property
    def is_at_rest(self) -> bool:
        """Whether the kernel has a copy of every winner, as far as this CE has heard."""
        return not (self._scan or self._reviewing or self.union.wants_scan or self.union.wants_review)

    def change(self, **facts: bool) -> None:
        """Of sharded BGP, as `choice.Situation` has them."""
        self.union.change(**facts)
        self._worker.wake()

    def to_announce(self, running: list[str]) -> list[str]:
        """Of the protocols that run here."""
        peers = [each.profile for n, each in self._peers().items() if n > self._id]
        elsewhere = {each.name for peer in peers for each in peer.services if each.kind == PROCESS}
        always = {"bgp"} if self.union.situation.is_sharded else set()
        kept = self._catching_up.to_announce(running, elsewhere)
        return [name for name in running if name in kept or name in always]

    def share_soon(self) -> None:
        self._shared_at = -math.inf
        self._worker.wake()

    def receive(self, message: Message) -> None:
        self._heard_at[message.source] = time.monotonic()
        if message.type == Type.SHARE:
            self._take(message.source, payload.decode(Share, payload.expand(message.payload)))
        else:
            self._exchange.receive(message, time.monotonic())
        self._worker.wake()

    def is_passed_on(self, peer: int) -> bool:
        """Whether all that was set here so far has gone to a peer."""
        quiet = self.is_at_rest and not (self._alike.is_stale or self._shared_at == -math.inf)
        return (
            quiet
            and self._alike.is_taken_by(peer)
            and self._exchange.leader.cursors.keys() >= {peer}
            and self._exchange.has_ours(peer)
        )

    def facts(self, ce: int) -> dict[str, object]:
        """For a CE's row in `forz status`."""
        held = self.union.counts[ORPHANS] if ce == self._id else None
        if follower := self._exchange.followers.get(ce):
            held = follower.report.outcome.stale
        offers = self.union.counts[ce]
        profile = self._element.profiles().get(ce)
        lacking = profile.lacks(self._feed.leader.extensions_in_use) if profile else []
        warnings = [f"its version of Forz does not know any {name}. Upgrade it" for name in lacking]
        warnings += [_SILENT] * (ce in self.silent())
        warnings += self._alike.differences(ce, self._causes())
        own, theirs = self._digests.get(self._id, {}), self._digests.get(ce, {})
        warnings += [
            _DIFFERS.format(daemon=name.split()[0], other=self._element.options.name)
            for name in sorted(own.keys() & theirs.keys())
            if own[name] != theirs[name]
        ]
        return {"offers": offers, "stale": offers if held is None else held, "warnings": warnings}

    def silent(self) -> list[int]:
        """The CEs whose HELLOs come, and nothing else."""
        peers, now = self._peers(), time.monotonic()
        patience = {
            n: max(_SILENT_AFTER, peers[n].profile.dead)
            for n in self._linked
            if n in peers and not peers[n].paused
        }
        return [n for n, seconds in patience.items() if now - self._heard_at[n] > seconds]

    def drop_routes_of(self, ce: int) -> None:
        if ce in self._holds:
            self._release(ce)
            self._worker.wake()

    def absent(self) -> list[int]:
        return sorted(ce for ce in self.union.situation.absent if self.union.counts[ce])

    def warnings(self) -> list[str]:
        names = self._devices.names() if self.union.refusals else {}
        refused = [f"cannot take {kinds.line(r.request, names)}: {r.reason}" for r in self.union.refusals[:5]]
        of_frr = [self._rib.problem, *self._configurations.warnings()] if self._linked else []
        return [*refused, *self._alike.warnings(), *filter(None, of_frr)]

    def end_hold(self) -> list[int]:
        """Returns the CEs whose held routes were removed here."""
        ended = list(self._holds)
        for ce in ended:
            self._release(ce)
        self._exchange.leader.end_hold(time.monotonic())
        self._worker.wake()
        return [ce for ce in ended if ce != LEFTOVER]

    def close(self) -> None:
        self._worker.stop()
        self._feed.source.on_notes = None
        self._transport.close()
        for task in self._tasks:
            task.cancel()
        if self._element.released:
            self._rib.forget()
            self._element.disk.remove(FILE)

    def _notice(self, notes: list[bytes], lost: bool) -> bool:
        has_written = self.union.notice(notes, lost)
        own = (0, self._devices.netlink.port)
        self._alike.is_stale |= lost or any(
            not codec.is_route(note) and kinds.is_known(note) and kinds.of(note).is_configured(note, own)
            for note in notes
        )
        self._worker.wake()
        return has_written

    def _reconsider(self, keys: Iterable[bytes]) -> None:
        self.union.reconsider(keys)
        self._worker.wake()

    def _review(self) -> None:
        self.union.change(told_whole=self._rib.told_whole)
        self.union.wants_review = True
        self._worker.wake()

    async def _follow_frr(self) -> None:
        while True:
            await self._configurations.read_all()
            self._rib.redistribute(self._configurations.redistributed())
            self._digests[self._id] = self._configurations.digests(is_sharded=self.union.situation.is_sharded)
            if self._configurations.redistributing("static"):
                self.union.change(static_distances=self._configurations.static_distances())
            else:
                self.union.change(static_distances=frozenset())
            self.change(is_visible=self._daemons.has_bird and not self._daemons.zserv)
            await asyncio.sleep(_SHARE_AGAIN)

    def _step(self, now: float) -> float:
        if self._alike.is_stale:
            self._sync()
        size = self.union.counts.total()
        scan_at = self._scanned + (_CALM + size * _SCAN_A_ROUTE) * (1 if self.union.wants_scan else 100)
        if not self.union.wants_scan:
            scan_at = max(scan_at, self._scanned + (2.0 if self.union.refusals else _ROUTINE_SCAN))
        if self._scan is None and now >= scan_at:
            self._scan = self.union.scan()
        if self._scan is not None and next(self._scan, "done") is not None:
            self._scan, self._scanned = None, now
        if not self.union.is_scanned:  # peers would take an empty list of offers at its word
            return now
        if self._reviewing is None and self.union.wants_review:
            self._reviewing = self.union.review()
        if self._reviewing is not None and next(self._reviewing, "done") is not None:
            self._reviewing = None
        self._link(now)
        self._catch_up(now)
        self._hold(now)
        if now >= self._shared_at + _SHARE_AGAIN:
            self._share(now)
        deadline = self._exchange.step(now)
        self._mature()
        is_busy = self._scan or self._reviewing or self.union.wants_review
        return now if is_busy else min(deadline, scan_at, self._shared_at + _SHARE_AGAIN)

    def _peers(self) -> dict[int, Member]:
        return {n: each for n, each in self._element.members.items() if each.profile.role == CE}

    def _link(self, now: float) -> None:
        peers = self._peers()
        for peer in [n for n, run in self._linked.items() if n not in peers or peers[n].run != run]:
            del self._linked[peer]
            self._heard.discard(peer)
            self._digests.pop(peer, None)
            self._alike.forget(peer)
            self._transport.disconnect(peer)
            self._exchange.remove(peer)
        for peer, member in peers.items():
            if peer not in self._linked and member.profile.team_port:
                self._linked[peer], self._heard_at[peer] = member.run, now
                if peer < self._id:
                    self._transport.connect(
                        peer, member.profile.control.host, {"port": member.profile.team_port}
                    )
                self._exchange.add(peer)
                self._exchange.step(now)  # its first message is small, as a transport wants
                self._shared_at = -math.inf
        absent = {ce for ce, count in self.union.counts.items() if count and ce > LEFTOVER} - {
            self._id,
            *peers,
        }
        self.union.change(absent=frozenset(absent), swept=self.union.situation.swept - peers.keys())

    def _catch_up(self, now: float) -> None:
        followers, progress = self._exchange.followers, self._catching_up
        if progress.look(now, is_alone=not self._element.members):
            for follower in followers.values():
                follower.suspect()
        in_step = {
            n: n in self._heard and followers[n].in_sync for n in self._linked if n not in self.silent()
        } | dict.fromkeys(self._peers().keys() - self._linked.keys(), False)
        expected = set(self._fes.absences.company.ces.values()) - {self._id}
        if self._element.members and progress.hear(now, in_step, expected):
            self._feed.wake()
        is_sure = progress.is_whole and not any(each.profile.is_new for each in self._peers().values())
        if is_sure and self.union.counts[LEFTOVER]:
            self._sweep(LEFTOVER)

    def _hold(self, now: float) -> None:
        counts, situation = self.union.counts, self.union.situation
        stale = {ce: counts[ce] for ce in (*situation.absent, LEFTOVER)} | {self._id: counts[ORPHANS]}
        live = counts.total() - counts[ORPHANS] - sum(stale.values())
        stale = {ce: count for ce, count in stale.items() if ce not in situation.swept}
        self._holds = {ce: hold for ce, hold in self._holds.items() if stale.get(ce)}
        for ce, count in stale.items():
            if count and ce not in self._holds:
                self._holds[ce] = Hold(self._policy.hold)
                self._holds[ce].start(now, live)
                whose = "this CE's BGP process" if ce == self._id else f"the CE with id {ce}"
                if ce != LEFTOVER:
                    self._element.journal.note(
                        "hold", f"holding the routes of {whose}, until others replace them"
                    )
            if count and self._holds[ce].settled(now, live, count):
                self._release(ce)

    def _release(self, ce: int) -> None:
        del self._holds[ce]
        self._sweep(ce)
        whose = "from before the restart" if ce == LEFTOVER else f"of id {ce}"
        self._element.journal.note("release", f"the hold has ended: removing the stale routes {whose}")

    def _sweep(self, ce: int) -> None:
        self.union.change(swept=self.union.situation.swept | {ce})

    def _mature(self) -> None:
        """A CE stops being fresh once it is in step with one that is not, and nothing is held for it."""
        if self._element.association.profile.is_new and self._linked:
            peers, followers = self._peers(), self._exchange.followers
            synced = all(
                n in self._heard and followers[n].in_sync and self._exchange.has_ours(n) for n in self._linked
            )
            if synced and any(not each.profile.is_new for each in peers.values()):
                self._element.announce(fresh=False)
        if self._element.association.profile.is_new != self._stored_fresh:
            self._save()

    def _sync(self) -> None:
        if self._alike.sync():
            self._shared_at = -math.inf
            self._save()
        if self.union.share_links(self._alike.agreed_links()):
            for follower in self._exchange.followers.values():
                follower.suspect()

    def _polled(self, changed: bool, thorough: bool) -> None:
        self._alike.poll(thorough=thorough)
        if changed:
            self._alike.look_again()

    def _causes(self) -> list[str]:
        watch = self._feed.watch
        shaped = (watch.links[index].name for index in watch.stacking.shaped if index in watch.links)
        return sorted(
            {gap.cause for gap in watch.treatment.gaps if gap.cause} | {f"tc on {e}" for e in shaped}
        )

    async def _ask_around(self, command: str, **arguments: object) -> list[Row]:
        for peer in list(self._linked):
            if rows := (await self._queries.ask([peer], command, arguments, 30))[peer].rows:
                return rows
        return []

    def _share(self, now: float) -> None:
        self._shared_at = now
        leads = self._element.lead == self._id
        share = self._alike.share(leads, self._fes.rolls() if leads else [], self._causes())
        share = replace(share, frr=self._digests.get(self._id) or UNSET)
        share = replace(share, company=self._fes.absences.company) if leads else share
        self.send(list(self._linked), Type.SHARE, payload.compress(payload.encode(share)))

    def _take(self, peer: int, share: Share) -> None:
        if share.leads and peer == self._element.lead:
            self._fes.adopt(share.fes)
            self._fes.absences.update(share.company or None)
        if self._alike.hear(peer, share):
            self._sync()
        self._heard.add(peer)
        self._digests[peer] = share.frr or {}

    def _save(self) -> None:
        self._stored_fresh = self._element.association.profile.is_new
        stored = self._alike.store(Stored(self._lineage, self._stored_fresh, dict(self._exchange.lineages)))
        self._element.disk.save(FILE, stored)
