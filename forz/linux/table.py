"""A kernel's tables in canonical form. The CE and kernel FEs both read theirs through this."""

import os
from collections.abc import Callable, Iterator
from zlib import crc32

from forz.linux.netlink import Netlink
from forz.mirror import kinds
from forz.netlink import codec, routes
from forz.netlink.codec import BODY, INET, INET6
from forz.netlink.routes import Route
from forz.replication.image import FAMILY_BLOCKS, FIRST_BLOCK, Image

_CHUNKS_A_SLICE = 8
_MAX_TEMPLATES = 50_000


class KernelTable:
    def __init__(self, netlink: Netlink) -> None:
        self.netlink = netlink
        self.on_shape: Callable[[Route], None] | None = None
        """Sees at least one route of each shape in a dump."""

    def objects(self) -> list[bytes]:
        return [request for kind in kinds.KINDS for request in self.objects_of(kind.new)]

    def objects_of(self, new: int, bodies: list[bytes] | None = None) -> list[bytes]:
        """Those of one kind, from all its dumps or from these."""
        kind = kinds.BY_TYPE[new]
        wanted = kind.dumps() if bodies is None else bodies
        dumped = (each for body in wanted for each in self._dump_objects(new + 2, body))
        return [request for each in dumped if not kind.is_gone(each) and (request := kinds.canonical(each))]

    def _dump_objects(self, get: int, body: bytes) -> list[bytes]:
        return self.netlink.dump(get, body)

    def routes(self, family: int, image: Image) -> Iterator[None]:
        sequence = codec.number(os.urandom(4))
        chunks = self.netlink.chunks(
            codec.GETROUTE, bytes([family]).ljust(routes.RTMSG.size, b"\0"), sequence
        )
        if family == INET6:  # read it all first: the shorter this dump, the rarer a change that tears it
            chunks = iter(list(chunks))
        templates: dict[bytes, tuple[bytes, bytes]] = {}
        for count, chunk in enumerate(chunks, 1):
            _add_chunk(chunk, family, image, templates, self.on_shape)
            if count % _CHUNKS_A_SLICE == 0:
                yield


def _add_chunk(
    chunk: bytes,
    family: int,
    image: Image,
    templates: dict[bytes, tuple[bytes, bytes]],
    on_shape: Callable[[Route], None] | None,
) -> None:
    """The hot loop of every comparison: a few slices and one lookup a route.

    Each message of a dump has the same random sequence number and port id, so splitting at those finds
    the messages with no walk. A piece is a body, then the next message's length, type and flags.
    """
    pieces = (chunk + bytes(8)).split(chunk[8:BODY])[1:]
    start = routes.KERNEL_DST_OFFSET - BODY
    end = start + (4 if family == INET else 16)
    blocks = image.blocks[FIRST_BLOCK[family] : FIRST_BLOCK[family] + FAMILY_BLOCKS]
    image.counts[family] += len(pieces)
    for piece in pieces:
        shape = piece[:start] + piece[end:-8]
        try:
            head, tail = templates[shape]
        except KeyError:
            image.counts[family] -= 1
            netlink = bytes(BODY) + piece[:-8]
            if route := routes.canonical(netlink, live_hops_only=True):
                image.add(request := route.request())
                if on_shape:
                    on_shape(routes.canonical(netlink, live_hops_only=False) or route)
                if routes.has_plain_layout(netlink) and len(templates) < _MAX_TEMPLATES:
                    templates[shape] = (
                        request[: routes.DST_OFFSET],
                        request[routes.DST_OFFSET + end - start :],
                    )
            continue
        destination = piece[start:end]
        blocks[crc32(destination) % FAMILY_BLOCKS] += head + destination + tail
