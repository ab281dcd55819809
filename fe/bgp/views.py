"""What `forz bgp` shows."""

import asyncio
import ipaddress
import itertools
import time
from collections import Counter
from typing import Any

from fe.bgp import messages
from fe.bgp.manager import Manager
from fe.bgp.messages import IPV4, Path
from fe.bgp.peer import Peer
from forz.errors import ForzError
from forz.netlink import describe
from forz.protocol import neighbors, services
from forz.runtime.api import Command, Items

_SLICE = 20_000
_AS_SET = 1


def _text(family: int, prefix: bytes) -> str:
    return f"{describe.address(prefix[1:].ljust(4 if family == IPV4 else 16, bytes(1)))}/{prefix[0]}"


def _path_fields(path: Path, width: int) -> dict[str, Any]:
    listed, hop = (path, b"") if isinstance(path, bytes) else path
    found = {kind: value for kind, value, _ in messages.attributes(listed)}
    words, rest = [], found.get(messages.AS_PATH, b"")
    while len(rest) >= 2:
        end = 2 + width * rest[1]
        numbers = [str(int.from_bytes(rest[at : at + width])) for at in range(2, min(end, len(rest)), width)]
        words += ["{" + ",".join(numbers) + "}"] if rest[0] == _AS_SET else numbers
        rest = rest[end:]
    return {
        "next_hop": describe.address(hop[:16] or found.get(messages.NEXT_HOP, b"")),
        "as_path": " ".join(words),
    }


class Views:
    def __init__(self, manager: Manager) -> None:
        self._manager, self._shares = manager, manager.shares

    def commands(self) -> dict[str, Command]:
        return {"bgp": self._summary, "bgp-routes": self._routes, "bgp-report": self._report}

    async def _report(self, text: str) -> Items:
        yield [services.as_row(self._manager.hear(neighbors.read(text)))]

    def _name(self, process: int) -> str | None:
        return self._manager.pool.processes[process].name if process in self._manager.pool.processes else None

    def _session(self, peer: Peer) -> dict[str, Any]:
        flow = peer.flow
        return {
            "peer": peer.settings.address,
            "remote_as": flow.outer.session.theirs.asn if flow else peer.settings.remote_as,
            "state": peer.state,
            "seconds": round(time.monotonic() - peer.since, 1),
            "flaps": peer.flaps,
            "received": len(flow.inbound) if flow else 0,
            "announced": len(flow.outbound) if flow else 0,
            "processes": [self._name(each) for each in sorted(flow.inner if flow else ())],
            "last_error": peer.last_error or None,
        }

    async def _summary(self, count: bool = True) -> Items:
        manager, shares, buckets = self._manager, self._shares, Counter[int]()
        for flow in manager.flows() if count else ():
            for family, table in flow.inbound.routes.items():
                prefixes = iter(list(table))
                while some := list(itertools.islice(prefixes, _SLICE)):
                    buckets.update(map(shares.bucket, itertools.repeat(family), some))
                    await asyncio.sleep(0)
        backups = shares.backups() if count else [0] * len(shares.owners)
        rows, warnings = [], []
        for number, process in sorted(manager.pool.processes.items()):
            owned = [bucket for bucket, owner in enumerate(shares.owners) if owner == number] if count else []
            rows.append(
                {
                    "process": process.name,
                    "state": "active" if number in shares.alive else "joining",
                    "share": round(len(owned) / len(shares.owners), 4),
                    "routes": sum(buckets[bucket] for bucket in owned),
                    "backups": sorted(filter(None, map(self._name, {backups[bucket] for bucket in owned}))),
                }
            )
            warnings += [f"{process.name}: {process.refusal}"] if process.refusal else []
        warnings += [f"one process has the whole table, for {why}" for why in manager.undivided]
        sessions = list(map(self._session, manager.peers.values()))
        yield [
            {
                "method": shares.method,
                "settled": manager.pool.settled,
                "sessions": sessions,
                "shares": rows,
                "warnings": warnings,
            }
        ]

    async def _routes(self, prefix: str = "", limit: int = 1000) -> Items:
        """Each route that a peer has sent or been sent; with `prefix`, those that hold it."""
        flows = {address: peer.flow for address, peer in self._manager.peers.items() if peer.flow}
        tables = [each for flow in flows.values() for each in (flow.inbound.routes, flow.outbound.sent)]
        rows = list[dict[str, Any]]()
        if prefix:
            try:
                network = ipaddress.ip_network(prefix.strip(), strict=False)
            except ValueError:
                raise ForzError(f"'{prefix}' is not an IPv4 or IPv6 address or prefix.") from None
            wider = (network.supernet(new_prefix=n) for n in range(network.prefixlen, -1, -1))
            family = IPV4 if network.version == 4 else messages.IPV6
            keys = [
                (family, bytes([each.prefixlen]) + each.network_address.packed[: (each.prefixlen + 7) // 8])
                for each in wider
            ]
        else:
            first = {
                (f, p)
                for each in tables
                for f, table in each.items()
                for p in itertools.islice(table, max(limit, 0))
            }
            keys = sorted(first, key=lambda key: (key[0], key[1][1:], key[1][0]))[:limit]
        for family, key in keys:
            paths = [
                {
                    "peer": address,
                    **_path_fields(path, 4 if flow.outer.session.theirs.four_octets else 2),
                }
                for address, flow in flows.items()
                if (path := flow.inbound.routes[family].get(key)) is not None
            ]
            told = [address for address, flow in flows.items() if key in flow.outbound.sent[family]]
            if paths or told:
                owner = self._name(self._shares.owner(family, key))
                rows.append(
                    {"prefix": _text(family, key), "process": owner, "paths": paths, "announced_to": told}
                )
        yield rows
