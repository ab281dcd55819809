"""This FE's part of the router's MPLS: loads the backend's label switch, and gives the engine its orders."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from fe.mpls import live, orders
from fe.mpls.live import Live
from fe.mpls.tables import WIRE_OVERHEAD, LabelSwitch, Tables
from fe.oam.client import EngineClient
from fe.router.links import HAIRPIN
from forz.errors import ForzError
from forz.netlink import links
from forz.netlink.addresses import Address
from forz.protocol import mpls, payload
from forz.protocol.envelope import ALL_CES, Type
from forz.protocol.messages import News
from forz.protocol.mpls import Mpls
from forz.runtime.api import Command, Items

if TYPE_CHECKING:
    from fe.role import ForwardingElement

_MEASURES = (
    "state", "flaps", "interval_ms", "detection_ms", "round_trip_ms", "jitter_ms", "delay_out_ms",
    "delay_in_ms", "lost_out", "lost_in", "loss", "crossed",
)  # fmt: skip
_MAX_WARNINGS = 5


class LabelService:
    def __init__(self, fe: "ForwardingElement", engine: EngineClient) -> None:
        self._fe, self._element, self._engine = fe, fe.element, engine
        self._mpls, self._is_configured = Mpls(), False
        self._open: tuple[LabelSwitch, Live] | None = None
        self._tables: Tables | None = None
        self._inputs: object = None
        self._ordered: dict[str, dict[str, Any]] | None = None
        self._is_steered = False
        """Whether the engine has this switch's memory, without which protected traffic could go astray."""
        self._problem = ""
        self._rows: dict[str, dict[str, Any]] = {}
        self._reported: dict[str, dict[str, Any]] = {}
        engine.follow(self._heard, self._engine_started)

    @property
    def is_wanted(self) -> bool:
        return mpls.CAPABILITY in self._fe.backend.capabilities and bool(self._mpls.items())

    def commands(self) -> dict[str, Command]:
        return {"lsps": self._list, "lsp-switch": self._switch}

    def configure(self, wanted: Mpls) -> None:
        self._mpls, self._is_configured = wanted, True
        if self.is_wanted:
            self._engine.start()
        self.refresh()

    def refresh(self) -> None:
        """Links or addresses may have changed."""
        left_over = mpls.CAPABILITY in self._fe.backend.capabilities and self._fe.devices.get(HAIRPIN)
        if not (self._is_configured and (self.is_wanted or self._open or left_over)):
            return
        try:
            self._apply()
            self._problem = ""
        except (ForzError, OSError) as error:
            self._problem = f"MPLS does not run: {error}"

    async def settle(self) -> None:
        """Until the tables are in force. The FE's report then has any new warning."""
        if self._open:
            await self._engine.report()
        self._fe.refresh_soon()

    def warnings(self) -> list[str]:
        return [*filter(None, [self._problem]), *list(self._shortfalls())[:_MAX_WARNINGS]]

    def drops(self) -> dict[str, dict[str, int]]:
        return {"mpls_dropped": self._open[1].drops()} if self._open else {}

    def trace(self, destination: bytes) -> dict[str, Any] | None:
        """For a packet with the DSCP 0, if it would enter an LSP."""
        if not (self._tables and (label := self._tables.entry(destination)[0])):
            return None
        name = next(each.name for each in self._mpls.lsp if each.receive == label)
        return {"action": "label", "reason": f"it enters the LSP {name}"}

    def close(self) -> None:
        if self._open:
            self._open[0].close()
        self._open = self._tables = self._inputs = None
        self._is_steered = False

    def _apply(self) -> None:
        if self._open is None:
            switch = self._fe.backend.open_labels()
            self._open, self._ordered = (switch, Live(switch.descriptor)), None
        known = self._fe.devices.all()
        held = [each for own in self._fe.backend.addresses().values() for each in own]
        inputs = self._mpls, [(each.index, each.altname, each.mac, each.mtu) for each in known], held
        if inputs != self._inputs or self._tables is None:
            tables = Tables(self._mpls, self._element.options.id, known, map(Address.parse, held))
            before, self._tables, self._inputs = self._tables, tables, inputs
            for index in {port for port, _ in before.circuits} & tables.own.keys() if before else ():
                if not any(port == index for port, _ in tables.circuits):
                    self._fe.devices.change(index, {}, 0, links.PROMISC)
        for link in known:
            if not link.flags & links.PROMISC and any(
                port == link.index for port, _ in self._tables.circuits
            ):
                self._fe.devices.change(link.index, {}, links.PROMISC, links.PROMISC)
        if self._is_steered or not self.is_wanted:
            self._open[0].load(self._tables)
        self._order(self._open[0], self._tables)
        if not self.is_wanted:
            self.close()

    def _order(self, switch: LabelSwitch, tables: Tables) -> None:
        wanted, before = orders.for_engine(self._mpls, tables), self._ordered
        if wanted == before or (before is None and not self._engine.share(switch.descriptor)):
            return
        self._ordered = wanted
        self._engine.send(mpls_keep=list(wanted))
        ends_changed = any(each != (before or {}).get(key) for key, each in wanted.items() if "lsp" in each)
        for key, order in wanted.items():
            if order != (before or {}).get(key) or (ends_changed and key.startswith("group")):
                self._engine.send(mpls=key, order=order)
        self._engine.send(mpls_done=True)

    def _engine_started(self) -> None:
        self._ordered = None
        if not self._open:
            self._engine.send(mpls_keep=[])
        self.refresh()

    def _heard(self, message: dict[str, Any]) -> None:
        if "mpls_done" in message and self._open and self._ordered is not None and not self._is_steered:
            self._is_steered = True
            self.refresh()
        elif row := message.get("mpls_row"):
            self._reported[row["name"]] = row
        elif "report" in message:
            self._rows, self._reported = self._reported, {}
        elif text := message.get("event"):
            name = self._element.options.name
            self._element.journal.note("lsp", text, name)
            self._element.socket_thread.send(
                Type.NEWS, ALL_CES, payload.encode(News("lsp", [{"fe": name, "text": text}]))
            )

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
        fe = {"fe": self._element.options.name}
        yield [fe | row for row in self._path_rows(rows)]
        yield [fe | row for row in rows.values() if row["kind"] != "lsp"]

    def _path_rows(self, measured: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]]:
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
                    **dict.fromkeys(_MEASURES),
                    "state": "shed" if memory.get(label) & live.WITHHELD else None,
                    **measured.get(name, {}),
                }

    async def _switch(self, command: str, name: str) -> Items:
        if not self._open or command not in mpls.SWITCHES:
            raise ForzError(f"{name} is not protected on this FE now.")
        if refusal := (await self._engine.report(switch=[command, name]))["refusal"]:
            raise ForzError(refusal)
        yield []
