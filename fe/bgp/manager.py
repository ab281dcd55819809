"""Keeps the shares with the processes that live. A move gives before it takes, and takes only much later."""

import asyncio
import logging
import time

from fe.bgp import link
from fe.bgp.peer import Peer
from fe.bgp.pool import Pool
from fe.bgp.shares import Shares
from forz.linux.namespace import Namespace
from forz.protocol.declared import Bgp

_TICK = 0.05
_GATHER, _YOUNG = 5.0, 10.0
_SETTLE, _SETTLE_A_ROUTE = 3.0, 5e-5
"""What a process is given to install and announce the routes that it has been sent."""


class Manager:
    """Owns the sessions with the peers, and decides which process has which share of their routes."""

    def __init__(self, config: Bgp, outside: Namespace) -> None:
        self.config, self.outside = config, outside
        self.shares = Shares(config.method, to_all=config.send_to_all)
        self.pool = Pool(self.shares)
        self.peers = {each.address: Peer(each, config, outside, self.pool) for each in config.peers}
        self._first_ready = 0.0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for local in {each.local_address for each in self.config.peers}:
                tasks.create_task(self._listen(local))
            while True:
                now = time.monotonic()
                for peer in self.peers.values():
                    peer.tick(now)
                self._share_out(now)
                await asyncio.sleep(_TICK)

    async def _listen(self, local: str) -> None:
        loop = asyncio.get_running_loop()
        remotes = {each.address: each.password for each in self.config.peers if each.local_address == local}
        with link.open_socket(self.outside, local, link.PORT, remotes) as listener:
            listener.listen()
            while True:
                sock, (address, *_) = await loop.sock_accept(listener)
                if address in remotes:
                    await loop.connect_accepted_socket(self.peers[address].accept, sock)
                else:
                    sock.close()

    def _ready(self, now: float) -> list[int]:
        """Those with a session for every peer. A peer that has only just come up is not counted."""
        up = [peer for peer in self.peers.values() if peer.link]

        def lacks(process: int) -> int:
            excused = process in self.shares.alive
            return sum(
                process not in peer.inner
                and not (excused and now < peer.since + _YOUNG and process not in peer.had_inner)
                for peer in up
            )

        lacking = {process: lacks(process) for process in self.pool.processes}
        least = min(lacking.values(), default=0)
        return [process for process, count in sorted(lacking.items()) if count == least < len(up)]

    def _share_out(self, now: float) -> None:
        ready = self._ready(now)
        if not self.shares.alive:  # at the start, wait a little for all, to spare them a move
            self._first_ready = self._first_ready if ready else now
            if len(ready) < len(self.pool.processes) and now < self._first_ready + _GATHER:
                return
        if ready != self.shares.alive:
            names = ", ".join(self.pool.processes[each].name for each in ready)
            logging.getLogger("forz").info("BGP's routes are now shared among: %s", names or "nobody")
            gains = self.shares.assign(ready)
            self.pool.unsettle(sum(len(peer.inbound) for peer in self.peers.values()))
            for process, buckets in gains.items():
                self.pool.processes[process].refusal = ""
                for peer in self.peers.values():
                    peer.give(process, buckets)
        if any(peer.busy for peer in self.peers.values()):
            self.pool.busy_at = now
        calm = _SETTLE + _SETTLE_A_ROUTE * self.pool.moved / max(len(ready), 1)
        if ready and not self.pool.settled and now > self.pool.busy_at + calm:
            self.pool.settled, self.pool.moved = True, 0
            losses = self.shares.settle()
            for peer in self.peers.values():
                peer.outbound.release()
                for process, buckets in losses.items():
                    peer.take_back(process, buckets)
