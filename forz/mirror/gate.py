"""Lets through only the kinds of Netlink request that Forz mirrors."""

import re
import struct
from collections.abc import Iterable

from forz.errors import malformed
from forz.mirror import kinds
from forz.netlink import codec
from forz.netlink.codec import APPEND, BODY, CREATE, REPLACE

_NEW_AND_DEL = tuple(
    kind.new + removal for kind in (*kinds.WITH_REQUESTS, kinds.ROUTES) for removal in (0, 1)
)
_MAX_SHAPES = 24
_HEAD = struct.Struct("<IHH")


class Gate:
    """Splits a peer's batch into requests, and checks each one's type, flags, family and length.

    A large table has few combinations of those. The ones that have passed are compiled into a pattern,
    which then splits and checks whole batches with no Python work for each route.
    """

    def __init__(self, types: Iterable[int] = _NEW_AND_DEL) -> None:
        self._types = frozenset(types)
        self._shapes: set[bytes] = set()
        self._pattern = re.compile(b"(?!)")

    def check(self, batch: bytes) -> None:
        """Where all the requests are alike, a look down each column of their headers is enough."""
        length = codec.number(batch[:4])
        count = len(batch) // length if length > BODY else 0
        if count > 1 and count * length == len(batch):
            columns = [batch[offset::length] for offset in (*range(8), BODY)]
            if all(column.count(column[:1]) == count for column in columns):
                self._check(bytes(column[0] for column in columns))
                return
        self.split(batch)

    def split(self, batch: bytes) -> list[bytes]:
        if len(batch) > BODY and codec.number(batch[:4]) == len(batch):  # a lone change
            self._check(batch[:8] + batch[BODY : BODY + 1])
            return [batch]
        requests: list[bytes] = self._pattern.findall(batch)
        if sum(map(len, requests)) == len(batch):
            return requests
        requests = codec.split(batch)
        shapes = {request[:8] + request[BODY : BODY + 1] for request in requests}
        for shape in shapes:
            self._check(shape)
        if len(requests) > 100 and len(shapes) <= _MAX_SHAPES:
            self._shapes = shapes | (self._shapes if len(self._shapes | shapes) <= _MAX_SHAPES else set())
            self._pattern = re.compile(b"|".join(map(_pattern, sorted(self._shapes))), re.DOTALL)
        return requests

    def _check(self, shape: bytes) -> None:
        length, kind, flags = _HEAD.unpack_from(shape)
        if kind not in self._types:
            raise malformed(f"Netlink type {kind} is not one that Forz mirrors here")
        if length % 4 or length < BODY + kinds.BY_TYPE[kind & ~1].header:
            raise malformed(f"a Netlink request of type {kind} is cut short")
        if shape[-1] not in kinds.BY_TYPE[kind & ~1].families:
            raise malformed(f"a Netlink request of type {kind} is for the family {shape[-1]}")
        if flags & ~(CREATE | REPLACE | APPEND) != codec.REQUEST:
            raise malformed(f"a Netlink request has the flags {flags:#x}")


def _pattern(shape: bytes) -> bytes:
    return b"%s.{8}%s.{%d}" % (re.escape(shape[:8]), re.escape(shape[8:]), codec.number(shape[:4]) - BODY - 1)
