"""BFD in asynchronous mode (RFC 5880): the control packet, and one session's state machine.

It does no I/O and keeps no time. Its driver sends `packet()` every `interval`, less the jitter, and calls
`time_out` when nothing valid has come for `detection`.
"""

import hashlib
import hmac
import struct
from dataclasses import dataclass
from typing import NamedTuple

ADMIN_DOWN, DOWN, INIT, UP = range(4)
STATES = ("admin_down", "down", "init", "up")
NO_DIAGNOSTIC, EXPIRED, ECHO_FAILED, NEIGHBOR_DOWN, PATH_DOWN, ADMINISTRATIVE, MISCONNECTED = (
    0,
    1,
    2,
    3,
    5,
    7,
    9,
)
POLL, FINAL, INDEPENDENT, AUTHENTICATED, DEMAND, MULTIPOINT = 0x20, 0x10, 0x08, 0x04, 0x02, 0x01
SLOW = 1_000_000
"""The least interval of a session that is not up. All intervals here are in microseconds."""
KEYED_SHA1, METICULOUS_SHA1 = 4, 5
FAULTS = (
    "version", "length", "multiplier", "multipoint", "my_discriminator", "your_discriminator", "ttl",
    "checksum", "authentication", "sequence", "unknown_session", "channel",
)  # fmt: skip
_FIXED = struct.Struct("!BBBBIIIII")
_AUTHENTICATION = struct.Struct("!BBBxI20s")
_TRANSITIONS = {
    (DOWN, DOWN): INIT, (DOWN, INIT): UP,
    (INIT, INIT): UP, (INIT, UP): UP, (INIT, ADMIN_DOWN): DOWN,
    (UP, DOWN): DOWN, (UP, ADMIN_DOWN): DOWN,
}  # fmt: skip
"""By our state and the one received (section 6.8.6). Any other pair changes nothing."""


class Invalid(Exception):
    """A packet to discard. Its argument is one of the `FAULTS`."""


class Control(NamedTuple):
    diagnostic: int
    state: int
    flags: int
    multiplier: int
    mine: int
    yours: int
    desired: int
    required: int
    required_echo: int
    whole: bytes

    @staticmethod
    def parse(data: bytes) -> "Control":
        """With those checks of section 6.8.6 that need no session."""
        if data[:1] and data[0] >> 5 != 1:
            raise Invalid("version")
        if len(data) < _FIXED.size or not _FIXED.size + 2 * bool(data[1] & AUTHENTICATED) <= data[3] <= len(
            data
        ):
            raise Invalid("length")
        first, second, multiplier, length, mine, yours, *intervals = _FIXED.unpack_from(data)
        for fault, found in (
            ("multiplier", not multiplier),
            ("multipoint", second & MULTIPOINT),
            ("my_discriminator", not mine),
            ("your_discriminator", not yours and second >> 6 > DOWN),
        ):
            if found:
                raise Invalid(fault)
        desired, required, echo = intervals
        return Control(
            first & 31,
            second >> 6,
            second & 63,
            multiplier,
            mine,
            yours,
            desired,
            required,
            echo,
            data[:length],
        )


@dataclass(frozen=True)
class Parameters:
    transmit: int = 300_000
    receive: int = 300_000
    multiplier: int = 3
    passive: bool = False
    shutdown: bool = False
    authentication: int = 0
    key_id: int = 0
    key: bytes = b""
    echo_receive: int = 0


