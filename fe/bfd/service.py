"""This FE's BFD sessions: finds each one's link, hands it to the engine, and passes on its news."""

import asyncio
import dataclasses
import ipaddress
from typing import TYPE_CHECKING, Any

from fe.backends.contract import Packet
from fe.oam.client import EngineClient
from fe.router import nftables
from forz import naming
from forz.netlink.addresses import Address
from forz.netlink.codec import INET, INET6
from forz.netlink.neighbors import Neighbor
from forz.netlink.rules import covers
from forz.protocol import payload
from forz.protocol.declared import BFD_PORTS, ECHO_PORT, MICRO, MULTIHOP, BfdSession
from forz.protocol.envelope import ALL_CES, Type
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import Detour, News
from forz.runtime.api import Command, Items
from forz.runtime.worker import Worker

if TYPE_CHECKING:
    from fe.role import ForwardingElement

_TABLE = "forz_oam"
_SOON, _LATER = 0.2, 2.0
_NEWS_A_DATAGRAM = 4


class Bfd:
    def __init__(self, fe: "ForwardingElement", engine: EngineClient) -> None:
        self.rows: dict[str, dict[str, Any]] = {}
        self.invalid: dict[str, int] = {}
        self._fe, self._element = fe, fe.element
        self.engine = engine
        engine.follow(self._heard, self._engine_started)
        self._wanted: dict[str, BfdSession] = {}
        self._placed: dict[str, dict[str, Any]] = {}
        self._system, self._lldp = "", dict[str, Any]()
        self._neighbors: dict[str, dict[str, Any]] = {}
        self._ruleset: nftables.Ruleset | None = None
        self._news: list[dict[str, Any]] = []
        self._worker = Worker(self._place)

    def commands(self) -> dict[str, Command]:
        return {"bfd": self._sessions, "links": self._links}

    def configure(self, sessions: list[BfdSession], system: str) -> None:
        """Of two with the same key, the first counts. With a `system`, LLDP is sent under that name."""
        self._wanted, self._system = {each.name: each for each in reversed(sessions)}, system
        self.rows = {key: row for key, row in self.rows.items() if key in self._wanted}
        self._placed = {key: each for key, each in self._placed.items() if key in self._wanted}
        self.engine.start(only_if_there=not (sessions or system))
        self.engine.send(keep=list(self._wanted))
        self._act()
        self.refresh()

    def refresh(self) -> None:
        if self.engine.wanted:
            self._worker.wake()

    def failed_members(self) -> set[int]:
        """The ports that micro-BFD keeps out of use. Taking a session down on purpose is no failure."""
        rows = ((each.port, self.rows.get(key)) for key, each in self._wanted.items() if each.kind == MICRO)
        return {
            port
            for port, row in rows
            if row and row["state"] != "up" and "admin_down" not in (row["state"], row["remote"]["state"])
        }

    def close(self, *, stop: bool) -> None:
        self._worker.stop()
        if stop and self._ruleset:
            self._ruleset.close()

    def _engine_started(self) -> None:
        self._placed, self._lldp = {}, {"system": None}
        self.engine.send(keep=list(self._wanted))
        self._worker.wake()

    def _place(self, now: float) -> float:
        backend, links = self._fe.backend, self._fe.ports.links
        own = {port: list(map(Address.parse, held)) for port, held in backend.addresses().items()}
        known = {(each.index, each.address): each.mac for each in backend.neighbors() if each.valid}
        pending = False
        for key, session in self._wanted.items():
            before, peer = self._placed.get(key), ipaddress.ip_address(session.peer).packed
            port, neighbor = session.port, peer
            if session.kind == MULTIHOP:
                way = backend.trace(Packet(peer))
                port = way["index"] if way["action"] == "forward" else session.port
                neighbor = ipaddress.ip_address(way["via"]).packed if way.get("via") else peer
            source = (
                ipaddress.ip_address(session.local).packed
                if session.local
                else _source(own.get(port, []), peer)
            )
            mac = known.get((port, neighbor), b"")
            up = self.rows.get(key, {}).get("state") == "up"
            if port in links and session.kind != MICRO and not (up and session.kind != MULTIHOP):
                backend.resolve(Neighbor(INET if len(neighbor) == 4 else INET6, port, neighbor))
                pending |= not mac and links[port].carrier
            if not source and up:  # a backend that has just restarted has no addresses yet
                continue
            placed = {
                "session": vars(session),
                "port": port,
                "source": source.hex(),
                "own_mac": links[port].mac.hex() if port in links else bytes(6).hex(),
                "next_mac": mac.hex() or (before["next_mac"] if before and before["port"] == port else ""),
            }
            if placed != before:
                self._placed[key] = placed
                self.engine.send(set=key, placed=placed)
        self._consume()
        ports = [[index, link.name, link.mac.hex()] for index, link in links.items()]
        if (lldp := {"system": self._system, "ports": ports} if self._system else {}) != self._lldp:
            self._lldp = lldp
            self.engine.send(lldp=lldp)
        return now + (_SOON if pending else _LATER) * (1 + len(self._wanted) / 200)

    def _consume(self) -> None:
        """The engine has its own copy of these packets, so they go no further. A CE's are not sent."""
        found: dict[int, set[str]] = {4: set(), 16: set()}
        muted = set()
        for key, placed in self._placed.items():
            session, source = self._wanted[key], bytes.fromhex(placed["source"])
            if source:
                local = ipaddress.ip_address(source)
                found[len(source)] |= (
                    {f"{session.peer} . {local} . {BFD_PORTS[session.kind]}"} if session.control else set()
                )
                found[len(source)] |= {f"{local} . {local} . {ECHO_PORT}"} if session.echo else set()
                muted |= (
                    {(ipaddress.ip_address(session.peer).packed, BFD_PORTS[session.kind])}
                    if session.control
                    else set()
                )
        self._element.datapath.muted = frozenset(muted)
        if self._ruleset is None and not self._placed:
            return
        self._ruleset = self._ruleset or nftables.Ruleset(self._fe.devices.netlink.namespace, _TABLE)
        rules = [
            f"{name} saddr . {name} daddr . udp dport {{ {', '.join(sorted(found[size]))} }} drop"
            for name, size in (("ip", 4), ("ip6", 16))
            if found[size]
        ]
        chains = [
            f'chain in{index} {{ type filter hook ingress device "{link.name}" priority -10; jump taken; }}'
            for index, link in self._fe.ports.links.items()
            if nftables.is_plain(link)
        ]
        self._ruleset.load(
            "\n".join([f"table netdev {_TABLE} {{", "chain taken {", *rules, "}", *chains, "}"])
        )

    def _heard(self, message: dict[str, Any]) -> None:
        if "punt" in message:
            self._element.datapath.steer(
                message["port"], [bytes(OFFLOAD_BYTES) + bytes.fromhex(message["punt"])]
            )
        elif "report" in message:
            self.invalid, self._neighbors = message["invalid"], message["neighbors"]
        elif (row := message.get("session")) and row["key"] in self._wanted:
            old, self.rows[row["key"]] = self.rows.get(row["key"], {}), row
            if any(old.get(field) != row[field] for field in ("state", "failed", "interval_ms", "remote")):
                if not self._news:
                    asyncio.get_running_loop().call_soon(self._act)
                self._news.append(self._row(row["key"]))
            if old.get("state", "down") != row["state"] and "up" in (old.get("state"), row["state"]):
                self._log(row)

    def _log(self, row: dict[str, Any]) -> None:
        if len(self._wanted) < 50 or self._element.journal.is_due("bfd"):
            text = f"BFD with {self._wanted[row['key']].peer} is {row['state'].replace('_', ' ')}"
            self._element.journal.note("bfd", text, self._element.options.name)

    def _act(self) -> None:
        failed = [
            self._wanted[key]
            for key, row in self.rows.items()
            if row["failed"] and self._wanted[key].kind != MULTIHOP
        ]
        detours = {
            Detour(each.port, b"" if each.kind == MICRO else ipaddress.ip_address(each.peer).packed)
            for each in failed
        }
        self._element.announce(detours=sorted(detours, key=dataclasses.astuple))
        self._fe.set_unusable(self.failed_members())
        news, self._news = self._news, []
        for start in range(0, len(news), _NEWS_A_DATAGRAM):
            self._element.socket_thread.send(
                Type.NEWS, ALL_CES, payload.encode(News("bfd", news[start : start + _NEWS_A_DATAGRAM]))
            )

    def _row(self, key: str) -> dict[str, Any]:
        session, placed = self._wanted[key], self._placed.get(key, {})
        link = self._fe.ports.links.get(placed.get("port", session.port))
        source = bytes.fromhex(placed.get("source", ""))
        return {
            "fe": self._element.options.name,
            "port": link and link.name,
            "peer": session.peer,
            "local": str(ipaddress.ip_address(source)) if source else None,
            "kind": session.kind if session.control else "echo",
            **self.rows[key],
        }

    async def _sessions(self, engine: bool = False) -> Items:
        """With `engine`, one row about that instead."""
        report = await self.engine.report() if self.engine.wanted else {}
        if engine:
            yield (
                [{"fe": self._element.options.name, **report["engine"], "invalid": report["invalid"]}]
                if report
                else []
            )
        else:
            yield [self._row(key) for key in sorted(self.rows)]

    async def _links(self) -> Items:
        if self.engine.wanted:
            await self.engine.report()
        yield self.links()

    def links(self) -> list[dict[str, Any]]:
        """As of the engine's last report."""
        measured = {self._wanted[key].port: row for key, row in self.rows.items() if self._wanted[key].echo}
        return [
            {
                "port": link.name,
                "fe": self._element.options.name,
                **{
                    field: measured.get(index, {}).get(field) for field in ("latency_ms", "jitter_ms", "loss")
                },
                **dict.fromkeys(("neighbor", "neighbor_port", "neighbor_is_forz", "neighbor_latency_ms")),
                **self._neighbors.get(str(index), {}),
            }
            for index, link in self._fe.ports.links.items()
            if naming.is_port(index)
        ]


def _source(addresses: list[Address], peer: bytes) -> bytes:
    alike = [each for each in addresses if len(each.local) == len(peer)]
    return max(alike, key=lambda each: covers(each.peer, each.length, peer)).local if alike else b""
