"""The parts of a router file that declare services: [bgp], [[bfd]], lldp, [latency] and [mpls]."""

import ipaddress
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

from forz import naming
from forz.errors import ForzError
from forz.protocol import mpls
from forz.protocol.declared import (
    AUTHENTICATIONS,
    FEEDS,
    LEAST_INTERVAL,
    METHODS,
    MICRO,
    MULTIHOP,
    SINGLE_HOP,
    BfdSession,
    Bgp,
    BgpPeer,
    Declared,
    Latency,
)
from forz.text import suggest
from nem.files import mpls_tables
from nem.files.tomlfile import Section

KEYS = ("bgp", "bfd", "lldp", "mpls", "latency")
MAX_SESSIONS = 4000
MAX_PEERS = 256
_MAX_AS = 2**32 - 1


def read(router: Section, fes: Mapping[str, bool], ports: Mapping[str, str], name: str) -> Declared:
    """`fes` says of each whether it switches labels, and `ports` has each port's altname by its name."""

    def find_port(text: str) -> str:
        if text not in ports and text not in ports.values():
            raise ForzError(f"the router has no port {text}. {suggest(text, ports)}")
        if not fes[fe := ports.get(text, text).partition(":")[0]]:
            raise ForzError(f"{text} is on {fe}, which {mpls.INCAPABLE}.")
        return ports.get(text, text)

    lldp = router.values.get("lldp", False)
    if not isinstance(lldp, bool) and not naming.ELEMENT_NAME.fullmatch(router.get("lldp", str)):
        raise router.error("lldp", f"must be true, false, or the router's name: {naming.NAME_RULE}.")
    sessions = [each for section in router.listed("bfd") for each in _bfd(section, ports)]
    if len(sessions) > MAX_SESSIONS:
        raise router.error("bfd", f"a file declares up to {MAX_SESSIONS:,} sessions.")
    if twice := [
        key for key, count in Counter((each.name, each.interface) for each in sessions).items() if count > 1
    ]:
        raise router.error("bfd", f"the session with {twice[0][0].split()[1]} is declared twice.")
    bgp = _bgp(router.section("bgp"), fes) if "bgp" in router.values else Bgp()
    system = (name if lldp else "") if isinstance(lldp, bool) else lldp
    latency = _latency(router.section("latency"), sessions) if "latency" in router.values else Latency()
    paths = mpls_tables.read(router.section("mpls"), find_port)
    return Declared(bgp, sessions, system, paths, latency=latency)


def _latency(section: Section, sessions: list[BfdSession]) -> Latency:
    section.allow("feed", "cost_per_ms", "damping", "threshold")
    if not any(each.echo for each in sessions):
        raise section.error("", "no link is measured. Give each a [[bfd]] with echo_ms.")
    return Latency(
        section.choice("feed", FEEDS, FEEDS[0]),
        section.number("cost_per_ms", 0.001, 65535, Latency.cost_per_ms),
        section.number("damping", 0, 3600, Latency.damping),
        section.number("threshold", 0, 10, Latency.threshold),
    )


def port(section: Section, key: str, text: str, ports: Mapping[str, str]) -> str:
    """Its altname."""
    if text not in ports and text not in ports.values():
        raise section.error(key, f"the router has no port {text}. {suggest(text, ports)}")
    return ports.get(text, text)


def microseconds(section: Section, key: str, least: float, default: float) -> int:
    """From milliseconds."""
    return round(1000 * section.number(key, least, 60_000, default))


