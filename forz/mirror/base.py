"""What a kind of mirrored object provides. tests/mirror/test_contract.py holds each kind to it.

A kind must give `canonical`, `key`, `line` and `examples`. The rest has defaults, which suit an object
that a NEW request replaces in place, that a DEL request with the same body removes, and that has no link.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from forz.mirror.effect import Effect
from forz.netlink import codec
from forz.netlink.codec import BODY, INET, INET6
from forz.netlink.describe import Names

Key = tuple[object, ...]
CHANGED = Effect.OBJECTS | Effect.ORDERED


@dataclass
class Memory:
    """What the CE's capture keeps between notifications."""

    own_ports: Collection[int]
    """The Netlink ports of the kernel and of Forz itself."""
    known: set[Key] = field(default_factory=set)
    """The objects that exist, since a notification does not say whether one is new."""
    sent: dict[Key, bytes] = field(default_factory=dict)
    """The last request for an object, for kinds that leave out repetitions."""
    echo: bytes = b""
    """The sequence number and port of a request whose later notifications are no changes."""


class Notice(NamedTuple):
    """What a notification comes to: a request for the FEs, if any, and its `Effect` bits."""

    request: bytes = b""
    effects: int = 0


class Setting(NamedTuple):
    """One thing that all the CEs have alike. CEs store and exchange its name, so that must never change."""

    name: str
    request: bytes
    is_default: bool = False


class Kind(ABC):
    name: str
    new: int
    """The type of its NEW messages. DEL is the next number, and GET the one after."""
    header: int
    """The size of the fixed header, which starts with the family."""
    families: tuple[int, ...] = (INET, INET6)
    groups: tuple[int, ...] = ()
    """Its notifications. With none, the CE polls it."""
    effect: int = Effect.SILENT
    """What a change may do to routes, beyond what the kernel announces."""
    core = False
    """Whether every release knows it. Other kinds are extensions, and travel where a release skips them."""
    watched = True
    """Whether an FE compares its tables as soon as something else changes one there."""
    shared = True
    """Whether a change on one CE is made on all."""
    needs = ""
    """A folder of sysctls without which a kernel has none, and must not be asked."""
    examples: tuple[str, ...] = ()
    """Commands that each make or change one, for the tests. `{port}` has 10.0.1.1/24 and fd00:1::1/64."""

    # Its form

    @abstractmethod
    def canonical(self, message: bytes) -> bytes | None:
        """The request that creates what a kernel's message is about, or None if that is not mirrored."""

    @abstractmethod
    def key(self, request: bytes) -> Key:
        """What a request or its removal is about. It starts with `new`."""

    @abstractmethod
    def line(self, request: bytes, names: Names) -> str:
        """For people, in the manner of `ip`."""

    def removal(self, request: bytes) -> bytes:
        return codec.message(self.new + 1, 0, request[BODY:])

    def comparable(self, request: bytes) -> bytes:
        """Less whatever only some kernels say of the same object."""
        return request

    def attributes(self, message: bytes) -> codec.Attributes:
        return codec.attributes(message, BODY + self.header)

    def link_of(self, request: bytes) -> int:
        """The index of the link that it lives and dies with, or 0."""
        return 0

    # Reading a kernel

    def dumps(self) -> list[bytes]:
        """The body of each GET request that it takes to list them all."""
        return [bytes([family]).ljust(self.header, b"\0") for family in self.families]

    def hears(self) -> list[tuple[int, int]]:
        """The NEW type and the family of each sort of notification that is about it."""
        return [(self.new, family) for family in self.families]

    def read(self, dump: Callable[[int, bytes], list[bytes]], bodies: list[bytes]) -> list[bytes]:
        """The objects that these dumps show."""
        heard = self.hears()
        dumped = (each for body in bodies for each in dump(heard[0][0] + 2, body))
        ours = (e for e in dumped if (codec.class_of(e), e[BODY]) in heard and not self.is_gone(e))
        return list(filter(None, map(self.canonical, ours)))

    def polled(self) -> list[bytes]:
        """Those of `dumps` whose objects change with no notification."""
        return [] if self.groups else self.dumps()

    def dumps_at(self, link: int) -> list[bytes]:
        """Like `dumps`, but they may leave out the objects of other links."""
        return self.dumps()

    def is_gone(self, message: bytes) -> bool:
        return codec.kind_of(message) != self.new

    def notice(self, note: bytes, memory: Memory) -> Notice:
        request = self.canonical(note)
        if request is None:
            return Notice()
        key = self.key(request)
        if self.is_gone(note):
            memory.known.discard(key)
            return Notice(self.removal(request), CHANGED | self.effect)
        effect = self.effect_of_setting(exists=key in memory.known)
        memory.known.add(key)
        return Notice(request, CHANGED | effect)

    # Its effect on routes

    def effect_of_setting(self, *, exists: bool) -> int:
        """Less than `effect`, if creating one or changing one is harmless."""
        return self.effect

    def moves_routes(self, message: bytes) -> bool:
        """Whether this change can add or remove routes with no notification."""
        return bool(self.effect & Effect.SILENT)

    def spot(self, message: bytes) -> int:
        """The link at which the silent effects of this change end, or 0 if they may be anywhere."""
        return 0

    def only_adds_routes(self, request: bytes) -> bool:
        return False

    # Mending an FE

    def stage(self) -> str:
        """The kind among whose objects its own are created, in the order of `depth`."""
        return self.name

    def depth(self, request: bytes) -> int:
        """Among objects of this kind, a deeper one refers to the others, and is created after them."""
        return 0

    def change(self, old: list[bytes], new: list[bytes]) -> list[bytes]:
        """The requests that turn the objects with one key into others. `old` may be empty."""
        return new[-1:]

    def changes_last(self, old: bytes, new: bytes) -> bool:
        """Whether this change takes other objects with it, so that those must be mended first."""
        return False

    def is_in_use(self, requests: list[bytes]) -> bool:
        """Whether, with these on the CE, an FE that lacks this kind would forward differently."""
        return bool(requests)

    # Several CEs

    def settings(self, request: bytes) -> list[Setting]:
        return [Setting(digest(repr(self.key(request)).encode()), request)]

    def is_configured(self, note: bytes, own_ports: Collection[int]) -> bool:
        """Whether a notification may tell of a change to its `settings`."""
        return self.shared

    def is_setting(self, request: bytes) -> bool:
        """Whether another CE may ask for this here."""
        return self.shared

    def needs_link_up(self, request: bytes) -> bool:
        return False


class Wrapped(Kind):
    """A kind whose kernel messages share a type with a core kind, or cannot be given to a kernel whole.

    Its requests have a type of Forz's own, and the backend turns them into the kernel's. An FE that cannot
    only holds them, and the CE's treatment sends their traffic by the CE.
    """

    source: int
    """The kernel's NEW type."""
    shared = False

    def hears(self) -> list[tuple[int, int]]:
        return [(self.source, family) for family in self.families]

    def is_gone(self, message: bytes) -> bool:
        return bool(codec.kind_of(message) & 3)

    def dumps_at(self, link: int) -> list[bytes]:
        return []

    def is_in_use(self, requests: list[bytes]) -> bool:
        return False

    def wrapped(self, request: bytes) -> bytes:
        return codec.message(self.new, codec.flags_of(request), request[BODY:])

    def unwrapped(self, request: bytes) -> bytes:
        return codec.message(self.source + self.is_gone(request), codec.flags_of(request), request[BODY:])


def digest(identity: bytes) -> str:
    return hashlib.sha256(identity).hexdigest()[:24]
