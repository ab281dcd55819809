"""The connections to bfdd. Three things about bfdd decide how they are kept:

- It queues only 58 sessions at once on a connection, and drops the rest with no word. So there are several.
- When one closes, its sessions move to the others, and no client of bfdd notices. So that is how to have them
  all told again, after a restart or when something may have been dropped.
- With none left it takes them down, at the latest when another comes. So a keeper holds them meanwhile.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Awaitable, Callable
from typing import Protocol

from ce.services.bfd import bfdd
from ce.services.bfd.bfdd import HEADER
from ce.vifs.keeper_client import KeeperClient
from forz.linux.namespace import Namespace
from forz.runtime.failures import Failures

_AT_ONCE, _FULL, _LEAST = 58, 8000, 10
_AGAIN, _PATIENCE = 0.2, 30.0
_KEEPER = "forz-keeper-bfdd"


class Listener(Protocol):
    async def take(self, kind: int, identity: int, body: bytes) -> bytes:
        """A message of bfdd's. Returns the answer."""

    def count(self) -> int:
        """Of the sessions that it has asked for."""

    def doubt(self) -> None:
        """It is about to ask again for all that it still wants."""

    def confirm(self, *, is_new: bool) -> None:
        """It has. A bfdd that `is_new` may only have started, and may ask for more soon."""


class _Connection:
    def __init__(self, sock: socket.socket, listener: Listener) -> None:
        self.socket, self.has_overflowed = sock, False
        self._listener, self._echoed = listener, asyncio.Event()
        self._writer: asyncio.StreamWriter | None = None
        self._ready = asyncio.Event()
        self.task = asyncio.create_task(self._read())

    def write(self, data: bytes) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(data)

    async def catch_up(self) -> None:
        """Until all that bfdd has queued here so far has been taken."""
        await self._ready.wait()
        self._echoed.clear()
        self.write(bfdd.message(bfdd.ECHO_REQUEST, 0, bytes(16)))
        await (self._echoed.wait() if not self.task.done() else asyncio.sleep(0))

    def end(self) -> None:
        """For the keeper's copy too. It reads on until bfdd has closed its end."""
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)
        self._writer = None

    async def _read(self) -> None:
        reader, writer = await asyncio.open_unix_connection(sock=self.socket)
        self._writer, data = writer, b""
        self._ready.set()
        try:
            with contextlib.suppress(ConnectionError):
                while more := await reader.read(2**16):
                    self.has_overflowed |= len(more) > _FULL
                    data = await self._take(data + more)
        finally:
            self._echoed.set()
            writer.close()

    async def _take(self, data: bytes) -> bytes:
        """Returns what is left."""
        while len(data) >= HEADER.size:
            _, kind, identity, length = HEADER.unpack_from(data)
            if (length := max(length, HEADER.size)) > len(data):
                break
            body, data = data[HEADER.size : length], data[length:]
            if kind == bfdd.ECHO_REPLY:
                self._echoed.set()
            elif answer := await self._listener.take(kind, identity, body):
                self.write(answer)
        return data


class Connections:
    def __init__(self, path: str, namespace: Namespace, failures: Failures, listener: Listener) -> None:
        """With no `path` it ends those of an earlier run, so that bfdd does not wait on them."""
        self._path, self._listener = path, listener
        self._all: list[_Connection] = []
        self._keeper = KeeperClient(namespace, self._descriptors, failures, _KEEPER)
        self._inherited = [socket.socket(fileno=each) for each in self._keeper.open(only_if_there=not path)]
        if not path:
            for sock in self._inherited:
                with sock, contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
            self._keeper.close()

    @property
    def is_open(self) -> bool:
        return bool(self._all)

    def write(self, data: bytes) -> None:
        """By the last, which has no sessions. bfdd leaves unread whatever follows an answer with counters."""
        if self._all:
            self._all[-1].write(data)

    async def run(self, prepare: Callable[[], Awaitable[None]]) -> None:
        """`prepare` learns the sessions' states. bfdd shows one that has moved as down until it is told."""
        inherited, self._inherited = self._inherited, []
        self._all = [_Connection(each, self._listener) for each in inherited]
        try:
            if inherited:
                await prepare()
            while True:
                with contextlib.suppress(OSError):  # it is not there, or does not answer
                    await self._renew()
                    await self._watch()
                    continue
                await self._end(self._all)
                await asyncio.sleep(_AGAIN)
        finally:
            for each in self._all:
                each.task.cancel()

    def _descriptors(self) -> list[int]:
        return [each.socket.fileno() for each in self._all if not each.task.done()]

    def _wanted(self) -> int:
        return max(_LEAST, 2 * self._listener.count() // _AT_ONCE + 2)

    async def _renew(self) -> None:
        old, fresh = [each for each in self._all if not each.task.done()], list[_Connection]()
        self._all = list(old)
        self._listener.doubt()
        while len(fresh) < max(self._wanted(), len(old)):
            fresh.append(await self._connect())
            self._all.append(fresh[-1])
            with contextlib.suppress(TimeoutError):  # it may wait for counters that an earlier run owes it
                async with asyncio.timeout(_PATIENCE if len(fresh) > 1 or not old else 3):
                    await fresh[-1].catch_up()
                continue
            await self._end(old)
        await self._end(old)
        async with asyncio.timeout(_PATIENCE):
            for each in fresh:
                await each.catch_up()
                each.has_overflowed = False
        if any(each.task.done() for each in fresh):
            raise ConnectionResetError
        self._listener.confirm(is_new=not old)

    async def _connect(self) -> _Connection:
        with contextlib.ExitStack() as stack:
            sock = stack.enter_context(
                socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            )
            await asyncio.get_running_loop().sock_connect(sock, self._path)
            stack.pop_all()
        self._keeper.deposit(sock.fileno())
        return _Connection(sock, self._listener)

    async def _end(self, ending: list[_Connection]) -> None:
        self._all = [each for each in self._all if each not in ending]
        for each in ending:
            each.end()
        if ending:
            for task in (await asyncio.wait([each.task for each in ending], timeout=_PATIENCE))[1]:
                task.cancel()

    async def _watch(self) -> None:
        """Until they need renewing. Raises OSError if bfdd has gone."""
        started = time.monotonic()
        while True:
            tasks = [each.task for each in self._all]
            for task in (await asyncio.wait(tasks, timeout=1, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
                return
            is_short = 2 * len(self._all) < self._wanted() + _LEAST
            if (
                is_short or any(each.has_overflowed for each in self._all)
            ) and time.monotonic() > started + 1:
                return
