"""Gives each FE its BFD sessions. A multihop one follows its route, and stays up as it moves."""

from collections.abc import Iterable
from dataclasses import replace

from ce.services.base import Reach
from ce.services.bfd.ports import PortFinder
from forz.protocol.declared import MULTIHOP, OAM, BfdSession
from forz.protocol.messages import FE
from forz.protocol.services import BfdNews


class Multihop:
    def __init__(self, finder: PortFinder, reach: Reach) -> None:
        self._finder, self._reach = finder, reach
        self._last: dict[str, BfdNews] = {}

    def hear(self, sessions: Iterable[BfdNews]) -> None:
        self._last |= {each.key: each for each in sessions if each.kind == MULTIHOP}

    def share(self, sessions: Iterable[BfdSession], fe: int) -> list[BfdSession]:
        """An FE's own, and the others' multihop ones. An FE of 0.1.0 would run those too."""
        found, is_modern = [], None
        for session in sessions:
            owner = self._finder.owner_of(session.port)
            if session.kind == MULTIHOP and is_modern is None:
                is_modern = not any(e.role == FE and e.lacks([OAM]) for e in self._reach.profiles().values())
            if session.kind == MULTIHOP and is_modern:
                found.append(self._on(session, owner) if owner == fe else replace(session, fe=owner, key=""))
            elif owner == fe:
                found.append(session)
        return found

    def _on(self, session: BfdSession, fe: int) -> BfdSession:
        """Another FE cannot know the next number of an authenticated one, so that starts anew."""
        last = self._last.get(session.name)
        if last is None or session.authentication:
            return replace(session, fe=fe)
        peer, is_moving = last.remote, last.state == "up" and last.fe != self._reach.name(fe)
        intervals = round(1000 * peer.transmit_ms), round(1000 * peer.receive_ms)
        resumed = (peer.multiplier, peer.discriminator, *intervals) if is_moving else None
        return replace(
            session, fe=fe, discriminator=session.discriminator or last.discriminator, resumed=resumed
        )
