"""The packet that `forz trace` asks about, as both daemons read it from a command's arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec

from forz.errors import ForzError, Rejected
from forz.formats.packets import ICMP, ICMPV6, TCP, UDP
from forz.netlink.rules import Flow
from forz.protocol import payload
from forz.runtime.views import parse_address

DEFAULT_PORT = 33434
"""That of traceroute, which few rules single out."""
_WITH_PORTS = (TCP, UDP, 33, 132, 136)
_Port = Annotated[int, msgspec.Meta(ge=0, lt=2**16)]


@dataclass(frozen=True)
class Question:
    address: str
    source: str = ""
    port: str = ""
    protocol: Annotated[int, msgspec.Meta(ge=0, lt=256)] = UDP
    source_port: _Port = DEFAULT_PORT
    destination_port: _Port = DEFAULT_PORT
    dscp: Annotated[int, msgspec.Meta(ge=0, lt=64)] = 0
    mark: Annotated[int, msgspec.Meta(ge=0, lt=2**32)] = 0
    size: _Port = 0
    """Of the IP packet; 0 for a small one."""

    @staticmethod
    def read(arguments: Mapping[str, Any]) -> "Question":
        try:
            return payload.convert(Question, dict(arguments))
        except Rejected as error:
            raise ForzError(f"that is no packet to trace ({error}).") from None

    def flow(self) -> Flow:
        destination = parse_address(self.address).packed
        source = parse_address(self.source).packed if self.source else b""
        if source and len(source) != len(destination):
            raise ForzError("the source and the destination must both be IPv4, or both IPv6.")
        if self.port and not source:
            raise ForzError("a packet that arrives on a port has a source. Add --from.")
        protocol = ICMPV6 if (self.protocol, len(destination)) == (ICMP, 16) else self.protocol
        ports = (self.source_port, self.destination_port) if protocol in _WITH_PORTS else (0, 0)
        return Flow(destination, source, "", self.dscp << 2, protocol, *ports, self.mark)

    def arguments(self) -> dict[str, Any]:
        """Without the defaults, so that an FE of release 0.1.0 can answer a plain question."""
        plain = vars(Question(""))
        return {key: value for key, value in vars(self).items() if value != plain[key]}
