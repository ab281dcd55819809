"""The interfaces and addresses that --control and --data stand for."""

import ipaddress
import zlib
from dataclasses import dataclass

from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.netlink import addresses, codec, describe
from forz.netlink.codec import BODY, INET
from forz.netlink.links import Link


@dataclass(frozen=True)
class Network:
    link: Link
    address: str


def held(devices: Devices) -> list[tuple[int, ipaddress.IPv4Interface]]:
    return [
        (index, ipaddress.IPv4Interface(describe.prefix_text(each)))
        for index, addresses in devices.addresses().items()
        for each in addresses
        if each[BODY] == INET
    ]


def find(devices: Devices, flag: str, wanted: str) -> Network:
    """By an interface's name, or a subnet. The address is "" if a named interface has none."""
    links = {link.index: link for link in devices.all()}
    there = [(links[index], address) for index, address in held(devices) if index in links]
    if named := next((link for link in links.values() if wanted in (link.name, *link.altnames)), None):
        return Network(named, next((str(address.ip) for link, address in there if link is named), ""))
    try:
        subnet = ipaddress.ip_network(wanted, strict=False)
    except ValueError:
        found = ", ".join(sorted(link.name for link in links.values()))
        raise ForzError(
            f"{wanted} is neither a subnet nor an interface here (found: {found}). Check {flag}."
        ) from None
    if subnet.version != 4:
        raise ForzError(f"{wanted} is an IPv6 subnet, and the internal networks use IPv4. Check {flag}.")
    matches = [(link, address) for link, address in there if address.ip in subnet]
    if len({link.index for link, _ in matches}) != 1:
        found = ", ".join(f"{link.name} {address}" for link, address in matches or there) or "none"
        how_many = "more than one interface has" if matches else "no interface has"
        raise ForzError(f"{how_many} an address in {wanted} (found: {found}). Check {flag}.")
    return Network(matches[0][0], str(matches[0][1].ip))


def resolve(devices: Devices, flag: str, wanted: str, assigned: str = "") -> Network:
    """`assigned` is an address that the interface has been given, or will be."""
    found = find(devices, flag, wanted)
    if not found.address and not assigned:
        raise ForzError(f"interface {wanted} has no IPv4 address. Give it one, or check {flag}.")
    return Network(found.link, assigned.partition("/")[0] or found.address)


def provide(devices: Devices, owner: str, wanted: list[tuple[Link, str]]) -> None:
    """Give links these addresses, and take back others that `owner` gave. The machine's own stay."""
    mark = f":f{zlib.crc32(owner.encode()) & 0xFFFFF:05x}"
    for each in devices.netlink.dump(codec.GETADDR, bytes([INET]).ljust(addresses.IFADDR.size, b"\0")):
        key = (codec.index_of(each), describe.prefix_text(each))
        ours = codec.string(addresses.attributes(each).get(addresses.LABEL, b"")).endswith(mark)
        if ours and key not in [(link.index, text) for link, text in wanted]:
            devices.netlink.write([codec.message(codec.DELADDR, 0, each[BODY:])])
    for link, text in wanted:
        address = ipaddress.IPv4Interface(text)
        if (link.index, address) not in held(devices):
            found = dict.fromkeys((addresses.ADDRESS, addresses.LOCAL), address.ip.packed)
            found[addresses.LABEL] = link.name.encode()[:8] + codec.c_string(mark)
            body = addresses.IFADDR.pack(INET, address.network.prefixlen, 0, 0, link.index) + codec.pack(
                found
            )
            devices.netlink.ask(codec.message(codec.NEWADDR, codec.CREATE, body))
        devices.set_up(link.index)
