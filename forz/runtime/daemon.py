"""The process around an element: its socket, its signals, and the assignment that NEM gave it.

The settings of `management.LIVE` change in place. For any other change, and for `forz restart`, the element
stops and the process runs its own command line again, so nothing is left over and its process id stays.
"""

import argparse
import asyncio
import contextlib
import gc
import logging
import os
import resource
import signal
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, NoReturn, TypeVar

from forz import __version__, naming, state
from forz.errors import ForzError
from forz.linux import network, uplinks
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.network import Network
from forz.protocol import declared, management
from forz.protocol.association import Member
from forz.protocol.envelope import CIPHER
from forz.protocol.management import Announce, Assignment, Order
from forz.runtime import agent, api, fabric, logs, networks, options, secrecy, systemd, views
from forz.runtime.api import Items
from forz.runtime.disk import Disk
from forz.runtime.element import Element, Role
from forz.runtime.failures import Failures, Part
from forz.runtime.journal import Journal
from forz.runtime.keyfile import KeyFile
from forz.runtime.options import Options, Parser, UsageError
from forz.runtime.peers import Peers
from forz.text import printable

S = TypeVar("S")
_DISRUPTIVE = {"id", "backend", "device", "data", "data-address", "control-address"}
"""An FE cannot forward on through a change of these."""
_RETRY = 5.0
ASSIGNMENT = state.File("assignment.json", Assignment, version=1)


@dataclass(frozen=True)
class Program(Generic[S]):
    """What differs between forz-ce and forz-fe. `S` holds the flags that only one of them has."""

    role: str
    parser: Parser
    settings: Callable[[argparse.Namespace], S]
    check: Callable[[S, Options, Devices, tuple[Network, Network]], None]
    """Raises ForzError if the element could not run so on this machine. Changes nothing."""
    build: Callable[[Element, S], Role[S]]

    def read(self, assignment: Assignment) -> tuple[Options, S]:
        if unknown := assignment.settings.keys() - management.ASSIGNABLE[self.role]:
            raise ForzError(f"forz-{self.role} {__version__} has no setting {min(unknown)}.")
        shared, given = options.parse(self.parser, assignment.flags())
        if assignment.declared:
            declared.load(assignment.declared)
        place = assignment if assignment.id else options.as_assignment(self.role, self.parser, given)
        shared = replace(
            shared, declared=assignment.declared or shared.declared, assignment=replace(place, declared="")
        )
        return shared, self.settings(given)