class Session:
    def __init__(self, discriminator: int, parameters: Parameters, sequence: int = 0) -> None:
        """`sequence` is a random start for authentication."""
        self.discriminator, self.parameters = discriminator, parameters
        self.state, self.diagnostic = ADMIN_DOWN if parameters.shutdown else DOWN, NO_DIAGNOSTIC
        self.remote: Control | None = None
        self.polling = False
        self._remote_discriminator = self._defect = 0
        self._advertised = self._wanted()
        self._in_effect = self._advertised
        """A longer interval of ours, or a shorter one of theirs, waits for the end of the poll."""
        self._sent_sequence, self._seen_sequence = sequence, -1

    @property
    def interval(self) -> int:
        """0 while it must send nothing unasked."""
        remote = self.remote
        if remote is None or not self._remote_discriminator:
            return 0 if self.parameters.passive else self._in_effect[0]
        on_demand = remote.flags & DEMAND and self.state == remote.state == UP and not self.polling
        return 0 if on_demand or not remote.required else max(self._in_effect[0], remote.required)

    @property
    def hears(self) -> bool:
        """Whether a packet has come within the detection time."""
        return bool(self._remote_discriminator)

    @property
    def detection(self) -> int:
        return self.remote.multiplier * max(self._in_effect[1], self.remote.desired) if self.remote else 0

    @property
    def jitter(self) -> tuple[float, float]:
        """The least and the greatest share of the interval to wait."""
        return 0.75, 0.9 if self.parameters.multiplier == 1 else 1.0

    def configure(self, parameters: Parameters) -> None:
        self.parameters = parameters
        if parameters.shutdown:
            self._enter(ADMIN_DOWN, ADMINISTRATIVE)
        elif self.state == ADMIN_DOWN:
            self._enter(DOWN, NO_DIAGNOSTIC)
        self._retime()

    def receive(self, control: Control) -> bool:
        """Returns whether to send `packet(final=True)` at once."""
        self._authenticate(control)
        self.remote, self._remote_discriminator = control, control.mine
        if self.polling and control.flags & FINAL:
            self.polling, self._in_effect = False, self._advertised
        if self.state == ADMIN_DOWN:
            return False
        state = DOWN if self._defect else _TRANSITIONS.get((self.state, control.state), self.state)
        if state != self.state:
            self._enter(state, {DOWN: NEIGHBOR_DOWN, UP: NO_DIAGNOSTIC}.get(state, self.diagnostic))
        self._retime()
        return bool(control.flags & POLL)

    def time_out(self) -> None:
        self._remote_discriminator = 0
        self.fail(EXPIRED)

    def fail(self, diagnostic: int) -> None:
        if self.state in (INIT, UP):
            self._enter(DOWN, diagnostic)

    def hold_down(self, defect: int) -> None:
        """With this diagnostic, until it is called with 0 (RFC 6428)."""
        self._defect = defect
        if defect and self.state != ADMIN_DOWN:
            self._enter(DOWN, defect)

    def resume(self, remote: Control) -> None:
        """It was up somewhere else, with the same discriminators, so the peer is to notice nothing."""
        if self.state == DOWN:
            self.remote, self._remote_discriminator, self.state = remote, remote.mine, UP
            self._advertised = self._in_effect = self._wanted()

    def forget_sequence(self) -> None:
        """After twice the detection time with no packet, since the peer may have restarted."""
        self._seen_sequence = -1

    def packet(self, *, final: bool = False) -> bytes:
        own = self.parameters
        flags = (
            (FINAL if final else POLL * self.polling) | INDEPENDENT | AUTHENTICATED * bool(own.authentication)
        )
        length = _FIXED.size + _AUTHENTICATION.size * bool(own.authentication)
        fixed = _FIXED.pack(
            1 << 5 | self.diagnostic, self.state << 6 | flags, own.multiplier, length, self.discriminator,
            self._remote_discriminator, *self._advertised, own.echo_receive,
        )  # fmt: skip
        if not own.authentication:
            return fixed
        self._sent_sequence = self._sent_sequence + 1 & 0xFFFFFFFF
        keyed = fixed + _AUTHENTICATION.pack(
            own.authentication, _AUTHENTICATION.size, own.key_id, self._sent_sequence, own.key
        )
        return keyed[:-20] + hashlib.sha1(keyed).digest()

    def _wanted(self) -> tuple[int, int]:
        own = self.parameters
        return own.transmit if self.state == UP else max(own.transmit, SLOW), own.receive

    def _enter(self, state: int, diagnostic: int) -> None:
        self.state, self.diagnostic = state, diagnostic
        self._retime()

    def _retime(self) -> None:
        """Section 6.8.3. A change during a poll waits for its end, so that an answer is never ambiguous."""
        wanted = self._wanted()
        if self.state != UP:
            self.polling, self._advertised, self._in_effect = False, wanted, wanted
        elif wanted != self._advertised and not self.polling:
            self.polling, self._advertised = True, wanted
            self._in_effect = min(wanted[0], self._in_effect[0]), max(wanted[1], self._in_effect[1])

    def _authenticate(self, control: Control) -> None:
        own, data = self.parameters, control.whole
        if bool(control.flags & AUTHENTICATED) != bool(own.authentication):
            raise Invalid("authentication")
        if not own.authentication:
            return
        if len(data) != _FIXED.size + _AUTHENTICATION.size:
            raise Invalid("authentication")
        *header, sequence, digest = _AUTHENTICATION.unpack_from(data, _FIXED.size)
        right = hashlib.sha1(data[:-20] + own.key.ljust(20, b"\0")).digest()
        if header != [own.authentication, _AUTHENTICATION.size, own.key_id] or not hmac.compare_digest(
            digest, right
        ):
            raise Invalid("authentication")
        ahead = sequence - self._seen_sequence & 0xFFFFFFFF
        if (
            self._seen_sequence >= 0
            and not (own.authentication == METICULOUS_SHA1) <= ahead <= 3 * control.multiplier
        ):
            raise Invalid("sequence")
        self._seen_sequence = sequence
