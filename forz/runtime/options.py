"""The command line that both daemons share. It uses argparse, which keeps start-up short."""

import argparse
import ipaddress
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from msgspec import UNSET

from forz import __version__, naming
from forz.client import SOCKET_DIRECTORY
from forz.errors import ForzError
from forz.plugins import Registry
from forz.protocol.management import ASSIGNABLE, Assignment
from forz.protocol.messages import MAX_SECONDS
from forz.text import parse_rate, read_text

LOG_LEVELS = ("debug", "info", "warning", "error")
OPEN, MEMBERS, ENCRYPTED = FABRICS = ("open", "members", "encrypted")
MAX_PEERS = 256
KEY_FILE = Path("/etc/forz/key")
_MAX_SOCKET_PATH = 107


@dataclass(frozen=True)
class Options:
    name: str
    id: int
    """0 for an element that waits for NEM."""
    managed: bool
    ne: int
    control: str
    data: str
    control_address: str
    data_address: str
    data_mtu: int
    netns: str
    key_file: Path
    socket: Path
    state_dir: Path
    hello_interval: float
    dead_interval: float
    metrics: tuple[str, int] | None
    log_level: str
    declared: str
    peers: list[str]
    fabric: str
    allow_plaintext: bool
    assignment: Assignment = field(default_factory=Assignment)
    """What NEM would have to assign for the element to run as it does, less the declarations."""


class UsageError(Exception):
    """A wrong command line."""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\s*[0-9]{1,12}\s*", text) or not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not a whole number from {low} to {high}")
        return int(text)

    return parse


def number(low: float, high: float = MAX_SECONDS) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text} is not a number from {low:g} to {high:g}")
        return value

    return parse


def plugin(registry: Registry) -> dict[str, Any]:
    """The arguments for a flag that names one. `choices` would search all packages at every start."""

    def parse(text: str) -> str:
        if text not in registry:
            raise argparse.ArgumentTypeError(registry.unknown(text).removesuffix("."))
        return text

    return {"type": parse, "metavar": f"{{{','.join(registry.own)},...}}"}


