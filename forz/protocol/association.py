"""Who belongs to the NE, judged by their HELLOs. Does no I/O.

A valid tag shows that a key holder once made a message, not when. So a run of an element becomes a
member only by echoing a fresh challenge, and only what it sent after that echo is taken, once.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from forz import naming
from forz.errors import Cause, Rejected, Untimely, malformed
from forz.protocol import payload
from forz.protocol.envelope import ALL, ALL_CES, ALL_FES, Envelope, Message, Type
from forz.protocol.messages import CE, Address, Bye, Hello, Profile
from forz.protocol.replay import ReplayWindow

MAX_CHALLENGES = 4096
NONCE_BYTES = 16
_ASK_GAP = 0.1
_CHALLENGE_LIFE = 2.0
_HURRY_GAP = 0.01
_SAME_AGE = 0.05
_BYE_COPIES = 3
_SMALL_HELLO = 1024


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


Event = Joined | Left | Lost | Updated | Duplicate | Unanswered


@dataclass
class _Challenge:
    profile: Profile
    nonce: bytes
    expires: float
    asked: float = -math.inf
    answered: float = -math.inf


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
        self._started = self._next_hello = self._next_expiry = now
        self._challenges: dict[tuple[int, int], _Challenge] = {}
        self._departed: dict[int, float] = {}
        self._outbox: list[tuple[Address | None, bytes]] = []
        self._ours = (envelope.element, ALL, ALL_CES if profile.role == CE else ALL_FES)

    def datagrams(self) -> list[tuple[Address | None, bytes]]:
        """What to send now, and where. None is the multicast group."""
        outbox, self._outbox = self._outbox, []
        return outbox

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
        raise Rejected(Cause.REPLAYED, f"a replayed message of {member.profile.name}")

    def receive(self, message: Message, now: float) -> list[Event]:
        """Take a HELLO or a BYE."""
        if not 1 <= message.source <= naming.MAX_ID:
            raise malformed(f"{message.source} is not an element id")
        if message.type == Type.BYE:
            return self._bye(payload.decode(Bye, message.payload), self.admit(message, now), now)
        hello = _decode_hello(message.payload)
        if len(hello.ask) not in (0, NONCE_BYTES):
            raise malformed("a challenge has the wrong length")
        member = self.members.get(message.source)
        if member is None or member.run != message.run:
            return self._stranger(message, hello, now)
        self.admit(message, now)
        if member.paused:
            return []
        before = member.profile
        if message.counter > member.described:  # unicast and multicast can overtake each other
            member.profile, member.described = hello.profile, message.counter
        self._heard(member, now)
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
            self._outbox.append(
                (None, self.envelope.seal(Type.HELLO, ALL, payload.encode(Hello(self.profile))))
            )
            self._departed = {
                run: left for run, left in self._departed.items() if now - left < _CHALLENGE_LIFE
            }
            for key in [key for key, each in self._challenges.items() if each.expires <= now]:
                events.append(Unanswered(self._challenges.pop(key).profile))
        self._next_expiry = math.inf
        for member in list(self.members.values()):
            if now >= member.deadline:
                del self.members[member.id]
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
            self._outbox.append((None, self.envelope.seal(Type.BYE, ALL, payload.encode(Bye(grace)))))

    def _hello(self, to: int, profile: Profile, now: float, ask: bytes = b"", answer: bytes = b"") -> None:
        hello = payload.encode(Hello(self.profile, now - self._started, ask, answer))
        self._outbox.append((profile.control.address, self.envelope.seal(Type.HELLO, to, hello)))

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
            del self.members[member.id]
        return [Left(member, bye.grace)]

    def _stranger(self, message: Message, hello: Hello, now: float) -> list[Event]:
        key = (message.source, message.run)
        challenge = self._challenges.get(key)
        if challenge and hello.answer == challenge.nonce:
            del self._challenges[key]
            if hello.ask:
                self._hello(message.source, hello.profile, now, answer=hello.ask)
            return self._proven(message, hello, now)
        if challenge is None:
            if len(self._challenges) >= MAX_CHALLENGES:
                raise Rejected(Cause.LIMIT, f"more than {MAX_CHALLENGES} elements are joining at once")
            challenge = _Challenge(hello.profile, self._random(NONCE_BYTES), now + _CHALLENGE_LIFE)
            self._challenges[key] = challenge
        if hello.ask and now - challenge.answered >= _ASK_GAP:
            challenge.asked = challenge.answered = now
            self._hello(message.source, hello.profile, now, ask=challenge.nonce, answer=hello.ask)
        elif now - challenge.asked >= _ASK_GAP:
            challenge.asked = now
            self._hello(message.source, hello.profile, now, ask=challenge.nonce)
        return []

    def _proven(self, message: Message, hello: Hello, now: float) -> list[Event]:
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
        self._heard(member, now)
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
