"""The lab file. Reading it checks everything that can be checked without building it."""

import ipaddress
import json
import re
import shlex
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from forz import naming
from forz.errors import ForzError
from forz.protocol.messages import CE, FE
from forz.text import read_text, suggest
from nem.files import router
from nem.files.tomlfile import Section
from nem.lab.graph import End, Graph, Vertex

MAX_NODES, MAX_LINKS = 500, 4000
INTERNAL = {"ctl0": ipaddress.IPv4Network("172.30.0.0/16"), "data0": ipaddress.IPv4Network("172.31.0.0/16")}
"""The interfaces that the lab gives each element's machine."""
INTERNAL_MTU = 9100
HOST_SYSCTLS = {
    "ipv6/conf/default/accept_dad": "0",
    "ipv4/conf/all/rp_filter": "0",
    "ipv4/conf/default/rp_filter": "0",
}
_INTERFACE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+=-]{0,14}")
_ROUTER_KEYS = (*router.KEYS, "nem")
TEXTS = ("frr", "bird", "nftables")
"""Each is given in the lab file, or by KEY_file in a file of its own."""
MAX_TEXT = 256 * 2**20
_CONFIG_KEYS = ("devices", "addresses", "routes", *TEXTS, *(f"{key}_file" for key in TEXTS))
HOST_KEYS = ("forwarding", "radio", *_CONFIG_KEYS)
ELEMENT_KEYS = {CE: ("flags", "bfd_offload", *_CONFIG_KEYS), FE: ("flags",)}
"""Beyond those of a router file."""
_FRR_INTERFACE = re.compile(r"^[ \t]*interface[ \t]+(\S+)", re.MULTILINE)


@dataclass
class Config:
    """What is set up inside a host, or inside a CE's router namespace."""

    addresses: dict[str, list[str]] = field(default_factory=dict)
    routes: list[list[str]] = field(default_factory=list)
    devices: list[list[str]] = field(default_factory=list)
    """The arguments of each `ip link` command."""
    frr: str = ""
    bird: str = ""
    nftables: str = ""
    files: dict[str, str] = field(default_factory=dict)
    """Where those of the three texts came from that have a file of their own."""
    forwarding: bool = False
    bfd_offload: bool = False
    radio: tuple[str, str, list[list[float]]] | None = None
    """Its near and far interfaces, and its schedule."""

    @property
    def runs(self) -> list[str]:
        return ["FRR"] * bool(self.frr) + ["BIRD"] * bool(self.bird) + ["radio"] * bool(self.radio)

    @property
    def radio_command(self) -> list[str]:
        if self.radio is None:
            return []
        near, far, schedule = self.radio
        return [sys.executable, "-P", "-m", "nem.lab.radio", near, far, json.dumps(schedule)]


@dataclass
class ElementSpec(router.Member):
    router: str
    flags: list[str]
    by_nem: bool
    """Whether it starts blank, and NEM assigns it."""


@dataclass(frozen=True)
class Cable:
    ends: tuple[tuple[str, str], tuple[str, str]]
    mtu: int


@dataclass
class LabSpec:
    name: str
    elements: dict[str, ElementSpec] = field(default_factory=dict)
    hosts: list[str] = field(default_factory=list)
    configs: dict[str, Config] = field(default_factory=dict)
    cables: list[Cable] = field(default_factory=list)
    tables: Mapping[str, Any] = field(default_factory=dict)
    """The file, as it was read."""
    warnings: list[str] = field(default_factory=list)

    def interfaces(self, node: str) -> list[str]:
        """Those that a host, or a CE's router namespace, will have."""
        if node in self.hosts:
            return [name for cable in self.cables for owner, name in cable.ends if owner == node]
        return [
            naming.port_name(name, port) for name, fe in self.router_of(node).items() for port in fe.ports
        ]

    def router_of(self, element: str) -> dict[str, ElementSpec]:
        return {n: each for n, each in self.elements.items() if each.router == self.elements[element].router}

    def graph(self) -> Graph:
        def vertex(name: str) -> Vertex:
            element, runs = self.elements.get(name), self.configs.get(name, Config()).runs
            return (
                Vertex(name, element.role.upper(), element.router, runs)
                if element
                else Vertex(name, "host", "", runs)
            )

        def end(node: str, interface: str) -> End:
            fe = node in self.elements
            configs = [self.configs.get(name, Config()) for name in (self.router_of(node) if fe else [node])]
            name = naming.port_name(node, interface) if fe else interface
            return End(node, interface, [a for config in configs for a in config.addresses.get(name, [])])

        edges = [[end(*each) for each in cable.ends] for cable in self.cables]
        return Graph(list(map(vertex, [*self.elements, *self.hosts])), edges)


