"""This FE's BFD sessions and LLDP: hands them to the engine, and acts on its news."""

import asyncio
import dataclasses
import ipaddress
from collections.abc import Callable, Iterator

import msgspec

from fe.bfd.intake import Intake
from fe.bfd.links import LinkFinder
from fe.oam import messages
from fe.oam.client import EngineClient
from fe.oam.messages import Lldp, LldpNeighbor, Placed, Reply
from fe.router import nftables
from fe.router.links import is_built
from fe.service import Assigned, Context, Service
from forz import naming
from forz.netlink import stacking
from forz.netlink.links import Link
from forz.protocol import services
from forz.protocol.declared import MICRO, MULTIHOP, BfdSession
from forz.protocol.frames import OFFLOAD_BYTES
from forz.protocol.messages import Detour
from forz.protocol.services import BFD_NEWS, BfdNews, BfdState
from forz.runtime.api import Command, Items
from forz.runtime.datapath import DataPath
from forz.runtime.worker import Worker

_SOON, _LATER = 0.2, 2.0
_MAX_WARNINGS = 5
_SLICE = 64
"""The sessions that are placed at a time. A multihop one takes several questions to the kernel."""
_MANY = 50
"""With more sessions than this, only some of their changes are logged."""
Avoid = Callable[[list[Detour], set[int]], None]
"""Told the next hops that are dead, and the ports that micro-BFD keeps out of use."""


