"""Sets ports, addresses and routes in this CE's kernel for an application."""

import ipaddress
from collections.abc import Callable

from forz import naming
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.netlink import addresses, codec, links, routes
from forz.netlink.codec import CREATE, INET, INET6, REPLACE, U32
from forz.netlink.routes import Route
from forz.runtime import views

_PROTO_BOOT = 3


class Configurator:
    def __init__(self, devices: Devices, index_of: Callable[[str], int]) -> None:
        self._devices, self._index_of = devices, index_of

    def port(self, port: str, up: bool) -> None:
        self._ask(links.request(codec.NEWLINK, self._index_of(port), {}, flags=links.UP * up, mask=links.UP))

    def address(self, port: str, text: str, remove: bool) -> None:
        try:
            address = ipaddress.ip_interface(text.strip())
        except ValueError:
            raise ForzError(f"'{text}' is not an address with a length, such as 10.0.1.1/24.") from None
        index = naming.LOOPBACK if port == "lo" else self._index_of(port)
        family, flags = (INET, 0) if address.version == 4 else (INET6, addresses.NO_DAD)
        found = dict.fromkeys((addresses.ADDRESS, addresses.LOCAL), address.ip.packed)
        body = addresses.IFADDR.pack(family, address.network.prefixlen, flags, 0, index) + codec.pack(found)
        self._ask(
            codec.message(codec.DELADDR, 0, body)
            if remove
            else codec.message(codec.NEWADDR, CREATE | REPLACE, body)
        )

    def route(self, text: str, via: list[str], port: str, metric: int, table: int, remove: bool) -> None:
        try:
            prefix = ipaddress.ip_network(text.strip())
        except ValueError as error:
            raise ForzError(f"{error}. Write a prefix as in 198.51.100.0/24.") from None
        if not (0 <= metric < 2**32 and 0 < table < 2**32 and len(via) <= 256):
            raise ForzError("a metric and a table have 32 bits, and a route has up to 256 gateways.")
        family, device = INET if prefix.version == 4 else INET6, self._index_of(port) if port else 0
        found = {routes.DST: prefix.network_address.packed, routes.PRIORITY: U32.pack(metric)}
        kind = routes.UNICAST if via or port else routes.BLACKHOLE
        scope = routes.SCOPE_LINK if port and not via and family == INET else 0
        route = Route(family, prefix.prefixlen, 0, 0, table, _PROTO_BOOT, scope, kind, 0, found)
        hops = [_gateway(family, views.parse_address(each).packed) for each in via]
        if len(hops) > 1:
            route = route.through([routes.Hop(0, 0, device, codec.pack(each)) for each in hops])
        else:
            found |= (hops[0] if hops else {}) | ({routes.OIF: U32.pack(device)} if device else {})
        self._ask(route.removal_of_first() if remove else route.request(CREATE | REPLACE))

    def _ask(self, request: bytes) -> None:
        try:
            self._devices.netlink.ask(request)
        except OSError as error:
            raise ForzError(f"the CE's kernel refuses that: {error.strerror}.") from None


def _gateway(family: int, address: bytes) -> codec.Attributes:
    if len(address) == codec.ADDRESS_BYTES[family]:
        return {routes.GATEWAY: address}
    return {routes.VIA: (INET6 if family == INET else INET).to_bytes(2, "little") + address}