class Daemon(Generic[S]):
    """Owns the local socket and the assignment, which is stored before it is acted on.

    It runs one element.
    """

    def __init__(self, program: Program[S], own: Options) -> None:
        """`own` is what the command line alone says."""
        self.again = False
        """Whether the process is to start afresh."""
        self._program, self._own = program, own
        self._loop = asyncio.get_running_loop()
        self._started = time.monotonic()
        self._journal = Journal()
        self._failures = Failures(self._journal)
        self._keys = KeyFile(own.key_file, self._journal)
        self._outer = Devices(Netlink(Namespace.current()))
        self._networks = networks.NetworkWatch(self._outer, self._machine_changed)
        self._disk = Disk(own, self._failures)
        self._control = network.find(self._outer, "--control", own.control).link
        self._assignment = Assignment() if own.id else self._disk.load(ASSIGNMENT)
        self._networks.follow(self._control.index)
        self._peers = Peers(self._failures, self._greet)
        self._ticks = 0
        self._element: Element | None = None
        self._role: Role[S] | None = None
        self._problem = ""
        self._wanted, self._ending, self._ended = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._api = api.Api(
            {
                "status": self._status,
                "events": self._events,
                "stop": self._stop,
                "restart": self._restart,
                "release": self._release,
            },
            self._failures.of_command,
        )

    async def run(self) -> None:
        listener = api.listen(self._own.socket)
        try:
            for number in (signal.SIGTERM, signal.SIGINT):
                self._loop.add_signal_handler(number, self._end)
            self._loop.add_signal_handler(signal.SIGHUP, self._keys.refresh)
            self._loop.set_exception_handler(self._failures.of_loop)
            if self._own.metrics:
                from forz.runtime import metrics  # slow to import, and off by default

                metrics.serve(*self._own.metrics, self._measurements)
            if not self._own.id:
                self._outer.set_up(self._control.index)
            self._agent = agent.Agent(self._program.role, self._control, self._keys, self._journal, self)
            self._peers.follow(self._own.peers)
            self._loop.call_later(systemd.watchdog_period(), self._tick)
            serving = self._loop.create_task(self._api.serve(listener))  # it starts at the first wait
            await (self._live() if self._own.id else self._live_as_assigned())
            (await serving).close()
        finally:
            self._own.socket.unlink(missing_ok=True)
        self._ended.set()
        await asyncio.sleep(0.01)  # for the answer to `forz stop`

    def status(self) -> dict[str, Any]:
        if self._element and self._role:
            found = self._element.status()
        else:
            row = views.element_row(
                self._assignment.id or None, self._own.name, self._program.role, self._state, None
            )
            row["warnings"] = [*filter(None, [self._problem]), *self._failures.warnings()]
            found = {"id": self._assignment.id or None, "ne": None, "transport": None, "in_sync": False}
            found |= {"faults": [], "encryption": None, "fabric": None}
            counters = {"rejected": dict(self._journal.rejected), "failures": dict(self._failures.counts)}
            found |= {"elements": [row], "counters": counters}
        return {
            "name": self._own.name,
            "role": self._program.role,
            "uptime": round(time.monotonic() - self._started, 1),
            "control": self._control.name,
            "key_file": str(self._own.key_file.absolute()),
            **found,
        }

    async def _measurements(self) -> dict[str, Any]:
        """All are asked at once, so that a silent FE holds the answer up only once."""
        found, commands = self.status(), self._role.commands() if self._role else {}

        async def gather(topic: str, command: str, **arguments: object) -> None:
            found[topic] = []
            with contextlib.suppress(ForzError):  # status shows the FE that is silent, or the failure
                async for batch in api.run(commands, command, arguments, self._failures.of_command):
                    found[topic] += batch

        await asyncio.gather(
            *(gather(each, each) for each in ("bfd", "links", "lsps", "ports", "traffic")),
            gather("engines", "bfd", engine=True),
            gather("loads", "fabric"),
        )
        return found

    @property
    def _state(self) -> str:
        if not (self._own.id or self._assignment.id):
            return management.BLANK
        if self._ending.is_set() or not (self._role or self._problem):
            return management.STARTING
        return management.FAILED if self._problem else management.RUNNING

    async def _live_as_assigned(self) -> None:
        """An element that NEM manages stays in its reach when it cannot run, and tries again."""
        if not self._assignment.id:
            network.provide(self._outer, self._own.name, [])
            Namespace.adopt_or_create(self._own.netns).close()  # so that a routing daemon can start in it
            self._idle("is blank, and waits for 'forz apply'")
            self._journal.note("blank", f"waiting on {self._control.name} for NEM to assign this element")
            self._agent.announce_while_blank()
            await self._wanted.wait()
        try:
            if not self._ending.is_set():
                await self._live()
        except (ForzError, OSError, UsageError) as error:
            self._element, self._role, self._problem = None, None, str(error)
            self._journal.warn("failed", f"cannot run as assigned: {error}")
            self._idle(f"cannot run as assigned: {error}")
            try:
                await asyncio.wait_for(self._ending.wait(), _RETRY)
            except TimeoutError:
                self._end(again=True)

    async def _live(self) -> None:
        wanted, settings = self._program.read(self._assignment)
        self._adopt(wanted)
        self._element = Element(
            self._program.role, wanted, self._outer, self._keys, self._journal, self._failures, self._disk
        )
        self._greet()
        self._networks.follow(self._element.data.link.index)
        self._role = self._program.build(self._element, settings)
        self._api.offer(self._element.registry.commands() | self._role.commands())
        systemd.notify("READY=1", f"STATUS=running as id {wanted.id} of NE {wanted.ne}")
        await self._element.run(self._role)

    def _adopt(self, wanted: Options) -> None:
        logging.getLogger("forz").setLevel(wanted.log_level.upper())
        self._peers.follow(wanted.peers)

    def _greet(self) -> None:
        self._agent.greet(self._peers.addresses)
        if self._element:
            self._element.socket_thread.greet(self._peers.addresses)

    def _idle(self, why: str) -> None:
        self._api.offer({}, f"{self._own.name} {why}.")
        systemd.notify("READY=1", f"STATUS={printable(why)}")

    def _end(self, *, again: bool = False, keep_forwarding: bool | None = None) -> None:
        self.again = again
        systemd.notify("RELOADING=1" if again else "STOPPING=1")
        self._ending.set()
        self._wanted.set()
        if self._element:
            if keep_forwarding is not None:
                self._element.keep_forwarding = keep_forwarding
            self._element.stop()

    def _tick(self) -> None:
        """The proof that the main loop runs, for the other elements and for systemd."""
        self._loop.call_later(systemd.watchdog_period(), self._tick)
        systemd.feed_watchdog()
        if self._element:
            self._element.socket_thread.note_progress()
        self._keys.refresh()
        self._ticks += 1
        if self._ticks % _RETRY == 0:
            self._disk.retry()
        self._failures.counts[Part.LOG] = logs.stderr.dropped
        self._failures.show(Part.LOG, "nothing reads this daemon's log" * logs.stderr.is_stuck)

    def _machine_changed(self) -> None:
        element, why = self._element, ""
        if element and self._role:
            why = self._networks.change(element.options, (element.control, element.data))
            if link := self._outer.get(element.data.link.index):
                element.health.prober.data_mtu = link.mtu
        elif self._networks.is_replaced("--control", self._own.control, self._control.index):
            why = "the control interface has been made anew"
        if why and not self._ending.is_set():
            self._journal.warn("network", f"{why}, so this element starts afresh")
            self._end(again=True, keep_forwarding=True)

    def members(self) -> Iterable[Member]:
        return self._element.members.values() if self._element else ()

    def describe(self) -> Announce:
        found = Announce(
            self._own.name, self._program.role, __version__,
            f"{self._control.mac.hex(':')} {self._own.netns}", b"", self._state, not self._own.id,
            self._assignment.id, int(self._assignment.settings.get("ne", 0)),
            problem=self._problem, assignment=self._assignment.public(),
            interfaces=agent.interfaces(self._outer), features=[CIPHER],
        )  # fmt: skip
        element = self._element
        if not (element and self._role) or found.state != management.RUNNING:
            return found
        ports = self._role.ports()
        return replace(
            found, id=element.options.id, ne=element.options.ne, ports=[each.altname for each in ports],
            numbers=[naming.number_of(each.index) for each in ports],
            control=element.control.address, data=element.data.address,
            elements={each["name"]: each["state"] for each in self._role.status()["elements"]},
            encryption=element.secrecy.stance, paths=element.paths(),
        )  # fmt: skip

    def obey(self, order: Order) -> None:
        if order.action == management.FORGET and self._role:
            self._role.forget_named(order.names)
            return
        self._require_managed()
        if self._ending.is_set():
            raise ForzError(f"{self._own.name} is stopping. Try again.")
        if order.action == management.RELEASE:
            self._assign(Assignment())
        elif order.action in (management.CHECK, management.ASSIGN):
            try:
                wanted, settings = self._program.read(order.assignment)
            except UsageError as error:
                raise ForzError(f"{error}.") from None
            if not wanted.id:
                raise ForzError("an assignment needs an id.")
            self._program.check(settings, wanted, self._outer, networks.resolve(self._outer, wanted))
            fabric.check(wanted.fabric)
            if order.careful:
                uplinks.refuse(self._outer, order.assignment.ports)
            if order.action == management.ASSIGN:
                self._assign(order.assignment)
        else:
            raise ForzError(f"{self._own.name} cannot {order.action} now.")

    def _require_managed(self) -> None:
        if self._own.id:
            raise ForzError(f"{self._own.name} was started with --id, so NEM does not manage it.")

    def _assign(self, assignment: Assignment) -> None:
        changes = assignment.differences(self._assignment)
        if not changes:
            return
        if not self._disk.save(ASSIGNMENT, assignment):
            self._disk.save(ASSIGNMENT, self._assignment)
            raise ForzError(f"{self._own.name} cannot store an assignment in {self._own.state_dir}.")
        was_blank, self._assignment = not self._assignment.id, assignment
        what = f"NEM has set {', '.join(sorted(changes))}" if assignment.id else "released, and blank again"
        self._journal.note("assigned" if assignment.id else "released", what)
        if not assignment.id:
            self._disk.remove(secrecy.FILE)
        if was_blank:
            self._wanted.set()
        elif self._element and self._role and changes <= management.LIVE:
            wanted, settings = self._program.read(assignment)
            self._adopt(wanted)
            self._element.reconfigure(wanted)
            self._role.reconfigure(wanted, settings)
        else:
            if self._element:
                self._element.released = not assignment.id
            self._end(again=True, keep_forwarding=not changes & _DISRUPTIVE)

    async def _status(self) -> Items:
        yield [self.status()]

    async def _events(self, recent: int = 0) -> Items:
        async for event in self._journal.follow(recent):
            yield [event._asdict()]

    async def _stop(self, keep_forwarding: bool = False) -> Items:
        """The answer ends when the daemon has let go of everything."""
        self._end(keep_forwarding=keep_forwarding)
        await self._ended.wait()
        yield []

    async def _restart(self) -> Items:
        self._end(again=True, keep_forwarding=True)
        await self._ended.wait()
        yield []

    async def _release(self) -> Items:
        self._require_managed()
        self._assign(Assignment())
        if self._ending.is_set():
            await self._ended.wait()
        yield []


