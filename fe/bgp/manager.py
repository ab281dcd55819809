"""Keeps the shares with the processes that live. A move gives before it takes, and takes only much later."""

import asyncio
import logging
import time

import msgspec

from fe.bgp.doors import Doors
from fe.bgp.flow import Flow
from fe.bgp.link import Link
from fe.bgp.peer import Peer, Prepare
from fe.bgp.pool import Pool
from fe.bgp.shares import Shares
from forz.linux.namespace import Namespace
from forz.protocol.declared import Bgp, BgpPeer
from forz.protocol.messages import Filter
from forz.protocol.neighbors import Report, Settings, Verdict

_TICK = 0.05
_GATHER, _YOUNG, _FOR_A_REPORT = 5.0, 10.0, 2.0
_SETTLE, _SETTLE_A_ROUTE = 3.0, 5e-5
"""What a process is given to install and announce the routes that it has been sent."""


class Manager:
    """Owns the sessions with the peers, and decides which process has which share of their routes."""

    def __init__(self, config: Bgp, outside: Namespace, prepare: Prepare) -> None:
        self.shares = Shares(config.method, to_all=config.send_to_all)
        self.pool = Pool(self.shares)
        self.peers: dict[str, Peer] = {}
        self.undivided: list[str] = []
        """Why the first process has the whole table, if it has."""
        self._config, self._outside, self._prepare = config, outside, prepare
        self._doors = Doors(outside, self._accept)
        self._addresses: set[str] = set()
        self._other_links: set[str] = set()
        self._followed: set[int] = set()
        self._is_modern, self._first_ready, self._sole = False, 0.0, 0
        self._started = time.monotonic()
        self._follow()

    def configure(self, config: Bgp) -> None:
        if config != self._config:
            self._config = config
            self._follow()

    def hear(self, report: Report) -> Verdict:
        self.pool.hear(report)
        self._is_modern = report.is_modern
        self._follow()
        return Verdict(self.pool.is_out(report.process), report.process in self.pool.yielding)

    def filters(self) -> list[Filter]:
        """None until a report has told which kind the router can take. A CE of 0.1.0 sends no reports."""
        is_early = not self.pool.heard_from() and time.monotonic() < self._started + _FOR_A_REPORT
        return [] if is_early else self._config.filters(is_modern=self._is_modern)

    def flows(self) -> list[Flow]:
        return [peer.flow for peer in self.peers.values() if peer.flow]

    def serves(self, peer: str, local: str, port: str) -> bool:
        return peer in self.peers and local in self._addresses and port not in self._other_links

    def admits(self, peer: str, local: str, ttl: int) -> bool:
        settings = self.peers[peer].settings
        if ttl < settings.least_ttl:
            return False
        try:
            self._prepare(self._outside, local)
            self._doors.admit(peer, local, settings.password)
        except OSError as error:
            self.peers[peer].last_error = f"cannot listen on {local}: {error.strerror}"
            return False
        return True

    def first(self) -> str:
        process = self.pool.processes.get(self.pool.first)
        return process.name if process and self.pool.first in self._followed else ""

    async def run(self) -> None:
        while True:
            now = time.monotonic()
            for peer in list(self.peers.values()):
                peer.tick(now)
            self._share_out(now)
            await asyncio.sleep(_TICK * (1 + len(self.peers) / 100))

    def _accept(self, peer: str, local: str) -> Link | None:
        return self.peers[peer].accept(local) if peer in self.peers else None

    def _follow(self) -> None:
        """Bring the peers up to date with the reports and the router file. No session is touched."""
        config, reports = self._config, list(self.pool.reports().values())
        self._followed = self.pool.heard_from() & self.pool.processes.keys()
        declared = {
            each.address: each for each in (config.peers if self._is_modern else config.filtered_peers())
        }
        learnt = {
            address: each.settings for heard in reversed(reports) for address, each in heard.neighbors.items()
        }
        beyond = [] if self._is_modern else sorted(learnt.keys() - declared.keys())
        self.undivided = self.pool.undivided() + [
            f"neighbor {each}, which the router file lacks" for each in beyond
        ]
        direct = {each for heard in reports for each in heard.report.direct} if self._is_modern else set()
        wanted = {
            address: _merged(learnt.get(address), declared.get(address))
            for address in (learnt | declared).keys() - set(beyond) - direct
        }
        for address, settings in sorted(wanted.items()):
            if address not in self.peers:
                self.peers[address] = Peer(settings, config, self._outside, self.pool, self._prepare)
            peer = self.peers[address]
            peer.settings, peer.bgp, peer.declared = settings, config, declared.get(address)
        self.peers = {address: e for address, e in self.peers.items() if address in wanted or not e.is_idle}
        if reports:
            self._addresses = {each for heard in reports for each in heard.report.addresses}
            self._other_links = {each for heard in reports for each in heard.report.other_links}
        self._addresses |= {each.local_address for each in config.peers}

    def _ready(self, now: float) -> list[int]:
        """Those with a session for every peer. A peer that has only just come up is not counted."""
        up = [(peer, peer.flow) for peer in self.peers.values() if peer.flow]

        def lacks(process: int) -> int:
            excused = process in self.shares.alive
            return sum(
                process not in flow.inner
                and not (excused and now < peer.since + _YOUNG and process not in peer.had_inner)
                for peer, flow in up
            )

        lacking = {process: lacks(process) for process in self.pool.processes}
        least = min(lacking.values(), default=0)
        return [process for process, count in sorted(lacking.items()) if count == least < len(up)]

    def _share_out(self, now: float) -> None:
        pool, ready, flows = self.pool, self._ready(now), self.flows()
        if not self.shares.alive:  # at the start, wait a little for all, to spare them a move
            self._first_ready = self._first_ready if ready else now
            if len(ready) < len(pool.processes) and now < self._first_ready + _GATHER:
                return
        sole = (pool.first if pool.first in ready else min(ready, default=0)) if self.undivided else 0
        if (ready, sole) != (self.shares.alive, self._sole):
            names = ", ".join(pool.processes[each].name for each in ([sole] if sole else ready))
            logging.getLogger("forz").info("BGP's routes are now shared among: %s", names or "nobody")
            is_a_move = bool(self.shares.alive)
            gains, self._sole = self.shares.assign(ready, sole), sole
            still_gaining = set() if pool.settled else pool.yielding & set(ready)
            pool.set_yielding(gains.keys() | still_gaining if is_a_move else ())
            pool.unsettle(sum(len(flow.inbound) for flow in flows))
            for process, buckets in gains.items():
                pool.processes[process].refusal = ""
                for flow in flows:
                    flow.give(process, buckets)
        if any(flow.busy for flow in flows) or any(map(pool.holds_back, ready)):
            pool.busy_at = now
        calm = _SETTLE + _SETTLE_A_ROUTE * pool.moved / max(len(ready), 1)
        if not ready or now <= pool.busy_at + calm:
            return
        losses = {} if pool.settled else self.shares.settle()
        for flow in [] if pool.settled else flows:
            flow.outbound.release()
            for process, buckets in losses.items():
                flow.take_back(process, buckets)
        pool.set_yielding(losses)
        pool.settled, pool.moved = True, pool.moved if losses else 0
        if losses:
            pool.busy_at = now


def _merged(learnt: Settings | None, declared: BgpPeer | None) -> Settings:
    if declared is None:
        assert learnt
        return learnt
    if learnt is None:
        return Settings(
            declared.address, declared.local_address, declared.remote_as, declared.password, declared.passive
        )
    return msgspec.structs.replace(
        learnt, local=declared.local_address, passive=learnt.passive or declared.passive
    )
