"""This FE's part of the router's MPLS: loads the backend's label switch, and gives the engine its orders."""

from collections.abc import Iterator
from typing import Any

from fe.backends.contract import Decision, SwitchesLabels
from fe.mpls import live, orders
from fe.mpls.alarms import Alarms
from fe.mpls.live import Live
from fe.mpls.rows import EndRow, Measures, Row
from fe.mpls.tables import WIRE_OVERHEAD, LabelSwitch, Tables
from fe.oam import messages
from fe.oam.client import EngineClient
from fe.oam.messages import PathOrder, Reply
from fe.router.links import HAIRPIN
from fe.service import Assigned, Context, Service
from forz.errors import ForzError
from forz.netlink import links
from forz.netlink.addresses import Address
from forz.protocol import mpls, services
from forz.protocol.mpls import Mpls
from forz.protocol.services import LSP_NEWS, LspNews
from forz.protocol.treatment import NFTABLES
from forz.runtime.api import Command, Items

_MAX_WARNINGS = 5


class MplsService(Service):
    def __init__(self, context: Context, engine: EngineClient, backend: SwitchesLabels | None) -> None:
        """With no `backend` that can switch labels, it runs nothing. The CE warns of that."""
        self._context, self._engine, self._backend = context, engine, backend
        self._mpls, self._is_configured = Mpls(), False
        self._open: tuple[LabelSwitch, Live] | None = None
        self._tables: Tables | None = None
        self._inputs: object = None
        self._ordered: dict[str, PathOrder] | None = None
        self._is_steered = False
        """Whether the engine has this switch's memory, without which protected traffic could go astray."""
        self._problem = ""
        self._refused: dict[str, str] = {}
        self._rows: dict[str, Row] = {}
        self._reported: dict[str, Row] = {}
        self._broken: set[int] = set()
        self._alarms = Alarms(lambda frame: self._open[0].transmit(frame) if self._open else None)
        engine.follow(self._heard, self._engine_started)

    @property
    def is_wanted(self) -> bool:
        return bool(self._backend and self._mpls.items())

    def commands(self) -> dict[str, Command]:
        return {"lsps": self._list, "lsp-switch": self._switch}

    def configure(self, assigned: Assigned) -> None:
        self._mpls = mpls.merge(assigned.declared.mpls, assigned.declared.additions)[0]
        self._is_configured = True
        if self.is_wanted:
            self._engine.start()
        self.refresh()

    def refresh(self) -> None:
        left_over = self._backend and self._context.devices.get(HAIRPIN)
        if not (self._is_configured and (self.is_wanted or self._open or left_over)):
            return
        try:
            self._apply()
            self._problem = ""
        except (ForzError, OSError) as error:
            self._problem = f"MPLS does not run: {error}"

    async def settle(self) -> None:
        if self._open:
            await self._engine.report()

    def warnings(self) -> list[str]:
        refused = [f"the OAM of {key} does not run: {why}" for key, why in self._refused.items()]
        if 0 < self._engine.version < messages.VERSION and any(e.mep or e.peer_mep for e in self._mpls.lsp):
            refused.insert(
                0, "its OAM engine is of an earlier release, and verifies no LSP. Stop and start forz-fe"
            )
        paths = self._context.paths()
        if self.is_wanted and (paths.all_diverted or paths.diverted or NFTABLES in paths.needs):
            refused.insert(
                0,
                "MPLS-TP runs outside Linux: it skips the firewall, and may stop on ports that go by the CE",
            )
        return [*filter(None, [self._problem]), *[*refused, *self._shortfalls()][:_MAX_WARNINGS]]

    def counters(self) -> dict[str, dict[str, int]]:
        return {"mpls_dropped": self._open[1].drops()} if self._open else {}

    def trace(self, destination: bytes, dscp: int) -> Decision | None:
        """For a packet that would enter an LSP."""
        if not (self._tables and (label := self._tables.entry(destination)[dscp])):
            return None
        name = next(each.name for each in self._mpls.lsp if each.receive == label)
        return Decision("label", reason=f"it enters the LSP {name}")

    def close(self, *, forwards_on: bool) -> None:
        self._alarms.stop()
        if forwards_on:
            return
        if self._open:
            self._open[0].close()
        self._open = self._tables = self._inputs = None
        self._is_steered = False

    def _apply(self) -> None:
        if self._open is None:
            assert self._backend
            switch = self._backend.open_labels()
            self._open, self._ordered = (switch, Live(switch.descriptor)), None
        known = self._context.devices.all()
        held = [each for own in self._context.lookups.addresses().values() for each in own]
        inputs = self._mpls, [(each.index, each.altname, each.mac, each.mtu) for each in known], held
        if inputs != self._inputs or self._tables is None:
            tables = Tables(self._mpls, self._context.options.id, known, map(Address.parse, held))
            before, self._tables, self._inputs = self._tables, tables, inputs
            for index in {port for port, _ in before.circuits} & tables.own.keys() if before else ():
                if not any(port == index for port, _ in tables.circuits):
                    self._context.devices.change(index, {}, 0, links.PROMISC)
        for link in known:
            if not link.flags & links.PROMISC and any(
                port == link.index for port, _ in self._tables.circuits
            ):
                self._context.devices.change(link.index, {}, links.PROMISC, links.PROMISC)
        if self._is_steered or not self.is_wanted:
            self._open[0].load(self._tables)
        self._order(self._open[0], self._tables)
        self._alarms.follow(self._mpls, self._tables, known, self._broken)
        if not self.is_wanted:
            self.close(forwards_on=False)

    def _order(self, switch: LabelSwitch, tables: Tables) -> None:
        found = (messages.path_order(*each) for each in orders.for_engine(self._mpls, tables).items())
        wanted, before = {order.mpls: order for order in found}, self._ordered
        if wanted == before or (before is None and not self._engine.share(switch.descriptor)):
            return
        self._ordered = wanted
        self._engine.send(messages.KeepPaths(list(wanted)))
        changed = {key for key, order in wanted.items() if order != (before or {}).get(key)}
        self._refused = {
            key: why for key, why in self._refused.items() if key in wanted and key not in changed
        }
        ends_changed = any(isinstance(wanted[key], messages.SetEnd) for key in changed)
        for key, order in wanted.items():
            if key in changed or (ends_changed and isinstance(order, messages.SetGroup)):
                self._engine.send(order)
        self._engine.send(messages.PathsDone(True))

    def _engine_started(self) -> None:
        self._ordered = None
        if not self._open:
            self._engine.send(messages.KeepPaths([]))
        self.refresh()

    def _heard(self, reply: Reply) -> None:
        match reply:
            case messages.PathsDone() if self._open and self._ordered is not None and not self._is_steered:
                self._is_steered = True
                self.refresh()
            case messages.Broken(is_broken, label) if is_broken != (label in self._broken):
                self._broken ^= {label}
                if any(side.over for each in self._mpls.transit for side in (each.west, each.east)):
                    self.refresh()
            case messages.PathState(row):
                self._reported[row.name] = row
            case messages.Failure(why, key) if key in (self._ordered or {}):
                self._refused[key] = why
            case messages.Report():
                self._rows, self._reported = self._reported, {}
            case messages.Event(text):
                name = self._context.options.name
                self._context.journal.note("lsp", text, name)
                self._context.tell(LSP_NEWS, [LspNews(name, text)])

    def _shortfalls(self) -> Iterator[str]:
        if not (tables := self._tables):
            return
        for wire in self._mpls.pseudowire:
            path = tables.paths[wire.receive]
            link = tables.own.get(path.onward) if path.port else None
            if link and (short := link.mtu + WIRE_OVERHEAD + 4 * (not wire.vlan) - path.room) > 0:
                yield (
                    f"pseudowire {wire.name} drops the largest frames of {link.name}: the ports under "
                    f"{wire.over} need an MTU that is {short} larger"
                )

    async def _list(self) -> Items:
        if not (self._open and self._tables):
            yield []
            return
        await self._engine.report()
        rows = self._rows
        others = [row for row in rows.values() if not isinstance(row, EndRow)]
        fe = {"fe": self._context.options.name}
        yield [fe | row for row in self._path_rows(rows)]
        yield [fe | row for row in map(services.as_row, others)]

    def _path_rows(self, measured: dict[str, Row]) -> Iterator[dict[str, Any]]:
        if not (self._open and self._tables):
            return
        tables, memory = self._tables, self._open[1]
        sides: list[tuple[str, str, int, str]] = [("lsp", e.name, e.receive, e.over) for e in self._mpls.lsp]
        sides += [
            ("transit", e.name, s.receive, s.over) for e in self._mpls.transit for s in (e.west, e.east)
        ]
        sides += [("pseudowire", e.name, e.receive, e.over) for e in self._mpls.pseudowire]
        for kind, name, label, over in sides:
            if (path := tables.paths[label]).is_here:
                yield {
                    "kind": kind,
                    "name": name,
                    "port": tables.own[path.port].name,
                    "over": over or None,
                    "send": path.send,
                    "receive": label,
                    "sent": memory.get(label, live.SENT),
                    "received": memory.get(label, live.RECEIVED),
                    **services.as_row(Measures()),
                    "state": "shed" if memory.get(label) & live.WITHHELD else None,
                    **(services.as_row(measured[name]) if name in measured else {}),
                }

    async def _switch(self, command: str, name: str) -> Items:
        if not self._open or command not in mpls.SWITCHES:
            raise ForzError(f"{name} is not protected on this FE now.")
        if refusal := (await self._engine.report((command, name))).refusal:
            raise ForzError(refusal)
        yield []
