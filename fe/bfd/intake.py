"""Keeps the packets of the engine's sessions away from the CEs, and the CEs' own away from the peers."""

import ipaddress
from collections.abc import Mapping, Sequence

from fe.oam.messages import RELAYED, Placed
from fe.router import lanes, nftables
from fe.router.links import helpers
from forz import naming
from forz.linux.namespace import Namespace
from forz.netlink.links import Link
from forz.protocol.declared import BFD_PORTS, ECHO_PORT, MULTIHOP, BfdSession
from forz.runtime.datapath import DataPath

_TABLE, _FIRST = "forz_oam", lanes.FIRST - 1


def _relaying(port: str, sessions: list[BfdSession]) -> list[str]:
    pairs = {
        name: ", ".join(
            sorted(f"{e.peer} . {e.local}" for e in sessions if (":" in e.peer) == (name == "ip6"))
        )
        for name in ("ip", "ip6")
    }
    action = f'udp dport {BFD_PORTS[MULTIHOP]} ether daddr set {RELAYED.hex(":")} fwd to "{port}"'
    return [f"{name} saddr . {name} daddr {{ {each} }} {action}" for name, each in pairs.items() if each]


class Intake:
    """The engine has its own copy of each packet, so they are dropped as they arrive."""

    def __init__(self, namespace: Namespace, datapath: DataPath) -> None:
        self._namespace, self._datapath = namespace, datapath
        self._ruleset: nftables.Ruleset | None = None

    @property
    def is_open(self) -> bool:
        return self._ruleset is not None

    def follow(
        self, sessions: list[Placed], relays: Mapping[str, list[BfdSession]], ports: Sequence[Link]
    ) -> None:
        """The packets of the `relays` cross the fabric as if they were to leave by the port that is named."""
        flows: dict[int, set[str]] = {4: set(), 6: set()}
        muted = set()
        for placed in (each for each in sessions if each.source):
            session, local = placed.session, ipaddress.ip_address(bytes.fromhex(placed.source))
            if session.control:
                flows[local.version].add(f"{session.peer} . {local} . {BFD_PORTS[session.kind]}")
                muted.add((ipaddress.ip_address(session.peer).packed, BFD_PORTS[session.kind]))
            if session.echo:
                flows[local.version].add(f"{local} . {local} . {ECHO_PORT}")
        muted |= {
            (ipaddress.ip_address(e.peer).packed, BFD_PORTS[e.kind]) for each in relays.values() for e in each
        }
        self._datapath.muted = frozenset(muted)
        if self._ruleset is None and not (sessions or relays):
            return
        self._ruleset = self._ruleset or nftables.Ruleset(self._namespace, _TABLE)
        rules = [f"{lanes.TAGGED} accept", "meta pkttype other accept"]  # they have yet to reach their device
        rules += [
            f"{name} saddr . {name} daddr . udp dport {{ {', '.join(sorted(flows[version]))} }} drop"
            for name, version in (("ip", 4), ("ip6", 6))
            if flows[version]
        ]
        rules += [rule for port, each in sorted(relays.items()) for rule in _relaying(port, each)]
        chains = [
            f'chain in{p.index} {{ type filter hook ingress device "{p.name}" priority {_FIRST}; '
            "jump taken; }"
            for p in ports
            if nftables.is_plain(p)
        ]
        may_be_sent_some = relays or any(each.session.kind == MULTIHOP for each in sessions)
        chains += [
            f'chain {name} {{ type filter hook ingress device "{name}" priority {_FIRST}; '
            f"ether daddr {RELAYED.hex(':')} drop; }}"
            for port in ports
            if may_be_sent_some and naming.is_port(port.index)
            for name in helpers(port.index, "x").values()
        ]
        self._ruleset.load(
            "\n".join([f"table netdev {_TABLE} {{", "chain taken {", *rules, "}", *chains, "}"])
        )

    def close(self) -> None:
        if self._ruleset:
            self._ruleset.close()