def is_a_lab(top: Section) -> bool:
    """Whether a file has any key that a router file does not take."""
    elements = ((role, each) for role in ELEMENT_KEYS for each in top.named(role).values())
    has_more = any(each.values.keys() & ELEMENT_KEYS[role] for role, each in elements)
    return has_more or bool(top.values.keys() & {"name", "router", "host", "link", "nem"})


def parse(top: Section) -> LabSpec:
    top.allow("name", "router", "host", "link", *_ROUTER_KEYS)
    lab = LabSpec(_name(top, "name", top.get("name", str, "lab").strip(), 32), tables=top.values)
    sections: dict[str, Section] = {}
    for name, section in top.named("router").items():
        section.allow(*_ROUTER_KEYS)
        _router(lab, _name(section, "", name, 32), section, sections)
    if any(key in top.values for key in _ROUTER_KEYS):
        _router(lab, "", top, sections)
    for name, host in top.named("host").items():
        host.allow(*HOST_KEYS)
        _claim(sections, name, host)
        lab.hosts.append(name)
    if not 0 < len(sections) <= MAX_NODES:
        raise top.error("", f"a lab has 1 to {MAX_NODES} hosts and elements, and this has {len(sections)}.")
    links = top.listed("link")
    if len(links) > MAX_LINKS:
        raise top.error("link", f"{len(links)} links are more than the limit of {MAX_LINKS}.")
    used: set[tuple[str, str]] = set()
    for link in links:
        _cable(lab, link, used)
    for name, section in sections.items():
        element = lab.elements.get(name)
        if element is None or element.role == CE:
            lab.configs[name] = read_config(section, lab.interfaces(name), lab.warnings)
        else:
            router.require_ports(element)
    for name, section in {**top.named("router"), "": top}.items():
        if members := {node: each for node, each in lab.elements.items() if each.router == name}:
            router.declare(section, members)
    return lab


def _name(section: Section, key: str, name: str, longest: int) -> str:
    if not naming.ELEMENT_NAME.fullmatch(name) or len(name) > longest:
        raise section.error(key, f"'{name}' is not a name of {naming.NAME_RULE.replace('63', str(longest))}.")
    return name


def _claim(sections: dict[str, Section], name: str, section: Section) -> None:
    if name in sections:
        raise section.error("", f"the lab already has a node named {name}.")
    sections[_name(section, "", name, 40)] = section


def _router(lab: LabSpec, name: str, section: Section, sections: dict[str, Section]) -> None:
    by_nem = section.get("nem", bool, False)
    for node, member in router.parse(section, ELEMENT_KEYS).items():
        _claim(sections, node, member.section)
        for port in member.ports:
            _interface(member.section, "ports", port)
        if member.settings.setdefault("data", "data0") not in INTERNAL:
            raise member.section.error("data", f"in a lab, the networks are {' and '.join(INTERNAL)}.")
        lab.elements[node] = ElementSpec(
            **vars(member), router=name, flags=member.section.texts("flags"), by_nem=by_nem
        )


def _interface(section: Section, key: str, name: str) -> str:
    if not _INTERFACE.fullmatch(name) or name in ("lo", "all", "default", *INTERNAL):
        raise section.error(
            key, f"'{name}' cannot name an interface: use up to 15 letters and digits, as in eth0."
        )
    return name


def _cable(lab: LabSpec, link: Section, used: set[tuple[str, str]]) -> None:
    link.allow("ends", "mtu")
    texts = link.texts("ends")
    if len(texts) != 2 or not all(":" in text for text in texts):
        raise link.error("ends", 'must be two of NODE:INTERFACE, such as ["h1:eth0", "fe1:p1"].')
    first, second = (_end(lab, link, text, used) for text in texts)
    lab.cables.append(Cable((first, second), link.whole("mtu", 68, 9000, 1500)))