def _start_afresh() -> NoReturn:
    """A script is run by its own path, which an upgrade may have pointed at another Python."""
    script = sys.orig_argv[1:] == sys.argv and os.access(sys.argv[0], os.X_OK)
    command = sys.argv if script else [sys.executable, *sys.orig_argv[1:]]
    logs.stderr.flush()
    os.execv(command[0], command)


def _fail(text: str) -> NoReturn:
    logs.stderr.write(text)
    sys.exit(1)


def main(program: Program[S]) -> NoReturn:
    name = f"forz-{program.role}"
    try:
        own, _ = program.read(Assignment())
    except UsageError as error:
        program.parser.exit(2, f"{name}: {printable(str(error))}. See {name} --help.\n")
    logs.set_up(own.name, own.log_level.upper())
    sys.setswitchinterval(0.0005)  # the socket thread gets its turn soon, however busy this one is
    gc.freeze()  # what was imported lasts, so no collection need walk it
    with contextlib.suppress(OSError, ValueError):  # a port takes a few descriptors
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    async def run() -> bool:
        if sys.byteorder != "little":
            raise ForzError("this machine is big-endian, and Forz sends Netlink messages little-endian.")
        if os.geteuid():
            raise ForzError("this needs root, to make namespaces and devices. Run it with sudo.")
        daemon = Daemon(program, own)
        await daemon.run()
        return daemon.again

    try:
        if asyncio.run(run()):
            _start_afresh()
    except PermissionError as error:
        _fail(f"{name}: {error}. It needs the capabilities NET_ADMIN, NET_RAW and SYS_ADMIN.")
    except (ForzError, OSError) as error:
        _fail(f"{name}: {printable(str(error))}")
    except KeyboardInterrupt:
        pass
    sys.exit(0)
