"""The daemon's side of the engine: finds it or starts it, and does so again whenever it is lost."""

import asyncio
import contextlib
import fcntl
import itertools
import os
import signal
import socket
import subprocess
import sys
import termios
from collections.abc import Callable
from pathlib import Path

from fe.oam import messages
from fe.oam.messages import Order, Reply, Report
from forz.errors import ForzError, explain
from forz.linux.namespace import Namespace
from forz.linux.netlink import peer_uid
from forz.runtime.failures import Failures, Part

_ADDRESS = "\0forz-oam"  # abstract, so it belongs to the router's namespace
_PATIENCE, _TO_START = 5.0, 60.0


class EngineClient:
    """Owns the one connection to the engine.

    The services own their orders, and repeat them to a new engine.
    """

    def __init__(self, namespace: Namespace, failures: Failures, dead_interval: float = 3.0) -> None:
        self.version = 0
        """Of the engine's messages, once it has sent one."""
        self._namespace, self._failures = namespace, failures
        self._hung_after = max(_PATIENCE, 2 * dead_interval)
        self._followers: list[tuple[Callable[[Reply], None], Callable[[], None]]] = []
        self._connected = asyncio.Event()
        self._found: socket.socket | None = None
        self._writer: asyncio.StreamWriter | None = None
        self._task: asyncio.Task[object] | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._numbers = itertools.count(1)
        self._reports: dict[int, asyncio.Future[Report]] = {}

    @property
    def wanted(self) -> bool:
        return self._task is not None

    def follow(self, on_reply: Callable[[Reply], None], on_start: Callable[[], None]) -> None:
        """After `on_start` the engine may know nothing, or what an earlier daemon told it."""
        self._followers.append((on_reply, on_start))

    def start(self, *, only_if_there: bool = False) -> None:
        if self._task is None and (found := self._connect(spawn=not only_if_there)):
            self._found = found
            self._task = self._failures.keep_running(Part.ENGINE, "the OAM engine was lost", self._converse)

    def send(self, order: Order) -> None:
        """With no engine it is dropped: followers give their orders again `on_start`."""
        if self._writer and not self._writer.is_closing():
            self._writer.write(messages.line(order))

    def share(self, descriptor: int) -> bool:
        """It travels with a zero byte, which the engine drops, and arrives before any later order."""
        if not self._writer or self._writer.is_closing():
            return False
        try:
            with self._writer.get_extra_info("socket").dup() as sock:
                return bool(socket.send_fds(sock, [b"\0"], [descriptor]))
        except OSError:
            self._writer.close()  # to start afresh
            return False

    async def report(self, switch: tuple[str, str] | None = None) -> Report:
        """Every session and path is sent anew before it."""
        number = next(self._numbers)
        self._reports[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(_PATIENCE):
                await self._connected.wait()
                self.send(messages.GetReport(number, switch))
                return await self._reports[number]
        except TimeoutError:
            self._failures.add(Part.ENGINE, "the OAM engine did not answer")
            raise ForzError("the OAM engine does not answer.") from None
        finally:
            del self._reports[number]

    def close(self, *, stop: bool) -> None:
        for order in (messages.KeepSessions([]), messages.KeepPaths([]), messages.Stop(True)) if stop else ():
            self.send(order)
        if self._writer:
            self._writer.close()
        if self._task:
            self._task.cancel()
        self._task = self._writer = None

    def _connect(self, *, spawn: bool) -> socket.socket | None:
        sock = self._namespace.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        if sock.connect_ex(_ADDRESS):
            if not spawn:
                sock.close()
                return None
            with self._namespace.entered(), socket.socket(socket.AF_UNIX) as listener:
                listener.bind(_ADDRESS)
                listener.listen()
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "fe.oam", str(listener.fileno()), self._namespace.path],
                    pass_fds=[listener.fileno()], start_new_session=True, cwd="/", stdin=subprocess.DEVNULL,
                )  # fmt: skip
                sock.connect(_ADDRESS)
        if peer_uid(sock) != os.geteuid():
            raise ForzError(
                "another user's process has taken the OAM engine's address in the router namespace."
            )
        return sock

    async def _converse(self) -> None:
        """For as long as one engine lives."""
        if self._process:
            self._process.poll()
        sock, self._found = self._found or self._connect(spawn=True), None
        reader, writer = await asyncio.open_unix_connection(sock=sock, limit=2**24)
        self._writer = writer
        self._connected.set()
        watching = asyncio.create_task(self._watch(writer))
        try:
            for _, on_start in self._followers:
                on_start()
            with contextlib.suppress(ConnectionError):
                while (line := await reader.readline()).endswith(b"\n"):
                    self._take(line)
        finally:
            watching.cancel()
            self._connected.clear()
            writer.close()
        raise ForzError("it has ended, and another takes its place.")

    async def _watch(self, writer: asyncio.StreamWriter) -> None:
        """An engine of any version reads a zero byte and drops it. One that no longer reads is killed."""
        before, idle, patience = 0, 0, max(self._hung_after, _TO_START * bool(self._process))
        while idle < patience:
            writer.write(b"\0" * (not before))
            await asyncio.sleep(1)
            unread = int.from_bytes(
                fcntl.ioctl(writer.get_extra_info("socket"), termios.TIOCOUTQ, bytes(4)), "little"
            )
            idle, before = idle + 1 if unread >= max(before, 1) else 0, unread
            patience = patience if unread else self._hung_after
        self._failures.add(Part.ENGINE, "the OAM engine hung, and is replaced")
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                is_engine = b"\0-m\0fe.oam\0" in (process / "cmdline").read_bytes()
                if is_engine and os.path.samestat(
                    (process / "ns/net").stat(), os.fstat(self._namespace.descriptor)
                ):
                    os.kill(int(process.name), signal.SIGKILL)

    def _take(self, line: bytes) -> None:
        """A line that cannot be dealt with does not hold up the next."""
        try:
            self.version, replies = messages.replies(line)
            for reply in replies:
                if isinstance(reply, messages.Failure):
                    self._failures.add(Part.ENGINE, f"the OAM engine refused an order: {reply.failure}")
                elif (
                    isinstance(reply, Report)
                    and (asked := self._reports.get(reply.report))
                    and not asked.done()
                ):
                    asked.set_result(reply)
                for on_reply, _ in self._followers:
                    on_reply(reply)
        except Exception as error:
            self._failures.add(Part.ENGINE, f"news from the OAM engine was lost: {explain(error)}", error)
