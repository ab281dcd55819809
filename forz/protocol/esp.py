"""Which ESP associations and policies an element needs for the encrypted fabric. Does no I/O.

Each direction between two elements has an association for each of the NE's keys. Its SPI and its key come
from that key, the two ids, and a random salt of each end, so nothing secret is exchanged.

What must stay true:
- An element sends with an association only once the other end has said that it `takes` it. Until then it
  goes on with the old one, or its frames are blocked.
- An old association is kept for receiving until the other end has said that it `sends` with a new one.
- No association is installed twice, since its sequence numbers would start again. The salt changes instead.
"""

import struct
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from forz.protocol.keys import Keyring, derive
from forz.protocol.messages import SALT_BYTES, Address, Esp

OVERHEAD = 37
"""The header, the IV, the trailer with its padding, and the tag."""
BLOCKED = 0
_KEY_BYTES = 36
"""AES-256, and the 4 bytes of RFC 4106's nonce."""
_LEAST_SPI = 256


@dataclass(frozen=True)
class Association:
    source: str
    destination: str
    spi: int
    peer: int
    """The id of the element at the other end."""
    key: bytes = field(default=b"", compare=False, repr=False)


class Way(NamedTuple):
    """The frames that a policy is for."""

    source: str
    destination: str
    port: int


class Peer(NamedTuple):
    fabric: Address
    says: Esp | None


@dataclass
class State:
    associations: set[Association] = field(default_factory=set)
    policies: dict[Way, int] = field(default_factory=dict)
    """The SPI that each sends with, or BLOCKED."""


class Keying:
    def __init__(self, ne: int, element: int, address: str, random: Callable[[int], bytes]) -> None:
        self._ne, self._id, self._address, self._random = ne, element, address, random
        self._salt = random(SALT_BYTES)
        self._used: set[Association] = set()

    def installed(self, association: Association) -> None:
        self._used.add(association)

    def plan(
        self, keys: Keyring, peers: Mapping[int, Peer], absent: Collection[Address], held: State
    ) -> tuple[State, Esp]:
        """What the kernel should have, and what to say once it does.

        The `absent` are not members, but may be forwarding still. What they use is left as it is.
        """
        wanted, says = self._plan(keys, peers, absent, held)
        if (wanted.associations - held.associations) & self._used:
            self._salt, self._used = self._random(SALT_BYTES), set()
            return self._plan(keys, peers, absent, held)
        return wanted, says

    def _plan(
        self, keys: Keyring, peers: Mapping[int, Peer], absent: Collection[Address], held: State
    ) -> tuple[State, Esp]:
        own, spis = self._address, {each.spi for each in held.associations}
        ends = {*absent, *(each.fabric for each in peers.values())}
        hosts = {host for host, _ in ends}
        policies = {Way(own, *end): BLOCKED for end in ends} | {
            way: spi if way.destination in hosts and spi in spis else BLOCKED
            for way, spi in held.policies.items()
            if way.source == own
        }
        wanted, says, settled = State(set(), policies), Esp(self._salt), set()
        for n, ((host, port), theirs) in sorted(peers.items()):
            if theirs is None:
                settled.add(n)
                continue
            for key in keys.by_id.values():
                inward = Association(host, own, *self._derive(key, n, theirs.salt, outward=False))
                wanted.associations.add(inward)
                says.takes.append(inward.spi)
                settled |= {n} if inward.spi in theirs.sends else set()
            choices = (self._derive(key, n, theirs.salt, outward=True) for key in keys.by_id.values())
            if chosen := next((each for each in choices if each[0] in theirs.takes), None):
                wanted.associations.add(Association(own, host, *chosen))
                policies[Way(own, host, port)] = chosen[0]
                says.sends.append(chosen[0])
        in_use = set(policies.values())
        wanted.associations |= {
            each
            for each in held.associations
            if each.spi in in_use or (each.source in hosts and each.peer not in settled)
        }
        return wanted, says

    def _derive(self, key: bytes, peer: int, salt: bytes, *, outward: bool) -> tuple[int, int, bytes]:
        ends = (self._id, self._salt, peer, salt) if outward else (peer, salt, self._id, self._salt)
        found = derive(key, b"forz fabric" + struct.pack("!HH16sH16s", self._ne, *ends), 4 + _KEY_BYTES)
        return int.from_bytes(found[:4]) | _LEAST_SPI, peer, found[4:]