def rate(text: str) -> float:
    try:
        return parse_rate(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def host_address(text: str) -> str:
    try:
        address = ipaddress.IPv4Interface(text.strip())
        edges = (address.network.network_address, address.network.broadcast_address)
        unusable = address.ip.is_multicast or address.ip.is_loopback or address.ip.is_reserved
        if not (unusable or address.network.prefixlen in (0, 32)) and (
            address.network.prefixlen == 31 or address.ip not in edges
        ):
            return str(address)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a host's IPv4 address and length, such as 172.30.0.1/24")


def peer(text: str) -> str:
    """A host's IPv4 address or name."""
    text = text.strip()
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        labels = text.removesuffix(".").split(".")
        is_name = all(re.fullmatch(r"\w[\w-]{0,62}", each, re.ASCII) for each in labels)
        if is_name and len(text) < 255 and not labels[-1].isdigit():
            return text
    else:
        if address.version == 4 and not (
            address.is_multicast or address.is_unspecified or address.is_reserved
        ):
            return text
    raise argparse.ArgumentTypeError(
        f"'{text}' is not a machine's IPv4 address or name. Give one, with no port and no length"
    )


def _name(text: str) -> str:
    if not naming.ELEMENT_NAME.fullmatch(text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a name of {naming.NAME_RULE}")
    return text


def _netns(text: str) -> str:
    if text in ("", ".", "..") or text[0] == "-" or "/" in text or not text.isprintable() or len(text) > 200:
        raise argparse.ArgumentTypeError(f"'{text}' is not the name of a namespace, as 'ip netns' lists them")
    return text


def _declared(path: str) -> str:
    try:
        return path and read_text(Path(path), "declarations", 2**24)
    except ForzError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _listen(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return host.strip("[]") or "127.0.0.1", whole(1, 65535)(port)


def parser(program: str, description: str, example: str) -> Parser:
    result = Parser(
        prog=program, description=description, epilog=f"Example: {program} {example}", allow_abbrev=False
    )
    add = result.add_argument
    add("--version", action="version", version=f"{program} {__version__}")
    add("--name", required=True, type=_name, help="this element's name, unique in the NE")
    add(
        "--id", default=0, type=whole(1, naming.MAX_ID),
        help="this element's id, unique in the NE (default: wait for 'forz apply')",
    )  # fmt: skip
    add("--ne", default=1, type=whole(1, 65535), help="the NE's id (default: 1)")
    add("--control", required=True, metavar="IF", help="the control network: an interface or an IPv4 subnet")
    add("--data", metavar="IF", help="the data network, likewise (default: the control network)")
    for network in ("control", "data"):
        add(
            f"--{network}-address", default="", type=lambda text: text and host_address(text),
            metavar="IP/LEN", help=f"give the {network} interface this address",
        )  # fmt: skip
    add(
        "--data-mtu", default=0, type=whole(1280, 65535), metavar="N", help="give the data interface this MTU"
    )
    add(
        "--peer", action="append", default=[], type=peer, metavar="ADDRESS",
        help="another element's machine, to greet where multicast does not pass; may be repeated",
    )  # fmt: skip
    add(
        "--fabric", choices=FABRICS, default=MEMBERS,
        help="whose frames the fabric takes, and whether they are encrypted (default: %(default)s)",
    )  # fmt: skip
    add(
        "--allow-plaintext", action="store_true",
        help="let elements join that cannot encrypt, even after all have been upgraded",
    )  # fmt: skip
    add(
        "--netns",
        type=_netns,
        metavar="NS",
        help="the router's namespace, made if missing (default: forz-NAME)",
    )
    add(
        "--key-file",
        type=Path,
        default=KEY_FILE,
        metavar="F",
        help="the NE's key (default: %(default)s)",
    )
    add(
        "--socket",
        type=Path,
        metavar="PATH",
        help=f"for the forz command (default: {SOCKET_DIRECTORY}/NAME.sock)",
    )
    add("--state-dir", type=Path, metavar="DIR", help="what outlives a run (default: /var/lib/forz/NAME)")
    add(
        "--hello-interval",
        type=number(0.05, 600),
        default=1.0,
        metavar="S",
        help="between HELLOs (default: 1)",
    )
    add(
        "--dead-interval",
        type=number(0.1),
        metavar="S",
        help="silence until others give us up (default: 3 HELLOs)",
    )
    add("--metrics", type=_listen, metavar="[HOST:]PORT", help="serve Prometheus metrics (HOST: 127.0.0.1)")
    add("--log-level", choices=LOG_LEVELS, default="info", help="(default: info)")
    add("--declared", default="", type=_declared, help=argparse.SUPPRESS)  # how a lab does without NEM
    return result


def as_assignment(role: str, given: Parser, arguments: argparse.Namespace) -> Assignment:
    """For an element that was started with flags."""
    settings = {}
    for flag in ASSIGNABLE[role]:
        name = "peer" if flag == "peers" else flag.replace("-", "_")
        if (value := getattr(arguments, name)) == given.get_default(name):
            continue
        if isinstance(value, list):
            value = (" " if flag == "peers" else ",").join(value)
        settings[flag] = f"{value / 1e3:.0f}k" if flag == "norm-rate" else str(value).strip()
    ports = list(dict.fromkeys(map(str.strip, getattr(arguments, "port", ()))))
    return Assignment(arguments.id, settings, ports, "", arguments.allow_plaintext or UNSET)


def parse(given: Parser, assigned: Sequence[str]) -> tuple[Options, argparse.Namespace]:
    """The command line, overridden by the flags that NEM has assigned."""
    arguments = given.parse_args([*sys.argv[1:], *assigned])
    name = arguments.name
    options = Options(
        name=name,
        id=arguments.id,
        managed=bool(assigned) or not arguments.id,
        ne=arguments.ne,
        control=arguments.control.strip(),
        data=(arguments.data or arguments.control).strip(),
        control_address=arguments.control_address,
        data_address=arguments.data_address,
        data_mtu=arguments.data_mtu,
        netns=arguments.netns or f"forz-{name}",
        key_file=arguments.key_file,
        socket=arguments.socket or SOCKET_DIRECTORY / f"{name}.sock",
        state_dir=arguments.state_dir or Path("/var/lib/forz", name),
        hello_interval=arguments.hello_interval,
        dead_interval=arguments.dead_interval or 3 * arguments.hello_interval,
        metrics=arguments.metrics,
        log_level=arguments.log_level,
        declared=arguments.declared,
        peers=list(dict.fromkeys(arguments.peer)),
        fabric=arguments.fabric,
        allow_plaintext=arguments.allow_plaintext,
    )
    if len(options.peers) > MAX_PEERS:
        given.error(f"there are over {MAX_PEERS} peers. A few are enough, since they tell of the others")
    if options.dead_interval < 2 * options.hello_interval:
        given.error("--dead-interval must be at least twice --hello-interval")
    if len(bytes(options.socket)) > _MAX_SOCKET_PATH:
        given.error(f"--socket is longer than {_MAX_SOCKET_PATH} bytes, which is Linux's limit")
    return options, arguments
