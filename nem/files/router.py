"""The router file, which is also how a lab file describes a router. Reading it checks all of it."""

import argparse
import ipaddress
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from msgspec import UNSET

from forz import naming
from forz.plugins import BACKENDS, DEVICES, TRANSPORTS, Registry
from forz.protocol import declared
from forz.protocol.management import ASSIGNABLE, Assignment
from forz.protocol.messages import CE, FE
from forz.protocol.steering import SERVICES
from forz.runtime import options
from forz.text import parse_rate, suggest
from nem.files import declarations
from nem.files.tomlfile import Section

MAX_ELEMENTS, MAX_CES = 1000, 32
_Reader = Callable[[Section, str], object]


def _interface(section: Section, key: str, name: str) -> str:
    if not 0 < len(name.encode()) <= 15 or not name.isprintable() or set(name) & set("/: "):
        raise section.error(key, f"'{name}' cannot name an interface: use up to 15 characters, as in eth0.")
    return name


def _network(section: Section, key: str) -> str:
    text = section.get(key, str).strip()
    if "/" not in text:
        return _interface(section, key, text)
    try:
        return str(ipaddress.IPv4Network(text, strict=False))
    except ValueError:
        raise section.error(key, f"'{text}' is not an IPv4 subnet, such as 172.31.0.0/24.") from None


def _address(section: Section, key: str) -> str:
    try:
        return options.host_address(section.get(key, str))
    except argparse.ArgumentTypeError as error:
        raise section.error(key, f"{error}.") from None


def _rate(section: Section, key: str) -> str:
    try:
        return f"{parse_rate(str(section.values[key])) / 1e3:.0f}k"
    except ValueError as error:
        raise section.error(key, f"{error}.") from None


def _services(section: Section, key: str) -> str:
    names = [name.lower() for name in section.texts(key)]
    for name in names:
        if name not in SERVICES:
            raise section.error(key, f"there is no service '{name}'. {suggest(name, SERVICES)}")
    return ",".join(names)


def _peers(section: Section, key: str) -> str:
    try:
        names = dict.fromkeys(map(options.peer, section.texts(key)))
    except argparse.ArgumentTypeError as error:
        raise section.error(key, f"{error}.") from None
    if len(names) > options.MAX_PEERS:
        raise section.error(
            key, f"the limit is {options.MAX_PEERS}. A few are enough, since they tell of the others."
        )
    return " ".join(names)


def _plugin(section: Section, key: str, known: Registry) -> str:
    if (name := section.get(key, str).strip().lower()) not in known:
        raise section.error(key, known.unknown(name))
    return name


def _seconds(low: float, high: float = 86400.0) -> _Reader:
    return lambda section, key: f"{section.number(key, low, high):g}"


_READERS: dict[str, _Reader] = {
    "ne": lambda section, key: section.whole(key, 1, 65535),
    "data": _network,
    "control_address": _address,
    "data_address": _address,
    "data_mtu": lambda section, key: section.whole(key, 1280, 65535),
    "hello_interval": _seconds(0.05, 600),
    "dead_interval": _seconds(0.1),
    "log_level": lambda section, key: section.choice(key, options.LOG_LEVELS, ""),
    "peers": _peers,
    "fabric": lambda section, key: section.choice(key, options.FABRICS, ""),
    "transport": lambda section, key: _plugin(section, key, TRANSPORTS),
    "norm_rate": _rate,
    "norm_parity": lambda section, key: section.whole(key, 0, 64),
    "compare_interval": _seconds(0.1),
    "hold_quiet": _seconds(0.5),
    "hold_share": _seconds(0, 1),
    "hold_limit": _seconds(0),
    "services": _services,
    "backend": lambda section, key: _plugin(section, key, BACKENDS),
    "device": lambda section, key: _plugin(section, key, DEVICES),
    "device_capacity": lambda section, key: section.whole(key, 1, 2**22),
    "upgrade_grace": _seconds(1),
}
_ADDRESSES = ("control_address", "data_address")
_FOR_ALL = tuple(key for key in _READERS if key not in _ADDRESSES)
_ONLY_FOR_ALL = ("ne", "fabric")
KEYS = (*_FOR_ALL, "allow_plaintext", CE, FE, *declarations.KEYS)
"""Of a router's own table. A setting there is the default for each element that has it."""


@dataclass
class Member:
    role: str
    id: int
    settings: dict[str, str]
    ports: list[str]
    section: Section = field(compare=False, repr=False)
    declared: str
    allow_plaintext: bool
    allow_default_route: bool

    @property
    def assignment(self) -> Assignment:
        return Assignment(self.id, self.settings, self.ports, self.declared, self.allow_plaintext or UNSET)


