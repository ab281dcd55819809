"""The interfaces by which a machine itself is reached: those that its default routes depend on."""

from collections.abc import Iterable, Iterator

from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.netlink import codec, nexthops, routes
from forz.netlink.routes import Route


def refuse(devices: Devices, ports: Iterable[str]) -> None:
    """Raises ForzError if one of these, taken as a port, would break a default route."""
    links = {link.index: link for link in devices.all()}
    carriers: dict[int, int] = {}
    for top in _default_devices(devices):
        index = top
        while index in links and index not in carriers:  # down through VLANs and the like
            carriers[index], index = top, links[index].parent
    for index, top in carriers.items():
        for name in {links[index].name, *links[index].altnames}.intersection(ports):
            through = f" through {links[top].name}" * (top != index)
            raise ForzError(
                f"{name} carries this machine's default route{through}, so taking it as a port could cut the "
                "machine off. If that is meant, give this FE allow_default_route = true."
            )


def _default_devices(devices: Devices) -> Iterator[int]:
    for family in codec.ADDRESS_BYTES:
        for chunk in devices.netlink.chunks(codec.GETROUTE, bytes([family]).ljust(routes.RTMSG.size, b"\0")):
            for route in (Route.parse(each) for each in codec.split(chunk) if not each[codec.BODY + 1]):
                if route.type == routes.UNICAST:
                    yield from (hop.device for hop in route.hops())
                    yield from _through(devices, codec.number(route.attributes.get(routes.NH_ID, b"")))


def _through(devices: Devices, nexthop: int) -> Iterator[int]:
    if not nexthop:
        return
    held = {
        nexthops.identity(each): nexthops.attributes(each)
        for each in devices.netlink.dump(codec.GETNEXTHOP, bytes(nexthops.NHMSG.size))
    }
    for member in (nexthop, *(each for each, _ in nexthops.members(held.get(nexthop, {})))):
        yield codec.number(held.get(member, {}).get(nexthops.OIF, b""))
