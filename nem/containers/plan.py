"""The containers and networks of a lab, and their configuration files, whichever tool starts them."""

import copy
import ipaddress
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv4Network
from typing import Any

import tomli_w

from forz.errors import ForzError
from forz.protocol.messages import CE, FE
from nem.files import router
from nem.lab import routing, spec
from nem.lab.spec import INTERNAL, LabSpec

SUBNET = "198.19.0.0/16"
NODE_FILE_VERSION = 1
HOST, NEM = "host", "nem"
_LINK_LENGTH = 29
_NEM_NUMBER = 250
_IPV4 = re.compile(r"(?<![\d.])(?:\d{1,3}\.){3}\d{1,3}(?![\d.])")


@dataclass
class Plug:
    """A container's interface."""

    interface: str
    network: str
    address: IPv4Interface
    keeps_address: bool
    """If not, the address only tells the container which interface this is."""


@dataclass
class Container:
    name: str
    role: str
    router: str | None = None
    """None for a host."""
    plugs: list[Plug] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)
    has_state: bool = True


@dataclass
class Network:
    subnet: IPv4Network
    mtu: int


class Plan:
    """A cable's subnet has nothing to do with the addresses that the lab puts on it.

    That is what lets the lab route. From Docker 28 on, the host drops a packet for an address that Docker
    has given out, unless it arrives on that address's own bridge. The option that lifts this is an error
    on Docker 27.
    """

    def __init__(self, lab: LabSpec, pool: IPv4Network) -> None:
        self.lab, self._pool, self._free = lab, pool, int(pool.network_address)
        self.containers: dict[str, Container] = {}
        self.networks: dict[str, Network] = {}
        self.files: dict[str, str] = {}
        """Those of the folder that every container sees as /config."""
        self.routers = list(dict.fromkeys(each.router for each in lab.elements.values()))
        for name in self.routers:
            self._add_router(name)
        for name in lab.hosts:
            self.containers[name] = Container(name, HOST, has_state=bool(lab.configs[name].frr))
        self._add_cables()
        for name in (*lab.elements, *lab.hosts):
            self._add_node_files(name)

    def name_for(self, word: str, of_router: str) -> str:
        """A name that no node has, for something that each router has one of."""
        name = f"{word}-{of_router}" if len(self.routers) > 1 and of_router else word
        while name in self.lab.elements or name in self.lab.hosts:
            name += "0"
        return name

    def warnings(self) -> Iterator[str]:
        dockers = {str(address) for each in self.networks.values() for address in each.subnet}
        if both := dockers.intersection(_IPV4.findall("\n".join(self.files.values()))):
            yield f"the lab uses {min(both)}, and so would Docker. Choose another --subnet."

    def _subnet(self, length: int) -> IPv4Network:
        size = 2 ** (32 - length)
        subnet = IPv4Network((-(-self._free // size) * size % 2**32, length))
        if not subnet.subnet_of(self._pool):
            raise ForzError(f"--subnet {self._pool} is too small for this lab. Give a larger one.")
        self._free = int(subnet.network_address) + size
        return subnet

    def _add_router(self, name: str) -> None:
        members = {node: each for node, each in self.lab.elements.items() if each.router == name}
        numbers = {node: each.id for node, each in members.items()}
        if max(numbers.values()) >= _NEM_NUMBER:
            numbers = {node: position for position, node in enumerate(members, 1)}
        nem = self.name_for(NEM, name)
        numbers[nem] = max(_NEM_NUMBER, len(members) + 1)
        file = f"{name}.router.toml" if len(self.routers) > 1 and name else "router.toml"
        self.files[file] = f"# The router that NEM makes of the elements.\n{self._router_file(name)}"
        for node in numbers:
            role = members[node].role if node in members else NEM
            self.containers[node] = Container(node, role, name, has_state=role != NEM)
            if role != FE and file != "router.toml":
                self.containers[node].environment["ROUTER_FILE"] = file
        for interface, word in zip(INTERNAL, ("control", "data"), strict=True):
            network, subnet = self.name_for(word, name), self._subnet(32 - (numbers[nem] + 2).bit_length())
            self.networks[network] = Network(subnet, spec.INTERNAL_MTU)
            for node in numbers if word == "control" else members:
                from_nem = node in members and f"{word}-address" in members[node].settings
                self._plug(node, interface, network, numbers[node], keeps_address=not from_nem)

    def _plug(self, node: str, interface: str, network: str, number: int, *, keeps_address: bool) -> None:
        subnet = self.networks[network].subnet
        address = IPv4Interface((subnet[number], subnet.prefixlen))
        self.containers[node].plugs.append(Plug(interface, network, address, keeps_address))

    def _add_cables(self) -> None:
        for position, cable in enumerate(self.lab.cables, 1):
            (one, _), (other, _) = cable.ends
            if one != other:  # a container joins a network only once, so it makes a loop by itself
                self.networks[f"link{position}"] = Network(self._subnet(_LINK_LENGTH), cable.mtu)
                for number, (node, interface) in enumerate(cable.ends, 1):
                    self._plug(node, interface, f"link{position}", number, keeps_address=False)
        for name, container in self.containers.items():
            ports = self.lab.elements[name].ports if name in self.lab.elements else []
            own = [c for c in self.lab.cables if c.ends[0][0] == c.ends[1][0] == name]
            used = {plug.interface for plug in container.plugs} | {end for c in own for _, end in c.ends}
            if loose := [port for port in ports if port not in used]:
                container.environment["LOOSE"] = " ".join(loose)
            if own:
                container.environment["LOOPS"] = " ".join(
                    f"{c.ends[0][1]}:{c.ends[1][1]}:{c.mtu}" for c in own
                )

    def _table(self, of_router: str) -> Mapping[str, Any]:
        return dict(self.lab.tables["router"][of_router] if of_router else self.lab.tables)

    def _router_file(self, name: str) -> str:
        tables: dict[str, Any] = {"data": "data0"} | copy.deepcopy(_only(self._table(name), router.KEYS))
        for role in (CE, FE):
            for node, table in tables.get(role, {}).items():
                for key in spec.ELEMENT_KEYS[role]:
                    table.pop(key, None)
                if role == FE:
                    table["ports"] = self.lab.elements[node].ports
        return tomli_w.dumps(tables)

    def _add_node_files(self, name: str) -> None:
        if element := self.lab.elements.get(name):
            table = _only(self._table(element.router)[element.role][name], spec.ELEMENT_KEYS[element.role])
        else:
            table = dict(self.lab.tables["host"][name])
        if config := self.lab.configs.get(name):
            bird = f"{name}.bird.conf" if config.frr else f"{name}.conf"
            for key, file, text in (
                ("frr", f"{name}.conf", config.frr),
                ("bird", bird, config.bird and routing.complete_bird(config.bird)),
                ("nftables", f"{name}.nft", config.nftables),
            ):
                table.pop(key, None)
                table.pop(f"{key}_file", None)
                if text:
                    table[f"{key}_file"] = file
                    self._add_file(file, text.removesuffix("\n") + "\n")
        heading = f"# What the container {name} sets up when it starts. The keys are those of a lab file.\n"
        self._add_file(f"{name}.node.toml", heading + tomli_w.dumps({"version": NODE_FILE_VERSION} | table))

    def _add_file(self, name: str, text: str) -> None:
        if self.files.setdefault(name, text) != text:
            raise ForzError(f"two nodes would both have the file {name}. Rename one of them.")


def _only(table: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key in set(keys)}


def pool(text: str) -> IPv4Network:
    try:
        return ipaddress.IPv4Network(text.strip())
    except ValueError:
        raise ForzError(f"--subnet takes an IPv4 subnet such as {SUBNET}, not '{text}'.") from None