def read(top: Section) -> dict[str, Member]:
    """A file for `forz apply`."""
    top.allow(*KEYS)
    members = parse(top, {})
    for member in members.values():
        require_ports(member)
    declare(top, members)
    return members


def parse(router: Section, more: Mapping[str, Sequence[str]]) -> dict[str, Member]:
    """`more` has each role's further keys, which the caller reads."""
    defaults = {"ne": "1"} | _settings(router, _FOR_ALL)
    if not 1 <= len(router.named(CE)) <= MAX_CES:
        raise router.error(CE, f"a router has 1 to {MAX_CES} CEs, such as [ce.ce1].")
    if len(router.named(FE)) >= MAX_ELEMENTS:
        raise router.error(FE, f"a file describes up to {MAX_ELEMENTS} elements.")
    members: dict[str, Member] = {}
    for role in (CE, FE):
        keys = [flag.replace("-", "_") for flag in ASSIGNABLE[role] if flag not in _ONLY_FOR_ALL]
        inherited = {flag: value for flag, value in defaults.items() if flag in ASSIGNABLE[role]}
        for name, section in router.named(role).items():
            section.allow("id", *keys, *["ports", "allow_default_route"] * (role == FE), *more.get(role, ()))
            if not naming.ELEMENT_NAME.fullmatch(name):
                raise section.error("", f"'{name}' is not a name of {naming.NAME_RULE}.")
            if name in members:
                raise section.error("", f"the router already has a CE named {name}.")
            ports = [_interface(section, "ports", port) for port in dict.fromkeys(section.texts("ports"))]
            number = section.whole("id", 1, naming.MAX_ID)
            members[name] = Member(
                role, number, inherited | _settings(section, keys), ports, section, "",
                allow_plaintext=router.get("allow_plaintext", bool, False),
                allow_default_route=section.get("allow_default_route", bool, False),
            )  # fmt: skip
            _check_alone(members[name])
    _check_together(members)
    return members


def declare(router: Section, members: Mapping[str, Member]) -> None:
    """Give the CEs what the file declares. The FEs must have all their ports by now."""
    fes = {name: each for name, each in members.items() if each.role == FE}
    ports = {naming.port_name(fe, port): naming.altname(fe, port) for fe in fes for port in fes[fe].ports}
    able = {name: _switches_labels(each.settings) for name, each in fes.items()}
    text = declared.dump(declarations.read(router, able, ports, next(iter(members))))
    for member in members.values():
        member.declared = text if member.role == CE else ""


def _switches_labels(settings: Mapping[str, str]) -> bool:
    """What comes from another package may. If it does not, the CE says so in its status."""
    backend = settings.get("backend", "kernel")
    return backend != "kernel" and (backend, settings.get("device")) != ("ixp", "x10")


def require_ports(member: Member) -> None:
    if member.role == FE and not 0 < len(member.ports) <= naming.MAX_PORTS:
        raise member.section.error(
            "ports", f'an FE has 1 to {naming.MAX_PORTS} ports, as in ports = ["eth2", "eth3"].'
        )


def _settings(section: Section, keys: Sequence[str]) -> dict[str, str]:
    return {key.replace("_", "-"): str(_READERS[key](section, key)) for key in keys if key in section.values}


def _check_alone(member: Member) -> None:
    get = member.settings.get
    if float(get("dead-interval", "inf")) < 2 * float(get("hello-interval", "0")):
        raise member.section.error("dead_interval", "must be at least twice hello_interval.")
    if get("data") in member.ports:
        raise member.section.error("ports", f"{get('data')} is the data network, and cannot also be a port.")


def _check_together(members: dict[str, Member]) -> None:
    holders: dict[object, str] = {}
    is_routed = any(each.settings.get("peers") for each in members.values())
    subnets: dict[str, tuple[str, ipaddress.IPv4Network]] = {}
    for name, member in members.items():
        if (other := holders.setdefault(member.id, name)) != name:
            raise member.section.error("id", f"{name} and {other} both have the id {member.id}.")
        for key in _ADDRESSES:
            if text := member.settings.get(key.replace("_", "-")):
                address = ipaddress.IPv4Interface(text)
                if (other := holders.setdefault(address.ip, name)) != name:
                    raise member.section.error(key, f"{name} and {other} both have the address {address.ip}.")
                first, subnet = subnets.setdefault(key, (name, address.network))
                if subnet != address.network and not is_routed:
                    raise member.section.error(key, f"{address} is not in {subnet}, where {first} is.")