class BfdService(Service):
    def __init__(self, context: Context, engine: EngineClient, datapath: DataPath, avoid: Avoid) -> None:
        self._context, self._engine, self._datapath, self._avoid = context, engine, datapath, avoid
        self._intake = Intake(context.devices.netlink.namespace, datapath)
        self._wanted: dict[str, BfdSession] = {}
        self._elsewhere: dict[str, BfdSession] = {}
        self._placed: dict[str, Placed] = {}
        self._states: dict[str, BfdState] = {}
        self._refused: dict[str, str] = {}
        self._devices: dict[int, Link] = {}
        self._system = ""
        self._lldp: Lldp | None = Lldp()
        """What the engine has been told, if that is known."""
        self._news: list[BfdNews] = []
        self._warned: list[str] = []
        self._worker = Worker(self._step)
        self._pass: Iterator[float] = iter(())
        self._is_stale = False
        """Whether something has changed since the present pass began."""
        engine.follow(self._heard, self._engine_started)

    def configure(self, assigned: Assigned) -> None:
        """Of two sessions with the same name the first counts, so one that is declared wins over bfdd's."""
        asked = (each for ce in sorted(assigned.sessions) for each in assigned.sessions[ce])
        every = {each.name: each for each in reversed([*assigned.declared.bfd, *asked])}
        self._elsewhere = {key: each for key, each in every.items() if self._is_elsewhere(each)}
        self._wanted = {key: each for key, each in every.items() if key not in self._elsewhere}
        self._system = assigned.declared.lldp
        self._states = {key: each for key, each in self._states.items() if key in self._wanted}
        self._placed = {key: each for key, each in self._placed.items() if key in self._wanted}
        self._engine.start(only_if_there=not (self._wanted or self._system))
        self._engine.send(messages.KeepSessions(list(self._wanted), list(self._elsewhere)))
        self._act()
        self.refresh()

    def refresh(self) -> None:
        if self._engine.wanted or self._elsewhere or self._intake.is_open:
            self._is_stale = True
            self._worker.wake()

    def commands(self) -> dict[str, Command]:
        return {"bfd": self._sessions, "links": self._links}

    def warnings(self) -> list[str]:
        refused = [(self._wanted[key].peer, why) for key, why in self._refused.items() if key in self._wanted]
        found = [f"the BFD session with {peer} does not run: {why}" for peer, why in refused]
        found += [
            f"{each.peer} wants no echoes, so that link is not measured. echo_unasked = true sends them"
            for key, each in self._wanted.items()
            if each.echo
            and each.control
            and not (each.echo_unasked or each.discriminator)
            and key in self._states
            and self._states[key].state == "up"
            and not (self._states[key].remote.echo_ms or self._states[key].latency_ms)
        ]
        return found[:_MAX_WARNINGS]

    def close(self, *, forwards_on: bool) -> None:
        self._worker.stop()
        if not forwards_on:
            self._intake.close()

    def _engine_started(self) -> None:
        self._placed, self._lldp = {}, None
        self._engine.send(messages.KeepSessions(list(self._wanted), list(self._elsewhere)))
        self.refresh()

    def _is_elsewhere(self, session: BfdSession) -> bool:
        """Every FE hears of a multihop session, since its packets may arrive at any."""
        return (
            session.kind == MULTIHOP and (session.fe or self._context.options.id) != self._context.options.id
        )

    def _step(self, now: float) -> float:
        if (pause := next(self._pass, None)) is None:
            self._pass, self._is_stale = self._place(), False
            pause = next(self._pass)
        return now if self._is_stale else now + pause

    def _place(self) -> Iterator[float]:
        """One pass over the sessions. After each slice it gives the time until the next."""
        ports = self._context.ports()
        self._devices = self._own_links() if self._wanted or self._elsewhere else dict(ports)
        finder = LinkFinder(self._context.lookups, self._devices)
        for count, key in enumerate(list(self._wanted), 1):
            if not count % _SLICE:
                yield 0
            if not (session := self._wanted.get(key)):
                continue
            is_up = key in self._states and self._states[key].state == "up"
            placed = finder.place(session, self._placed.get(key), is_up=is_up)
            if placed and placed != self._placed.get(key):
                self._placed[key] = placed
                self._refused.pop(key, None)
                self._engine.send(messages.SetSession(key, placed))
        used = {*ports, *(each.port for each in self._placed.values())}
        is_any = self._elsewhere or any(each.kind == MULTIHOP for each in self._wanted.values())
        links = [each for index, each in self._devices.items() if is_any or index in used]
        self._intake.follow(list(self._placed.values()), self._relays(), links)
        listed = [(index, link.name, link.mac.hex()) for index, link in ports.items()]
        if (lldp := Lldp(self._system, listed) if self._system else Lldp()) != self._lldp:
            self._lldp = lldp
            self._engine.send(messages.SetLldp(lldp))
        yield (_SOON if finder.is_resolving else _LATER) * (1 + len(self._wanted) / 200)

    def _relays(self) -> dict[str, list[BfdSession]]:
        """By the name of a port of the FE that runs them."""
        known = {link.index: link for link in self._context.devices.all()} if self._elsewhere else {}
        relays: dict[str, list[BfdSession]] = {}
        for session in self._elsewhere.values():
            port = known.get(session.port)
            while port and not naming.is_port(port.index):  # a VLAN or a macvlan
                port = known.get(port.parent)
            if port and nftables.is_plain(port) and session.local:
                relays.setdefault(port.name, []).append(session)
        return relays

    def _own_links(self) -> dict[int, Link]:
        """This FE's ports, and the VLANs and macvlans on them."""
        known, fe = {link.index: link for link in self._context.devices.all()}, self._context.options.id
        uppers = {
            i: link for i, link in known.items() if is_built(link) and stacking.owner_of(i, known) == fe
        }
        return {**self._context.ports(), **uppers}

    def _heard(self, reply: Reply) -> None:
        if isinstance(reply, messages.Punt):
            self._datapath.steer(reply.port, [bytes(OFFLOAD_BYTES) + bytes.fromhex(reply.punt)])
        elif isinstance(reply, messages.SessionChanged) and reply.session.key in self._wanted:
            self._changed(reply.session)
        elif isinstance(reply, messages.Failure) and reply.about in self._wanted:
            self._refused[reply.about] = reply.failure
            self._context.warned()

    def _changed(self, new: BfdState) -> None:
        old, self._states[new.key] = self._states.get(new.key), new
        if old is None or _gist(old) != _gist(new):
            if not self._news:
                asyncio.get_running_loop().call_soon(self._act)
            self._news.append(self._describe(new))
        journal, was_up = self._context.journal, old is not None and old.state == "up"
        if was_up != (new.state == "up") and (len(self._wanted) < _MANY or journal.is_due("bfd")):
            text = f"BFD with {self._wanted[new.key].peer} is {new.state.replace('_', ' ')}"
            journal.note("bfd", text, self._context.options.name)

    def _act(self) -> None:
        """Taking a session down on purpose is no failure."""
        detours, unusable = set(), set()
        for key, state in self._states.items():
            session = self._wanted[key]
            if state.failed and session.kind != MULTIHOP:
                gateway = b"" if session.kind == MICRO else ipaddress.ip_address(session.peer).packed
                detours.add(Detour(session.port, gateway))
            on_purpose = "admin_down" in (state.state, state.remote.state)
            if session.kind == MICRO and state.state != "up" and not on_purpose:
                unusable.add(session.port)
        self._avoid(sorted(detours, key=dataclasses.astuple), unusable)
        if (warnings := self.warnings()) != self._warned:
            self._warned = warnings
            self._context.warned()
        news, self._news = self._news, []
        self._context.tell(BFD_NEWS, news)

    def _describe(self, state: BfdState) -> BfdNews:
        session, placed = self._wanted[state.key], self._placed.get(state.key)
        index = placed.port if placed else session.port
        link = self._context.ports().get(index) or self._devices.get(index)
        return BfdNews(
            **msgspec.structs.asdict(state),
            fe=self._context.options.name,
            port=link.name if link else None,
            peer=session.peer,
            local=str(ipaddress.ip_address(bytes.fromhex(placed.source)))
            if placed and placed.source
            else None,
            kind=session.kind if session.control else "echo",
        )

    async def _sessions(self, engine: bool = False) -> Items:
        """With `engine`, one row about that instead."""
        report = await self._engine.report() if self._engine.wanted else None
        if not engine:
            yield [services.as_row(self._describe(self._states[key])) for key in sorted(self._states)]
        elif report:
            facts = services.as_row(report.engine) | {"version": self._engine.version}
            yield [{"fe": self._context.options.name, **facts, "invalid": report.invalid}]

    async def _links(self) -> Items:
        neighbors = (await self._engine.report()).neighbors if self._engine.wanted else {}
        echoed = {
            self._wanted[key].port: each for key, each in self._states.items() if self._wanted[key].echo
        }
        yield [
            {
                "port": link.name,
                "fe": self._context.options.name,
                **{
                    field: getattr(echoed.get(index), field, None)
                    for field in ("latency_ms", "jitter_ms", "loss")
                },
                **services.as_row(neighbors.get(index, LldpNeighbor())),
            }
            for index, link in self._context.ports().items()
        ]


def _gist(session: BfdState) -> object:
    """A change of this is news."""
    return session.state, session.failed, session.interval_ms, session.remote
