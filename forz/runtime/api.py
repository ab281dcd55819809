"""The daemon's local socket: each request is a line of JSON, answered by lines of items and then an end."""

import asyncio
import contextlib
import functools
import inspect
import json
import os
import socket
import typing
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

from forz.errors import ForzError, explain
from forz.linux.netlink import peer_uid
from forz.text import suggest

MAX_REQUEST = 2**16
MAX_CLIENTS = 1024
_REQUEST_SECONDS = 10.0

Items = AsyncGenerator[list[Any], None]
Command = Callable[..., Items]
"""Takes its arguments by name, and yields its items in batches."""
OnFailure = Callable[[str, BaseException], None]
"""Told a command's name, and the exception that nobody expected of it."""


def listen(path: Path) -> socket.socket:
    """A socket that only our own user can open."""
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(path)) == 0:
                raise ForzError(f"another daemon already answers on {path}. Stop it, or check --socket.")
        path.unlink()
    elif path.exists():
        raise ForzError(f"{path} exists and is not a socket. Check --socket.")
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        os.fchmod(listener.fileno(), 0o600)  # the file takes this mode as it is made
        listener.bind(str(path))
    except OSError as error:
        raise ForzError(f"cannot listen on {path}: {error.strerror}. Check --socket.") from None
    listener.listen()
    return listener


class Api:
    """Every request gets an end or an error, whatever its command raises."""

    def __init__(self, commands: Mapping[str, Command], on_failure: OnFailure) -> None:
        """These commands are there at all times."""
        self._on_failure = on_failure
        self._always = self._commands = commands
        self._excuse = ""
        self._clients = 0

    def offer(self, commands: Mapping[str, Command], excuse: str = "") -> None:
        """The others that there are now, or else why there are none."""
        self._commands, self._excuse = {**self._always, **commands}, excuse

    async def serve(self, listener: socket.socket) -> asyncio.Server:
        return await asyncio.start_unix_server(self._client, sock=listener, limit=MAX_REQUEST)

    async def _client(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            with contextlib.suppress(ConnectionError, asyncio.CancelledError):
                try:
                    await self._converse(reader, writer)
                except ForzError as error:
                    writer.write(_error(error))
        finally:
            self._clients -= 1
            writer.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if peer_uid(writer.get_extra_info("socket")) not in (0, os.geteuid()):
            raise ForzError("this socket is for the daemon's own user.")
        if self._clients > MAX_CLIENTS:
            raise ForzError(f"the daemon already has {MAX_CLIENTS} clients, which is its limit.")
        following = asyncio.create_task(asyncio.wait_for(reader.readline(), _REQUEST_SECONDS))
        try:
            while request := await _parse(following):
                following = asyncio.create_task(reader.readline())
                answering = asyncio.create_task(self._answer(*request, writer))
                try:
                    await asyncio.wait((answering, following), return_when=asyncio.FIRST_COMPLETED)
                    if not answering.done() and (following.exception() or not following.result()):
                        return  # the client has gone
                    await answering
                finally:
                    answering.cancel()
        finally:
            if not following.cancel() and not following.cancelled():
                following.exception()

    async def _answer(self, name: str, arguments: dict[str, Any], writer: asyncio.StreamWriter) -> None:
        try:
            if self._excuse and name not in self._commands:
                raise ForzError(self._excuse)
            async with contextlib.aclosing(run(self._commands, name, arguments, self._on_failure)) as items:
                async for batch in items:
                    writer.write(json.dumps({"items": batch}, default=repr).encode() + b"\n")
                    await writer.drain()
                    await asyncio.sleep(0)
        except ForzError as error:
            writer.write(_error(error))
        else:
            writer.write(b'{"end": true}\n')


def _error(error: ForzError) -> bytes:
    return json.dumps({"error": str(error)}).encode() + b"\n"


async def _parse(line: Awaitable[bytes]) -> tuple[str, dict[str, Any]] | None:
    try:
        if not (data := await line):
            return None
        request = json.loads(data)
        return str(request["command"]), dict(request.get("arguments", {}))
    except (ValueError, TypeError, KeyError, RecursionError, TimeoutError):
        raise ForzError(f"a request is one line of JSON with a command, up to {MAX_REQUEST} bytes.") from None


@functools.lru_cache(256)
def _parameters(command: Command) -> tuple[dict[str, Any], inspect.Signature]:
    hints = {name: hint for name, hint in typing.get_type_hints(command).items() if name != "return"}
    return hints, inspect.signature(command)


def start(commands: Mapping[str, Command], name: str, arguments: Mapping[str, Any]) -> Items:
    command = commands.get(name)
    if command is None:
        raise ForzError(f"this element has no command {name}. {suggest(name, commands)}")
    hints, signature = _parameters(command)
    for key, value in arguments.items() if "arguments" not in hints else ():  # that one takes any
        if key not in hints:
            raise ForzError(f"{name} takes no argument {key}.")
        if not isinstance(value, int | float if hints[key] is float else hints[key]):
            raise ForzError(f"the argument {key} of {name} must be of type {hints[key].__name__}.")
    try:
        signature.bind(**arguments)
    except TypeError:
        raise ForzError(f"{name} needs more arguments.") from None
    return command(**arguments)


async def run(
    commands: Mapping[str, Command], name: str, arguments: Mapping[str, Any], on_failure: OnFailure
) -> Items:
    """Like `start`, but it raises nothing other than ForzError."""
    try:
        async with contextlib.aclosing(start(commands, name, arguments)) as items:
            async for batch in items:
                yield batch
    except ForzError:
        raise
    except Exception as error:
        on_failure(name, error)
        raise ForzError(f"{name} failed: {explain(error)}. The daemon's log has more.") from None
