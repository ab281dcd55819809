"""Finds out which members this element hears, by each way between them. Does no I/O.

An element asks a few members at a time, in turn, so its cost does not grow with the router. The member
answers on the control network, as DATA, and on the fabric, the last two at full size. One whose answers are
missing is asked more often, and for small answers too, which tell a dead link from a small MTU.

A way has a fault once it has been silent for a dead interval and through several questions. For the data
network only the questions count that are known to have arrived, so a stall or a lossy control network is no
fault.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from forz.protocol.association import Member
from forz.protocol.messages import CE, FE, Fault, Health, Profile

FEATURE = "checks"
CONTROL, DATA, FABRIC = "control", "data", "fabric"
IN_TURN, MAX_SUSPECTS, MAX_FAULTS = 4, 16, 16
_TRIES, _HURRY = 6, 4


@dataclass
class _Silence:
    since: float
    tries: int = 0
    small_heard: float = -math.inf
    is_fault: bool = False


@dataclass
class _Peer:
    run: int
    asked: float = -math.inf
    heard_data: float = -math.inf
    silences: dict[str, _Silence] = field(default_factory=dict)


class Reach:
    def __init__(self, role: str, dead: float, has_fabric: Callable[[Profile], bool]) -> None:
        """`has_fabric` says whether a member's frames would come by the fabric."""
        self.period = min(dead / 3, 1.0)
        self.expected: Collection[int] = ()
        """The elements that should be members."""
        self._dead, self._has_fabric, self._main_way = dead, has_fabric, FABRIC if role == FE else DATA
        self._peers: dict[int, _Peer] = {}
        self._absent: dict[int, float] = {}
        self._heard = dict.fromkeys((CE, FE), -math.inf)
        self._next_round = -math.inf

    def heard(self, member: Member, way: str, now: float, *, large: bool = True) -> None:
        peer = self._peers.get(member.id)
        if peer is None or peer.run != member.run:
            return
        if way == self._main_way:
            self._heard[member.profile.role] = now
        if way == CONTROL:
            for silence in peer.silences.values():
                silence.tries += 1
        else:
            peer.heard_data = now
        if large:
            peer.silences.pop(way, None)
        elif way in peer.silences:
            peer.silences[way].small_heard = now

    def questions(self, members: Mapping[int, Member], now: float) -> list[tuple[Member, bool, bool]]:
        """Whom to ask now, and whether for small answers, and for the fabric's."""
        able = {n: m for n, m in members.items() if not m.paused and FEATURE in (m.profile.features or ())}
        self._peers = {
            n: peer if (peer := self._peers.get(n)) and peer.run == each.run else _Peer(each.run)
            for n, each in able.items()
        }
        self._absent = {n: self._absent.get(n, now) for n in self.expected if n not in members}
        is_round = now >= self._next_round
        self._next_round = now + self.period if is_round else self._next_round
        waiting = sorted(self._peers, key=lambda n: self._peers[n].asked)
        suspects = [n for n in waiting if self._peers[n].silences and (is_round or self._is_undecided(n))]
        in_turn = [n for n in waiting if not self._peers[n].silences] if is_round else []
        return [self._ask(able[n], now) for n in (*suspects[:MAX_SUSPECTS], *in_turn[:IN_TURN])]

    def next_deadline(self, now: float) -> float:
        """Whoever has just been asked in turn gets until the next round."""
        is_urgent = any(
            not silence.is_fault and silence.since < now
            for peer in self._peers.values()
            for silence in peer.silences.values()
        )
        return min(self._next_round, now + self.period / _HURRY) if is_urgent else self._next_round

    def judge(self, members: Mapping[int, Member], now: float) -> Health:
        """Call it before `questions`."""
        faults = [Fault(n, CONTROL) for n, since in self._absent.items() if now - since > self._dead]
        unheard = set()
        for n, peer in self._peers.items():
            member = members.get(n)
            if member is None or member.run != peer.run or member.paused:
                continue
            for way, silence in peer.silences.items():
                if fault := self._fault(member, peer, way, silence):
                    faults.append(fault)
                    unheard |= {member.profile.role} if way == self._main_way else set()
        deaf_to = sorted(role for role in unheard if now - self._heard[role] > self._dead)
        return Health(sorted(faults, key=lambda each: (each.peer, each.way))[:MAX_FAULTS], deaf_to)

    def _fault(self, member: Member, peer: _Peer, way: str, silence: _Silence) -> Fault | None:
        patience = max(self._dead, member.profile.dead)
        last_hello = member.deadline - member.profile.dead
        alive_until = min(last_hello, peer.asked) if way == CONTROL else peer.asked
        silence.is_fault |= silence.tries >= _TRIES and alive_until - silence.since >= patience
        if not silence.is_fault:
            return None
        if way == CONTROL:  # if its other answers come, it has heard the question
            return Fault(member.id, way, outward=peer.heard_data < peer.asked - patience / 2)
        return Fault(member.id, way, only_large=silence.small_heard > peer.asked - patience / 2)

    def _is_undecided(self, peer: int) -> bool:
        silences = self._peers[peer].silences
        if CONTROL in silences and silences[CONTROL].is_fault:
            return False
        return not all(each.is_fault for each in silences.values())

    def _ask(self, member: Member, now: float) -> tuple[Member, bool, bool]:
        peer, fabric = self._peers[member.id], self._has_fabric(member.profile)
        is_suspect, peer.asked = bool(peer.silences), now
        ways = (CONTROL, DATA, FABRIC) if fabric else (CONTROL, DATA)
        peer.silences = {way: peer.silences.get(way) or _Silence(now) for way in ways}
        peer.silences[CONTROL].tries += 1
        return member, is_suspect, fabric