def _end(lab: LabSpec, link: Section, text: str, used: set[tuple[str, str]]) -> tuple[str, str]:
    node, name = (part.strip() for part in text.split(":", 1))
    element = lab.elements.get(node)
    if element is None and node not in lab.hosts:
        raise link.error("ends", f"the lab has no node {node}. {suggest(node, [*lab.hosts, *lab.elements])}")
    if element and element.role == CE:
        raise link.error("ends", f"{node} is a CE, and cables go into the ports of FEs.")
    if (node, _interface(link, "ends", name)) in used:
        raise link.error("ends", f"{node}:{name} already has a link.")
    used.add((node, name))
    if element and name not in element.ports:
        element.ports.append(name)
    return node, name


def _radio(section: Section, interfaces: list[str]) -> tuple[str, str, list[list[float]]]:
    section.allow("near", "far", "schedule")
    near, far = (section.get(key, str).strip() for key in ("near", "far"))
    for key, name in (("near", near), ("far", far)):
        if name not in interfaces or near == far:
            raise section.error(
                key, f"must be one of two interfaces of this host. {suggest(name, interfaces)}"
            )
    steps = section.get("schedule", list)
    is_step = [
        isinstance(each, list) and [type(part) for part in each] in ([int, int], [float, int])
        for each in steps
    ]
    if not (0 < len(steps) <= 1000 and all(is_step) and all(0.01 <= n <= 1e5 for s in steps for n in s)):
        raise section.error("schedule", "must be up to 1,000 pairs of seconds and whole Mbit/s: [[20, 140]].")
    return near, far, steps


def _text(section: Section, key: str, files: dict[str, str]) -> str:
    if f"{key}_file" not in section.values:
        return section.get(key, str, "")
    if key in section.values:
        raise section.error(f"{key}_file", f"give either this or {key}, not both.")
    try:
        path = section.beside(section.get(f"{key}_file", str).strip())
        files[key] = str(path)
        return read_text(path, "configuration", MAX_TEXT).replace("\r\n", "\n") or "\n"
    except (ForzError, ValueError, RuntimeError) as error:
        raise section.error(f"{key}_file", str(error)) from None


def _device(section: Section, text: str) -> list[str]:
    words = text.split()
    if len(words) < 3 or words[0] not in ("add", "set") or any("netns" in word for word in words):
        raise section.error(
            "devices",
            f"'{text}' must follow 'ip link', and add or set a device here, as in 'add lan type bridge'.",
        )
    return words


def _made_by(words: list[str]) -> str:
    return words[words.index("name") + 1] if "name" in words[:-1] else words[1 + (words[1] == "dev")]


def read_config(section: Section, interfaces: list[str], warnings: list[str]) -> Config:
    config = Config(devices=[_device(section, text) for text in section.texts("devices")])
    interfaces = interfaces + [_made_by(words) for words in config.devices if words[0] == "add"]
    config.frr, config.bird, config.nftables = (_text(section, key, config.files) for key in TEXTS)
    for name in dict.fromkeys(_FRR_INTERFACE.findall(config.frr)):
        if name not in ("lo", *interfaces):
            warnings.append(
                section.warning("frr", f"there is no interface {name}. {suggest(name, interfaces)}")
            )
    config.forwarding = section.get("forwarding", bool, False)
    config.bfd_offload = section.get("bfd_offload", bool, False)
    config.radio = _radio(section.section("radio"), interfaces) if "radio" in section.values else None
    addresses = section.section("addresses")
    for key in addresses.values:
        name = naming.port_name(*key.split(":", 1)) if ":" in key else key
        if name not in ("lo", *interfaces):
            raise addresses.error(key, f"there is no such interface. {suggest(name, ['lo', *interfaces])}")
        try:
            config.addresses[name] = [str(ipaddress.ip_interface(text)) for text in addresses.texts(key)]
        except ValueError as error:
            raise addresses.error(key, f"{error}. Write it as in 10.0.1.2/24.") from None
        for text, taken in zip(addresses.texts(key), config.addresses[name], strict=True):
            if "/" not in text and name != "lo":
                warnings.append(
                    addresses.warning(key, f"{text} has no length, so it is {taken}, with no subnet.")
                )
    for route in section.texts("routes"):
        try:
            config.routes.append(shlex.split(route))
        except ValueError as error:
            raise section.error("routes", f"'{route}': {error}.") from None
    return config