def _bfd(section: Section, ports: Mapping[str, str]) -> list[BfdSession]:
    section.allow(
        "peer", "local", "port", "device", "bundle", "multihop", "least_ttl", "interval_ms", "receive_ms",
        "multiplier", "passive", "shutdown", "authentication", "key_id", "key", "echo_ms", "control",
        "echo_unasked", "echo_receive_ms",
    )  # fmt: skip
    peer, local = address(section, "peer"), address(section, "local") if "local" in section.values else None
    members, multihop = section.texts("bundle"), section.get("multihop", bool, False)
    if sum(map(bool, (members, multihop, "port" in section.values, "device" in section.values))) > 1:
        raise section.error("", "a session has only one of port, device, bundle and multihop.")
    if (members and not local) or (local and local.version != peer.version):
        raise section.error("local", f"must be the router's own IPv{peer.version} address for this session.")
    if (
        peer.version == 6
        and peer.is_link_local
        and not (members or section.values.keys() & {"port", "device"})
    ):
        raise section.error("port", "a link-local peer needs one.")
    echo = microseconds(section, "echo_ms", 10, 100) if "echo_ms" in section.values else 0
    control, key = section.get("control", bool, True), section.get("key", str, "")
    if (echo and (multihop or members)) or not (echo or control):
        raise section.error(
            "echo_ms", "echoes are for a single hop, and with control = false they are needed."
        )
    if len(key.encode()) > 20 or ("authentication" in section.values and not key):
        raise section.error("key", "SHA-1 takes a key of 1 to 20 bytes.")
    interval = section.number("interval_ms", LEAST_INTERVAL / 1000, 60_000, 300)
    session = BfdSession(
        peer=str(peer),
        local=str(local or ""),
        kind=MICRO if members else MULTIHOP if multihop else SINGLE_HOP,
        transmit=round(1000 * interval),
        receive=microseconds(section, "receive_ms", LEAST_INTERVAL / 1000, interval),
        multiplier=section.whole("multiplier", 1, 255, 3),
        passive=section.get("passive", bool, False),
        shutdown=section.get("shutdown", bool, False),
        least_ttl=section.whole("least_ttl", 0, 255, 0),
        authentication=section.choice("authentication", AUTHENTICATIONS, AUTHENTICATIONS[1]) if key else "",
        key_id=section.whole("key_id", 0, 255, 1),
        key=key,
        echo=echo,
        control=control,
        echo_receive=microseconds(section, "echo_receive_ms", 0, 0)
        if "echo_receive_ms" in section.values
        else None,
        echo_unasked=section.get("echo_unasked", bool, False),
    )
    if "device" in section.values:
        return [replace(session, interface=_device(section, "device", ports))]
    if isinstance(section.values.get("bundle"), str):  # a bond, unless it is a bundle of one port
        return [replace(session, interface=_device(section, "bundle", ports))]
    where = "bundle" if members else "port"
    named = members or ([section.get("port", str).strip()] if "port" in section.values else [])
    return [replace(session, interface=port(section, where, each, ports)) for each in named] or [session]


def _device(section: Section, key: str, ports: Mapping[str, str]) -> str:
    """Only the running CE knows whether there is one."""
    name = section.get(key, str).strip()
    if name in ports or ":" in name:
        return port(section, key, name, ports)
    if naming.interface_name(name, "") != name:
        raise section.error(
            key, f"'{name}' cannot name a device: use up to 15 letters and digits, as in bond0."
        )
    return name


def address(
    section: Section, key: str, default: str | None = None
) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    text = section.get(key, str, default).strip()
    try:
        found = ipaddress.ip_address(text)
    except ValueError:
        raise section.error(
            key, f"'{text}' is not an address, such as 10.0.1.2. It takes no length."
        ) from None
    if found.is_multicast or found.is_unspecified or "%" in text:
        raise section.error(key, f"{text} is not a host's address.")
    return found


def _bgp(section: Section, fes: Collection[str]) -> Bgp:
    section.allow("local_as", "router_id", "managers", "method", "send_to_all", "hold_time", "peer")
    managers = section.texts("managers") or list(fes)[:2]
    for name in managers or ["?"]:
        if name not in fes:
            raise section.error("managers", f"the router has no FE {name}. {suggest(name, fes)}")
    router_id = address(section, "router_id") if "router_id" in section.values else None
    hold = section.whole("hold_time", 0, 65535, Bgp.hold_time)
    if router_id and router_id.version != 4:
        raise section.error("router_id", "must be written as an IPv4 address.")
    if hold in (1, 2):
        raise section.error("hold_time", "must be 0, or at least 3.")
    listed = section.listed("peer")
    if len(listed) > MAX_PEERS:
        raise section.error("peer", f"lists up to {MAX_PEERS} peers. With none, FRR's are used.")
    peers: dict[str, BgpPeer] = {}
    for each in listed:
        peer = _peer(each)
        if peers.setdefault(peer.address, peer) is not peer:
            raise each.error("address", f"{peer.address} is listed twice.")
    return Bgp(
        section.whole("local_as", 1, _MAX_AS) if "local_as" in section.values else 0,
        str(router_id or ""), managers,
        section.choice("method", METHODS, METHODS[0]), section.get("send_to_all", bool, False),
        hold, list(peers.values()),
    )  # fmt: skip


def _peer(section: Section) -> BgpPeer:
    section.allow("address", "local_address", "remote_as", "families", "password", "passive")
    remote, local = address(section, "address"), address(section, "local_address")
    if remote.version != local.version or remote == local:
        raise section.error(
            "local_address", f"must be the router's own IPv{remote.version} address for this peer."
        )
    if remote.is_link_local and remote.version == 6:
        raise section.error("address", "a link-local peer cannot be listed. Name it only to FRR.")
    families = list(dict.fromkeys(each.lower() for each in section.texts("families"))) or ["ipv4", "ipv6"]
    if unknown := [each for each in families if each not in ("ipv4", "ipv6")]:
        raise section.error("families", f"only ipv4 and ipv6 unicast can be sharded, not '{unknown[0]}'.")
    password = section.get("password", str, "")
    if len(password.encode()) > 80:
        raise section.error("password", "TCP MD5 takes up to 80 bytes.")
    return BgpPeer(
        str(remote), str(local), section.whole("remote_as", 1, _MAX_AS), families, password,
        section.get("passive", bool, False),
    )  # fmt: skip
