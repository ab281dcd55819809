"""Keeps the packets of the engine's sessions away from the CEs, and the CEs' own away from the peers."""

import ipaddress
from collections.abc import Iterable

from fe.oam.messages import Placed
from fe.router import lanes, nftables
from forz.linux.namespace import Namespace
from forz.netlink.links import Link
from forz.protocol.declared import BFD_PORTS, ECHO_PORT
from forz.runtime.datapath import DataPath

_TABLE, _FIRST = "forz_oam", lanes.FIRST - 1


class Intake:
    """The engine has its own copy of each packet, so they are dropped as they arrive."""

    def __init__(self, namespace: Namespace, datapath: DataPath) -> None:
        self._namespace, self._datapath = namespace, datapath
        self._ruleset: nftables.Ruleset | None = None

    def follow(self, sessions: list[Placed], ports: Iterable[Link]) -> None:
        flows: dict[int, set[str]] = {4: set(), 6: set()}
        muted = set()
        for placed in (each for each in sessions if each.source):
            session, local = placed.session, ipaddress.ip_address(bytes.fromhex(placed.source))
            if session.control:
                flows[local.version].add(f"{session.peer} . {local} . {BFD_PORTS[session.kind]}")
                muted.add((ipaddress.ip_address(session.peer).packed, BFD_PORTS[session.kind]))
            if session.echo:
                flows[local.version].add(f"{local} . {local} . {ECHO_PORT}")
        self._datapath.muted = frozenset(muted)
        if self._ruleset is None and not sessions:
            return
        self._ruleset = self._ruleset or nftables.Ruleset(self._namespace, _TABLE)
        rules = [f"{lanes.TAGGED} accept", "meta pkttype other accept"]  # they have yet to reach their device
        rules += [
            f"{name} saddr . {name} daddr . udp dport {{ {', '.join(sorted(flows[version]))} }} drop"
            for name, version in (("ip", 4), ("ip6", 6))
            if flows[version]
        ]
        chains = [
            f'chain in{p.index} {{ type filter hook ingress device "{p.name}" priority {_FIRST}; '
            "jump taken; }"
            for p in ports
            if nftables.is_plain(p)
        ]
        self._ruleset.load(
            "\n".join([f"table netdev {_TABLE} {{", "chain taken {", *rules, "}", *chains, "}"])
        )

    def close(self) -> None:
        if self._ruleset:
            self._ruleset.close()
