"""Who belongs to the NE, judged by their HELLOs. Does no I/O.

A valid tag shows that a key holder once made a message, not when. So a run of an element becomes a
member only by echoing a fresh challenge, and only what it sent after that echo is taken, once.

Multicast is only a saving. A member that says that ours does not reach it gets a copy of each message for
the group, and is told of the other members, whom it may have no way to hear of.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import UNSET

from forz import naming
from forz.errors import Cause, Rejected, Untimely, malformed
from forz.protocol import greetings, payload
from forz.protocol.envelope import ALL, ALL_CES, ALL_FES, CIPHER, Envelope, Message, Type
from forz.protocol.messages import CE, REQUIRED, Address, Bye, Hello, Profile
from forz.protocol.replay import ReplayWindow

MAX_CHALLENGES = 4096
NONCE_BYTES = 16
_ASK_GAP = 0.1
_CHALLENGE_LIFE = 2.0
_HURRY_GAP = 0.01
_SAME_AGE = 0.05
_BYE_COPIES = 3
_SMALL_HELLO = 1024
_MAX_HELLO = 65_400


@dataclass
class Member:
    id: int
    run: int
    profile: Profile
    floor: int
    joined: float
    deadline: float
    next_probe: float = math.inf
    paused: bool = False
    described: int = 0
    windows: dict[tuple[int, bool], ReplayWindow] = field(default_factory=dict)
    deaf: bool = False
    """It has said that our multicast does not reach it."""
    multicast_until: float = -math.inf
    """Until then, we count as hearing its multicast."""
    copies_until: float = -math.inf
    """Until then, it may take us for deaf, and send us the same message by two ways."""


@dataclass(frozen=True)
class Joined:
    """Also follows a restart, with no `Lost` before it."""

    member: Member


@dataclass(frozen=True)
class Left:
    """Said BYE. With a grace time it goes on forwarding, and is `Lost` unless it is back in time."""

    member: Member
    grace: float


@dataclass(frozen=True)
class Lost:
    member: Member


@dataclass(frozen=True)
class Duplicate:
    """Two live elements share an id or a name. If `fatal`, this one is the newer and must go."""

    text: str
    fatal: bool


@dataclass(frozen=True)
class Unanswered:
    """A HELLO whose run never echoed its challenge: a replay, or an element that cannot hear us."""

    profile: Profile


@dataclass(frozen=True)
class Updated:
    """Its profile has changed."""

    member: Member


@dataclass(frozen=True)
class Refused:
    """It cannot encrypt, and this element requires that."""

    profile: Profile


Event = Joined | Left | Lost | Updated | Duplicate | Unanswered | Refused


@dataclass
class _Challenge:
    profile: Profile
    nonce: bytes
    expires: float
    asked: float = -math.inf
    answered: float = -math.inf
    by_group: bool = False
    was_told_deaf: bool = False


class Association:
    def __init__(
        self,
        envelope: Envelope,
        profile: Profile,
        interval: float,
        now: float,
        random: Callable[[int], bytes],
    ) -> None:
        self.envelope, self.profile = envelope, profile
        self.members: dict[int, Member] = {}
        self._interval, self._random = interval, random
        self._greetings = greetings.Greetings()
        self._rounds = 0
        self._started = self._next_hello = self._next_expiry = now
        self._challenges: dict[tuple[int, int], _Challenge] = {}
        self._departed: dict[int, float] = {}
        self._outbox: list[tuple[Address | None, bytes]] = []
        self._ours = (envelope.element, ALL, ALL_CES if profile.role == CE else ALL_FES)

    def datagrams(self) -> list[tuple[Address | None, bytes]]:
        """What to send now, and where. None is the multicast group."""
        outbox, self._outbox = self._outbox, []
        return outbox

    def ways_to(self, group: int) -> list[Address | None]:
        """Where a message for a group must go. Safe from any thread."""
        return [
            None,
            *(
                each.profile.control.address
                for each in list(self.members.values())
                if each.deaf and group in (ALL, ALL_CES if each.profile.role == CE else ALL_FES)
            ),
        ]

    def set_peers(self, addresses: list[Address], now: float) -> None:
        """Those that the operator has given."""
        if addresses != self._greetings.given:
            self._greetings.given = addresses
            self.hurry(now)

    def next_deadline(self) -> float:
        return min(self._next_hello, self._next_expiry)

    def concerns_us(self, message: Message) -> bool:
        """False for our own multicast, and for that to the other group."""
        return message.run != self.envelope.run and message.destination in self._ours

    def admit(self, message: Message, now: float) -> Member:
        """The member that sent this, if it is new. Each lane may be served by a thread of its own."""
        member = self.members.get(message.source)
        if member is None or member.run != message.run:
            if (message.source, message.run) in self._challenges or message.run in self._departed:
                raise Untimely
            raise Rejected(
                Cause.UNASSOCIATED,
                f"that run of id {message.source} is not a member: this is a replay, or one of us was away",
            )
        lane = (message.type >> 4, message.destination >= ALL_FES)
        window = member.windows.get(lane) or member.windows.setdefault(lane, ReplayWindow(member.floor))
        if window.take(message.counter):
            return member
        if message.counter < member.floor and now - member.joined < self._interval:
            raise Untimely
        may_come_twice = lane == (0, True) and now < member.copies_until
        if may_come_twice and (message.counter == member.described or now < member.multicast_until):
            raise Untimely
        raise Rejected(Cause.REPLAYED, f"a replayed message of {member.profile.name}")

    def receive(self, message: Message, now: float, *, by_group: bool = False) -> list[Event]:
        """Take a HELLO or a BYE. `by_group` says that it came by multicast."""
        if not 1 <= message.source <= naming.MAX_ID:
            raise malformed(f"{message.source} is not an element id")
        if message.type == Type.BYE:
            return self._bye(payload.decode(Bye, message.payload), self.admit(message, now), now)
        hello = _decode_hello(message.payload)
        if len(hello.ask) not in (0, NONCE_BYTES):
            raise malformed("a challenge has the wrong length")
        member = self.members.get(message.source)
        if member is None or member.run != message.run:
            return self._stranger(message, hello, now, by_group)
        if message.counter >= member.described and message.destination == ALL:
            self._note_way(member, now, by_group)
        self.admit(message, now)
        if member.paused:
            return []
        before = member.profile
        if message.counter > member.described:  # unicast and multicast can overtake each other
            member.profile, member.described = hello.profile, message.counter
        self._heard(member, now)
        self._learn(member, message, hello, now)
        if hello.ask:
            self._hello(member.id, hello.profile, now, answer=hello.ask)
        return [] if member.profile is before or member.profile == before else [Updated(member)]

    def hurry(self, now: float) -> None:
        """Bring the next HELLO forward."""
        if self._next_hello < math.inf:
            self._next_hello = min(self._next_hello, max(now, self._next_hello - self._interval + _HURRY_GAP))

    def expire(self, now: float) -> list[Event]:
        """Run the timers."""
        if now - self.next_deadline() > self._interval:  # we were the silent one: let the others answer
            for member in self.members.values():
                member.deadline = max(member.deadline, now + self._interval)
        events: list[Event] = []
        if now >= self._next_hello:
            self._next_hello = now + self._interval
            self._to_all(Type.HELLO, Hello(self.profile))
            self._greet(self._greetings.due(self._present(), now))
            if far := self._far(now):  # in turn, which mends whatever was lost or missed as they joined
                self._rounds += 1
                self._introduce(far[self._rounds % len(far)], now)
            self._departed = {
                run: left for run, left in self._departed.items() if now - left < _CHALLENGE_LIFE
            }
            for key in [key for key, each in self._challenges.items() if each.expires <= now]:
                events.append(Unanswered(self._challenges.pop(key).profile))
        self._next_expiry = math.inf
        for member in list(self.members.values()):
            if now >= member.deadline:
                self._remove(member)
                if member.deaf:
                    self._greetings.add([member.profile.control.address], now + greetings.LOST_FOR)
                events.append(Lost(member))
                continue
            if now >= member.next_probe:  # a lossy network should not look like a dead element
                member.next_probe = now + member.profile.dead / 12
                self._hello(member.id, member.profile, now, ask=self._random(NONCE_BYTES))
            self._next_expiry = min(self._next_expiry, member.deadline, member.next_probe)
        return events

    def leave(self, grace: float = 0.0) -> None:
        self._next_hello = math.inf
        for _ in range(_BYE_COPIES):
            self._to_all(Type.BYE, Bye(grace))

    def _to_all(self, kind: Type, content: Hello | Bye) -> None:
        sealed = self.envelope.seal(kind, ALL, payload.encode(content))
        self._outbox += [(address, sealed) for address in self.ways_to(ALL)]

    def _hello(
        self,
        to: int,
        profile: Profile,
        now: float,
        ask: bytes = b"",
        answer: bytes = b"",
        others: bytes = b"",
        challenge: _Challenge | None = None,
    ) -> None:
        """To a member, or with a `challenge` to a stranger."""
        deaf = not challenge.by_group if challenge else now >= self.members[to].multicast_until
        if challenge:
            challenge.was_told_deaf |= deaf
        elif deaf:
            self.members[to].copies_until = now + profile.dead
        hello = Hello(self.profile, now - self._started, ask, answer, deaf or UNSET, others or UNSET)
        if len(data := payload.encode(hello)) <= _MAX_HELLO or not others:
            self._outbox.append((profile.control.address, self.envelope.seal(Type.HELLO, to, data)))

    def _greet(self, addresses: list[Address]) -> None:
        if addresses:  # sealed apart, since they may hear the multicast too
            sealed = self.envelope.seal(Type.HELLO, ALL, payload.encode(Hello(self.profile)))
            self._outbox += [(address, sealed) for address in addresses]

    def _present(self) -> set[Address]:
        """A paused member is greeted, in case it has come back and knows nobody."""
        live = (each.profile for each in self.members.values() if not each.paused)
        return {each.control.address for each in (self.profile, *live)}

    def _far(self, now: float) -> list[Member]:
        """The members with which there is no multicast in either direction."""
        return [m for m in self.members.values() if m.deaf and now >= m.multicast_until and not m.paused]

    def _introduce(self, member: Member, now: float) -> None:
        others = sorted(self._present() - {self.profile.control.address, member.profile.control.address})
        if others:
            self._hello(member.id, member.profile, now, others=greetings.pack(others))

    def _note_way(self, member: Member, now: float, by_group: bool) -> None:
        """A HELLO for all has come."""
        if by_group:
            was_deaf, member.multicast_until = now >= member.multicast_until, now + member.profile.dead / 2
            if was_deaf:
                self._hello(member.id, member.profile, now)
            return
        member.copies_until = now + member.profile.dead
        if now < member.multicast_until:  # it has missed that we hear it
            self._hello(member.id, member.profile, now)

    def _learn(self, member: Member, message: Message, hello: Hello, now: float) -> None:
        if message.destination != ALL:
            member.deaf = hello.deaf is True
        if hello.others:
            unknown = set(greetings.unpack(hello.others)) - self._present()
            self._greet(self._greetings.add(sorted(unknown), now + greetings.TOLD_FOR))

    def _remove(self, member: Member) -> None:
        del self.members[member.id]
        self._note_ciphers()

    def _note_ciphers(self) -> None:
        unable = {n for n, each in self.members.items() if CIPHER not in (each.profile.features or ())}
        self.envelope.plain_for = frozenset(unable and unable | {ALL, ALL_CES, ALL_FES})

    def _heard(self, member: Member, now: float) -> None:
        member.deadline = now + member.profile.dead
        member.next_probe = now + member.profile.dead / 2
        self._next_expiry = min(self._next_expiry, member.next_probe)

    def _bye(self, bye: Bye, member: Member, now: float) -> list[Event]:
        if member.paused:
            return []
        self._departed[member.run] = now
        if bye.grace:
            member.paused, member.deadline, member.next_probe = True, now + bye.grace, math.inf
            self._next_expiry = min(self._next_expiry, member.deadline)
        else:
            self._remove(member)
        return [Left(member, bye.grace)]

    def _stranger(self, message: Message, hello: Hello, now: float, by_group: bool) -> list[Event]:
        key, to = (message.source, message.run), (message.source, hello.profile, now)
        challenge = self._challenges.get(key)
        refused = self.profile.encryption == REQUIRED and hello.profile.lacks([CIPHER])
        ask = b"" if refused else hello.ask  # or it would take us for its member, and send to us
        if challenge and hello.answer == challenge.nonce:
            del self._challenges[key]
            if ask:
                self._hello(*to, answer=ask, challenge=challenge)
            return [Refused(hello.profile)] if refused else self._proven(message, hello, now, challenge)
        if challenge is None:
            if len(self._challenges) >= MAX_CHALLENGES:
                raise Rejected(Cause.LIMIT, f"more than {MAX_CHALLENGES} elements are joining at once")
            challenge = _Challenge(hello.profile, self._random(NONCE_BYTES), now + _CHALLENGE_LIFE)
            self._challenges[key] = challenge
        challenge.by_group |= by_group
        if ask and now - challenge.answered >= _ASK_GAP:
            challenge.asked = challenge.answered = now
            self._hello(*to, ask=challenge.nonce, answer=ask, challenge=challenge)
        elif now - challenge.asked >= _ASK_GAP:
            challenge.asked = now
            self._hello(*to, ask=challenge.nonce, challenge=challenge)
        return []

    def _proven(self, message: Message, hello: Hello, now: float, challenge: _Challenge) -> list[Event]:
        newcomer, profile = message.source, hello.profile
        if newcomer == self.envelope.element or profile.name == self.profile.name:
            lead = hello.uptime - (now - self._started)
            we_are_newer = lead > 0 if abs(lead) > _SAME_AGE else self.envelope.run > message.run
            pair = [(self.envelope.element, self.profile), (newcomer, profile)]
            return [Duplicate(_clash(*(reversed(pair) if we_are_newer else pair)), we_are_newer)]
        for other in self.members.values():
            restarted = other.id == newcomer and (other.paused or _place(other.profile) == _place(profile))
            if not restarted and (other.id == newcomer or other.profile.name == profile.name):
                return [Duplicate(_clash((other.id, other.profile), (newcomer, profile)), False)]
        member = self.members[newcomer] = Member(newcomer, message.run, profile, message.counter, now, now)
        self._note_ciphers()
        self._heard(member, now)
        self._learn(member, message, hello, now)
        if challenge.by_group:
            member.multicast_until = now + profile.dead / 2
        if challenge.was_told_deaf:
            member.copies_until = now + profile.dead
        if self._far(now):
            self._introduce(member, now)
        return [Joined(member)]


def _decode_hello(data: bytes) -> Hello:
    """An element's routine HELLOs are all the same, and hundreds of elements may send them."""
    return _remembered_hello(data) if len(data) <= _SMALL_HELLO else payload.decode(Hello, data)


@functools.lru_cache(maxsize=MAX_CHALLENGES)
def _remembered_hello(data: bytes) -> Hello:
    return payload.decode(Hello, data)


def _place(profile: Profile) -> tuple[str, str, str]:
    return profile.name, profile.control.host, profile.netns


def _clash(first: tuple[int, Profile], second: tuple[int, Profile]) -> str:
    what = "id" if first[0] == second[0] else "name"
    holder, refused = (
        f"{each.name} (id {number}, at {each.control.host})" for number, each in (first, second)
    )
    return f"duplicate {what}: {refused} is refused, because {holder} has the same {what}. Change --{what}."
