"""Tells each FE its part of what the router file declares, and again after each change or restart."""

import asyncio
import contextlib
import ipaddress
from dataclasses import replace
from typing import TYPE_CHECKING

from ce.services.mpls import Lsps
from forz import naming
from forz.errors import ForzError
from forz.netlink import codec, describe, routes
from forz.netlink.codec import INET, INET6
from forz.netlink.routes import Route
from forz.protocol import declared
from forz.protocol.declared import MULTIHOP, BfdSession, Bgp, Declared
from forz.protocol.messages import MANAGER, News
from forz.runtime.api import Command, Items

if TYPE_CHECKING:
    from ce.role import ControlElement

_AGAIN = 1.0


class Duties:
    def __init__(self, ce: "ControlElement") -> None:
        self.declared = Declared()
        self._lsps = Lsps(ce, self)
        self._ce, self._element = ce, ce.element
        self._told: dict[int, tuple[int, Declared]] = {}
        self.port_indexes: dict[str, int] = {}
        self._sessions: list[BfdSession] = []
        self._unplaced: list[str] = []
        self._places: dict[str, tuple[int, str]] = {}
        self._states: dict[str, str] = {}
        self._telling: dict[int, asyncio.Task[None]] = {}

    def commands(self) -> dict[str, Command]:
        """For the lead."""

        def summary() -> Items:
            return self._ask_manager("bgp")

        def merged(prefix: str = "", limit: int = 1000) -> Items:
            return self._ask_manager("bgp-routes", prefix=prefix, limit=limit)

        def sessions(engine: bool = False) -> Items:
            return self._ask_all("bfd", engine=engine)

        def links() -> Items:
            return self._ask_all("links")

        def lsps() -> Items:
            return self._ask_all("lsps")

        async def set_sessions(fe: int, origin: int, text: str, whole: bool) -> Items:
            arguments = {"origin": origin, "text": text, "whole": whole}
            answer = (await self._ce.queries.ask([fe], "bfd-sessions", arguments))[fe]
            if answer.error:
                raise ForzError(answer.error)
            yield answer.rows

        return {
            "bgp": summary,
            "bgp-routes": merged,
            "bfd": sessions,
            "links": links,
            "lsps": lsps,
            **self._lsps.commands(),
            "bfd-sessions": set_sessions,
        }

    def warnings(self) -> list[str]:
        lost = [f"no port leads to {peer}, so its BFD session does not run" for peer in self._unplaced[:5]]
        return lost + self._lsps.warnings()

    def untold(self) -> list[int]:
        return [fe for fe in self._ce.leader.cursors if self._told.get(fe) != self._wanted(fe)]

    def place(self, session: BfdSession) -> BfdSession | None:
        """With its port. A session stays where it is while there is no route, which its failure may cause."""
        if session.interface:
            index = self.port_indexes.get(session.interface)
            return replace(session, port=index) if index else None
        if session.port and session.kind != MULTIHOP:
            return session if naming.is_port(session.port) else None
        peer = ipaddress.ip_address(session.peer).packed
        header = routes.RTMSG.pack(INET if len(peer) == 4 else INET6, 8 * len(peer), 0, 0, 0, 0, 0, 0, 0)
        with contextlib.suppress(OSError):
            route = Route.parse(
                self._ce.devices.netlink.ask(
                    codec.message(codec.GETROUTE, 0, header + codec.pack({routes.DST: peer}))
                )
            )
            hop = route.hops()[0]
            if naming.is_port(hop.device) and (session.kind == MULTIHOP or not hop.gateway):
                local = session.local or describe.address(route.attributes.get(routes.PREFSRC, b""))
                self._places[session.name] = hop.device, local
        port, local = self._places.get(session.name, (0, ""))
        return (
            replace(session, port=port, local=local if session.kind == MULTIHOP else session.local)
            if port
            else None
        )

    def hear(self, news: News) -> None:
        for row in news.rows if news.topic == "lsp" else ():
            self._element.journal.note("lsp", str(row.get("text")), str(row.get("fe")))
        for row in news.rows if news.topic == "bfd" else ():
            was, self._states[row["key"]] = self._states.get(row["key"]), row["state"]
            if (
                was != row["state"]
                and ("up" in (was, row["state"]) or (was is None and row["failed"]))
                and (len(self._states) < 50 or self._element.journal.is_due("bfd"))
            ):
                text = f"BFD with {row['peer']} on {row['port']} is {row['state'].replace('_', ' ')}"
                self._element.journal.note("bfd", text, row["fe"])

    async def _ask_all(self, command: str, **arguments: object) -> Items:
        answers = await self._ce.queries.ask(self._ce.leader.cursors, command, arguments)
        yield [row for answer in answers.values() for row in answer.rows]
        for fe, answer in answers.items():
            if answer.error:
                raise ForzError(f"{self._ce.roster.name(fe)} is left out: {answer.error}")

    def declare(self, text: str) -> None:
        self.declared = declared.load(text)
        # With no manager there, a bgpd must not have the session to itself.
        self._element.registry.declare("bgp", self.declared.bgp.filters(discard=True))
        if self.declared.bgp.peers:
            self._ce.form_team()
        if self._ce.team:
            self._ce.team.keep_orphans(bool(self.declared.bgp.peers))
        self.pass_on()

    def pass_on(self) -> None:
        if not self._ce.is_lead:
            self._told.clear()
            return
        if self.declared != Declared():
            self.port_indexes = {
                link.altname: link.index for link in self._ce.devices.all() if naming.is_port(link.index)
            }
        placed = [(each.peer, self.place(each)) for each in self.declared.bfd]
        self._sessions, self._unplaced = (
            [each for _, each in placed if each],
            [peer for peer, each in placed if not each],
        )
        for fe, cursor in self._ce.leader.cursors.items():
            if cursor.report.version and fe not in self._telling and self._told.get(fe) != self._wanted(fe):
                self._telling[fe] = asyncio.create_task(self._tell(fe))

    def _wanted(self, fe: int) -> tuple[int, Declared]:
        member, bgp = self._element.members[fe], self.declared.bgp
        sessions = [each for each in self._sessions if naming.owner_of(each.port) == fe]
        sessions += [each for each in self.declared.bfd if each.peer in self._unplaced]
        bgp = bgp if member.profile.name in bgp.managers else Bgp()
        return member.run, replace(self.declared, bgp=bgp, bfd=sessions, additions=self._lsps.additions)

    async def _tell(self, fe: int) -> None:
        try:
            wanted = self._wanted(fe)
            answer = (await self._ce.queries.ask([fe], "duties", {"text": declared.dump(wanted[1])}))[fe]
            if answer.rows:
                self._told[fe] = wanted
                self._lsps.adopt(answer.rows[0].get("additions", {}))
            else:
                await asyncio.sleep(_AGAIN)
        except KeyError:  # it has left
            pass
        finally:
            del self._telling[fe]
        self.pass_on()

    async def _ask_manager(self, command: str, **arguments: object) -> Items:
        if not self.declared.bgp.peers:
            raise ForzError("BGP is not sharded here: the router file has no [bgp]. Ask FRR with vtysh.")
        managers = [
            (not service.active, fe)
            for fe, profile in self._element.profiles().items()
            for service in profile.services
            if (service.name, service.kind) == ("bgp", MANAGER)
        ]
        if not managers or min(managers)[0]:
            raise ForzError(f"no session manager is active on {' or '.join(self.declared.bgp.managers)}.")
        fe = min(managers)[1]
        answer = (await self._ce.queries.ask([fe], command, arguments, 20))[fe]
        if answer.error:
            raise ForzError(answer.error)
        standbys = sorted({self._ce.roster.name(n) for _, n in managers if n != fe})
        yield [row | {"standbys": standbys} if command == "bgp" else row for row in answer.rows]
