"""Runs one of a daemon's commands on another element, and answers when another asks for one here."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from forz.errors import ForzError
from forz.protocol import payload
from forz.protocol.envelope import Message, Type
from forz.protocol.messages import Answer, Query
from forz.replication.table import Send
from forz.runtime import api
from forz.runtime.api import Command, OnFailure

_AGAIN = 1.0
MAX_ROWS = 100_000
NO_ANSWER = "it did not answer"


class Queries:
    def __init__(
        self, send: Send, offered: Callable[[], Mapping[str, Command]], on_failure: OnFailure
    ) -> None:
        """`offered` gives the commands that another element may ask for now, or raises ForzError."""
        self._send, self._offered, self._on_failure = send, offered, on_failure
        self._ids = itertools.count(1)
        self._waiting: dict[tuple[int, int], asyncio.Future[Answer]] = {}
        self._answering: dict[tuple[int, int, int], asyncio.Task[None]] = {}

    async def ask(
        self,
        peers: Iterable[int],
        what: str,
        arguments: Mapping[str, object],
        seconds: float = 3.0,
        awaited: Callable[[int], bool] = lambda _: True,
    ) -> dict[int, Answer]:
        """It gives up early on a peer that is no longer `awaited`."""
        query = Query(next(self._ids), what, dict(arguments))
        futures = {peer: asyncio.get_running_loop().create_future() for peer in sorted(peers)}
        self._waiting.update({(peer, query.id): future for peer, future in futures.items()})
        try:
            for _ in range(math.ceil(seconds / _AGAIN)):
                if silent := [
                    peer for peer, future in futures.items() if not future.done() and awaited(peer)
                ]:
                    self._send(silent, Type.QUERY, payload.encode(query))
                    await asyncio.wait([futures[peer] for peer in silent], timeout=_AGAIN)
        finally:
            for peer in futures:
                del self._waiting[peer, query.id]
        no_answer = Answer(query.id, [], NO_ANSWER)
        return {peer: future.result() if future.done() else no_answer for peer, future in futures.items()}

    def receive(self, message: Message) -> None:
        """A QUERY or an ANSWER."""
        if message.type == Type.ANSWER:
            answer = payload.decode(Answer, payload.expand(message.payload))
            future = self._waiting.get((message.source, answer.id))
            if future and not future.done():
                future.set_result(answer)
            return
        query = payload.decode(Query, message.payload)
        key = (message.source, message.run, query.id)
        if key not in self._answering:
            self._answering[key] = asyncio.create_task(self._answer(message.source, query))
            self._answering[key].add_done_callback(lambda _: self._answering.pop(key))

    async def _answer(self, peer: int, query: Query) -> None:
        rows: list[dict[str, Any]] = []
        error = ""
        try:
            items = api.run(self._offered(), query.what, query.arguments, self._on_failure)
            async with contextlib.aclosing(items):
                async for batch in items:
                    rows += batch
                    if len(rows) > MAX_ROWS:
                        raise ForzError(f"the answer has more than {MAX_ROWS:,} rows.")
        except ForzError as failure:
            error = str(failure)
        self._send(
            [peer], Type.ANSWER, payload.compress(payload.encode(Answer(query.id, rows[:MAX_ROWS], error)))
        )
