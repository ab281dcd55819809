"""What the CEs have asked this FE to run. It is stored, so that it needs no CE after a restart."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING

from fe.bfd.service import Bfd
from fe.bgp.supervisor import Supervisor
from fe.mpls.service import LabelService
from fe.oam.client import EngineClient
from forz import naming, state
from forz.errors import ForzError, Rejected
from forz.protocol import declared, mpls, payload
from forz.protocol.declared import BfdSession, Bgp, Declared
from forz.runtime.api import Command, Items

if TYPE_CHECKING:
    from fe.role import ForwardingElement

_FILE = "duties.json"


@dataclass(frozen=True)
class _Stored:
    declared: Declared = field(default_factory=Declared)
    sessions: dict[str, list[BfdSession]] = field(default_factory=dict)
    """Those that each CE's bfdd has asked for, by the CE's id."""


class Duties:
    def __init__(self, fe: "ForwardingElement") -> None:
        self._engine = EngineClient(fe.devices.netlink.namespace)
        self.bfd, self.mpls = Bfd(fe, self._engine), LabelService(fe, self._engine)
        self._path = fe.element.options.state_dir / _FILE
        self._bgp = Supervisor(fe.element.options)
        self._current = state.load(self._path, _Stored)

    def start(self) -> None:
        own, asked = self._current.declared, self._current.sessions
        self._bgp.configure(own.bgp)
        self.bfd.configure([*own.bfd, *(each for ce in sorted(asked) for each in asked[ce])], own.lldp)
        self.mpls.configure(mpls.merge(own.mpls, own.additions)[0])

    def refresh(self) -> None:
        self.bfd.refresh()
        self.mpls.refresh()

    def commands(self) -> dict[str, Command]:
        return {
            "duties": self._set,
            "bfd-sessions": self._set_sessions,
            **self._bgp.commands(),
            **self.bfd.commands(),
            **self.mpls.commands(),
        }

    def close(self, *, forwards_on: bool, released: bool) -> None:
        self._bgp.configure(Bgp())
        self.bfd.close(stop=not forwards_on)
        self._engine.close(stop=not forwards_on)
        if not forwards_on:
            self.mpls.close()
        if released:
            self._path.unlink(missing_ok=True)

    def _adopt(self, wanted: _Stored) -> None:
        if wanted != self._current:
            state.save(self._path, wanted)
            self._current = wanted
        self.start()

    async def _set(self, text: str) -> Items:
        """A session with no port is one that the CE has no route for. It stays if it runs here already."""
        wanted, here = (
            declared.load(text),
            {(each.kind, each.peer): each for each in self._current.declared.bfd},
        )
        sessions = [
            each if naming.is_port(each.port) else here.get((each.kind, each.peer)) for each in wanted.bfd
        ]
        additions = max(wanted.additions, self._current.declared.additions, key=lambda each: each.serial)
        wanted = replace(wanted, bfd=[each for each in sessions if each], additions=additions)
        self._adopt(replace(self._current, declared=wanted))
        await self.mpls.settle()
        yield [{"additions": asdict(additions)}]

    async def _set_sessions(self, origin: int, text: str, whole: bool) -> Items:
        """Unless it is `whole`, the list only adds to what that CE asked for before."""
        try:
            sessions = payload.convert(list[BfdSession], json.loads(text))
        except (ValueError, Rejected) as error:
            raise ForzError(f"the sessions cannot be read ({error}).") from None
        earlier = [] if whole else self._current.sessions.get(str(origin), [])
        merged = list({each.name: each for each in (*earlier, *sessions)}.values())
        asked = {ce: each for ce, each in (self._current.sessions | {str(origin): merged}).items() if each}
        self._adopt(replace(self._current, sessions=asked))
        yield [{"sessions": len(merged)}]
