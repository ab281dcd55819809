"""Ties this CE to the others. It exists only where there is another CE, or sharded BGP."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ce.feed import Feed
from ce.fes import Fes
from ce.services import detection
from ce.team.alike import Alike
from ce.team.exchange import Exchange
from ce.team.offers import Offers
from ce.team.stored import FILE, Stored
from ce.team.union import Union
from forz.linux.devices import Devices
from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.netlink import codec
from forz.protocol import payload
from forz.protocol.association import Member
from forz.protocol.envelope import Message, Type
from forz.protocol.messages import CE, Share
from forz.protocol.transport import Tuning
from forz.replication.hold import Hold
from forz.replication.leader import Policy
from forz.runtime.api import Command
from forz.runtime.element import Element
from forz.runtime.queries import Queries
from forz.runtime.views import Row
from forz.runtime.worker import Worker
from transports.tcp import TcpTransport

_PORT = 7209
_CALM, _SCAN_A_ROUTE, _ROUTINE_SCAN = 0.02, 1e-5, 30.0
_SHARE_AGAIN, _SILENT_AFTER = 1.0, 3.0
_SILENT = "its changes do not arrive: it is stuck, or the connection between the CEs is blocked"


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
        policy: Policy,
        tuning: Tuning,
    ) -> None:
        self._element, self._devices, self._feed, self._fes = element, devices, feed, fes
        self._id, self._lineage, self._policy = element.options.id, devices.label(CE), policy
        stored = element.disk.load(FILE)
        known = stored.lineage == self._lineage
        stored = stored if known else Stored(fresh=element.association.profile.is_new)
        namespace = devices.netlink.namespace
        self.union = Union(self._id, Netlink(namespace), lambda: "bgp" in detection.running(namespace))
        for peer, lineage in stored.lineages.items():
            self.union.offers.setdefault(int(peer), Offers()).lineage = lineage
        self._worker = Worker(self._step)
        stored.lineage, self._queries = self._lineage, queries
        self._alike = Alike(self._id, namespace, stored, self._ask_around, self._worker.wake, known=known)
        self._transport = TcpTransport(self._element.site(tuning), self._element, _PORT)
        self._exchange = Exchange(
            self.union,
            self._id,
            self._element.envelope.run,
            self._lineage,
            self.send,
            policy,
            self._save,
        )
        self._linked: dict[int, int] = {}
        self._heard: set[int] = set()
        self._heard_at: dict[int, float] = {}
        self._holds: dict[int, Hold] = {}
        self._scan: Iterator[None] | None = None
        self._ready = False
        self._scanned = self._shared_at = -math.inf
        self._started = time.monotonic()
        self._stored_fresh: bool | None = None
        self._worker.wake()
        feed.source.on_notes, feed.on_poll = self._notice, self._polled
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

    def keep_orphans(self, wanted: bool) -> None:
        self.union.wants_scan |= wanted != self.union.keeps_orphans
        self.union.keeps_orphans = wanted
        self._worker.wake()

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
        quiet = not (
            self._scan or self.union.wants_scan or self._alike.is_stale or self._shared_at == -math.inf
        )
        return (
            quiet
            and self._alike.is_taken_by(peer)
            and self._exchange.leader.cursors.keys() >= {peer}
            and self._exchange.has_ours(peer)
        )

    def facts(self, ce: int) -> dict[str, object]:
        """For a CE's row in `forz status`."""
        held = len(self.union.orphans) if ce == self._id else None
        if follower := self._exchange.followers.get(ce):
            held = follower.report.outcome.stale
        offers = len(self.union.offers.get(ce, ()))
        profile = self._element.profiles().get(ce)
        lacking = profile.lacks(self._feed.leader.extensions_in_use) if profile else []
        warnings = [f"its version of Forz does not know any {name}. Upgrade it" for name in lacking]
        warnings += [_SILENT] * (ce in self.silent())
        warnings += self._alike.differences(ce, self._causes())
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
        return sorted(ce for ce in self.union.absent if len(self.union.offers[ce]))

    def warnings(self) -> list[str]:
        names = self._devices.names() if self.union.refusals else {}
        return [
            f"cannot take {kinds.line(r.request, names)}: {r.reason}" for r in self.union.refusals[:5]
        ] + self._alike.warnings()

    def end_hold(self) -> list[int]:
        """Returns the CEs whose held routes were removed here."""
        ended = list(self._holds)
        for ce in ended:
            self._release(ce)
        self._exchange.leader.end_hold(time.monotonic())
        self._worker.wake()
        return ended

    def close(self) -> None:
        self._worker.stop()
        self._feed.source.on_notes = None
        self._transport.close()
        if self._element.released:
            self._element.disk.remove(FILE)

    def _notice(self, notes: list[bytes], lost: bool) -> None:
        self.union.notice(notes, lost)
        own = (0, self._devices.netlink.port)
        self._alike.is_stale |= lost or any(
            not codec.is_route(note) and kinds.is_known(note) and kinds.of(note).is_configured(note, own)
            for note in notes
        )
        self._worker.wake()

    def _step(self, now: float) -> float:
        if self._alike.is_stale:
            self._sync()
        size = sum(map(len, self.union.offers.values()))
        scan_at = self._scanned + (_CALM + size * _SCAN_A_ROUTE) * (1 if self.union.wants_scan else 100)
        if not self.union.wants_scan:
            scan_at = max(scan_at, self._scanned + (2.0 if self.union.refusals else _ROUTINE_SCAN))
        if self._scan is None and now >= scan_at:
            self._scan = self.union.scan()
        if self._scan is not None and next(self._scan, "done") is not None:
            self._scan, self._scanned, self._ready = None, now, True
        if not self._ready:  # peers would take an empty list of offers at its word
            return now
        self._link(now)
        self._hold(now)
        if now >= self._shared_at + _SHARE_AGAIN:
            self._share(now)
        deadline = self._exchange.step(now)
        self._mature()
        return now if self._scan else min(deadline, scan_at, self._shared_at + _SHARE_AGAIN)

    def _peers(self) -> dict[int, Member]:
        return {n: each for n, each in self._element.members.items() if each.profile.role == CE}

    def _link(self, now: float) -> None:
        peers = self._peers()
        for peer in [n for n, run in self._linked.items() if n not in peers or peers[n].run != run]:
            del self._linked[peer]
            self._heard.discard(peer)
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
        patient = now < self._started + self._element.options.dead_interval
        for ce in self.union.offers.keys() - {self._id}:
            if (ce in self.union.absent) != (ce not in peers) and (ce in peers or not patient):
                self.union.set_absent(ce, ce not in peers)

    def _hold(self, now: float) -> None:
        union = self.union
        stale = {ce: len(union.offers[ce]) for ce in union.absent} | {self._id: len(union.orphans)}
        live = sum(map(len, union.offers.values())) - sum(stale.values())
        self._holds = {ce: hold for ce, hold in self._holds.items() if stale.get(ce)}
        for ce, count in stale.items():
            if count and ce not in self._holds:
                self._holds[ce] = Hold(self._policy.hold)
                self._holds[ce].start(now, live)
                whose = "this CE's BGP process" if ce == self._id else f"the CE with id {ce}"
                self._element.journal.note(
                    "hold", f"holding the routes of {whose}, until others replace them"
                )
            if count and self._holds[ce].settled(now, live, count):
                self._release(ce)

    def _release(self, ce: int) -> None:
        del self._holds[ce]
        self.union.sweep(ce)
        self._element.journal.note("release", f"the hold has ended: removing the stale routes of id {ce}")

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
        share = replace(share, company=self._fes.absences.company) if leads else share
        self.send(list(self._linked), Type.SHARE, payload.compress(payload.encode(share)))

    def _take(self, peer: int, share: Share) -> None:
        if share.leads and peer == self._element.lead:
            self._fes.adopt(share.fes)
            self._fes.absences.update(share.company or None)
        if self._alike.hear(peer, share):
            self._sync()
        self._heard.add(peer)

    def _save(self) -> None:
        self._stored_fresh = self._element.association.profile.is_new
        lineages = {str(ce): each.lineage for ce, each in self.union.offers.items() if ce != self._id}
        stored = self._alike.store(Stored(self._lineage, self._stored_fresh, lineages))
        self._element.disk.save(FILE, stored)