def is_cut_off(element: int, profiles: Mapping[int, Profile]) -> bool:
    """Whether the router does better without it. It never does if the others are no better off."""
    own = profiles[element]
    able = {n: each for n, each in profiles.items() if not each.lacks([FEATURE])}
    fes = [n for n, each in able.items() if each.role == FE and n != element]
    ces = [n for n, each in able.items() if each.role == CE and n != element]

    def deaf_to(n: int) -> list[str]:
        return (able[n].health or Health()).deaf_to

    def misses(hearer: int, speaker: int, way: str) -> bool:
        return Fault(speaker, way) in (able[hearer].health or Health()).faults

    def has_no_data_link(ce: int) -> bool:
        return FE in deaf_to(ce) or all(misses(fe, ce, DATA) for fe in fes)

    def is_mute(fe: int) -> bool:
        others = [n for n in (element, *fes) if n != fe]
        is_missed = any(misses(ce, fe, DATA) and FE not in deaf_to(ce) for ce in ces)
        return is_missed and all(misses(each, fe, FABRIC) for each in others)

    if not fes:
        return False
    if own.role == CE:
        is_fit = (not able[ce].fresh and not has_no_data_link(ce) for ce in ces)
        return not own.is_new and has_no_data_link(element) and any(is_fit)
    is_better = (len(deaf_to(fe)) < len(deaf_to(element)) or FE not in deaf_to(fe) for fe in fes)
    witnesses = (better and not is_mute(fe) for fe, better in zip(fes, is_better, strict=True))
    return is_mute(element) or (FE in deaf_to(element) and any(witnesses))


def ends(element: int, fault: Fault) -> tuple[int, int]:
    """The sender and the receiver of what is lost, for a fault that `element` has found."""
    return (element, fault.peer) if fault.outward else (fault.peer, element)


def sentence(sender: str, receiver: str, fault: Fault) -> str:
    where = {CONTROL: "the control network", DATA: "the data network", FABRIC: "the fabric"}.get(
        fault.way, ""
    )
    lost = f"packets from {sender} to {receiver} are lost on {where}"
    if fault.only_large:
        also = ", and that IP fragments pass" * (fault.way == DATA)
        return f"full-sized {lost}. Check the switch's MTU{also}"
    return f"{lost}. Check the links and the host firewalls"
