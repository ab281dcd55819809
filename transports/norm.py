"""NORM (RFC 5740): the log as one stream object, sent at a set rate and repaired by NACKs and FEC.

No FE is an acking node, since a slow one would stall all. The log's own acknowledgements pace the
stream, and the log repairs whatever NORM gives up on.
"""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from forz.errors import Cause, Rejected
from forz.protocol.transport import Receiver, Site, Traits
from transports import libnorm
from transports.multicast import NORM_PORT, MulticastTransport, group_of

PORT = NORM_PORT
MAX_PUBLISHED = 2**20
_SEGMENT = 1400
_HEADERS = 80
_MAX_STREAMS = 8

libnorm.load()


class NormTransport(MulticastTransport):
    traits = Traits(multicast=True, patience=0.1)

    def __init__(self, site: Site, receiver: Receiver) -> None:
        super().__init__(site, receiver)
        self._loop = asyncio.get_running_loop()
        self._session: libnorm.Session | None = None
        self._pending: dict[int, bytearray] = {}
        self._origin = ""
        if site.serve:
            segment = min(_SEGMENT, site.mtu - _HEADERS)
            self._open().start_sender(site.tuning.norm_rate, site.tuning.norm_parity, segment)

    def join(self, host: str, options: Mapping[str, Any]) -> None:
        self._origin = f"the NORM group of {host}"
        self._open().start_receiver()

    def leave(self) -> None:
        if self._session:
            self._loop.remove_reader(self._session)
            self._session.close()
        self._session = None
        self._pending.clear()

    def publish(self, peers: Sequence[int], message: bytes) -> None:
        if self._session and len(message) <= MAX_PUBLISHED:
            self._session.write(len(message).to_bytes(4) + message)
        else:
            self.send(peers, message)

    def _open(self) -> libnorm.Session:
        self._session = libnorm.Session(group_of(self.site.ne), PORT, self.site.host, self.site.interface)
        self._loop.add_reader(self._session, self._read, self._session)
        return self._session

    def _read(self, session: libnorm.Session) -> None:
        for stream, data in session.read():
            pending = self._pending.pop(stream, bytearray())
            if data is None:
                continue
            if len(self._pending) >= _MAX_STREAMS:
                del self._pending[next(iter(self._pending))]
            pending += data
            self._pending[stream] = pending
            while len(pending) >= 4 + (length := int.from_bytes(pending[:4])):
                message = bytes(pending[4 : 4 + length])
                del pending[: 4 + length]
                self.received(message, self._origin)
            if length > MAX_PUBLISHED:
                self.receiver.reject(Rejected(Cause.LIMIT, f"a message of {length} bytes"), self._origin)
                pending.clear()
                session.skip_to_next_message(stream)


create = NormTransport
