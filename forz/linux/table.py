"""A kernel's tables in canonical form. The CE and kernel FEs both read theirs through this."""

import errno
import os
from collections.abc import Callable, Iterator
from zlib import crc32

from forz.linux import census, sysctl
from forz.linux.netlink import Netlink, TornDump
from forz.mirror import kinds
from forz.netlink import codec, links, routes
from forz.netlink.codec import BODY, INET, INET6
from forz.netlink.routes import Route
from forz.replication.image import FAMILY_BLOCKS, FIRST_BLOCK, Image

_CHUNKS_A_SLICE = 8
_MAX_TEMPLATES = 50_000
_LOCAL = 255

Lens = Callable[[bytes], bytes | None]
"""Gives what is to be seen in place of a kernel's route message, if anything. It keeps the destination."""


class KernelTable:
    def __init__(self, netlink: Netlink) -> None:
        self.netlink = netlink
        self.on_shape: Callable[[Route], None] | None = None
        """Sees at least one route of each shape in a dump."""
        self.on_own: Callable[[bytes], None] | None = None
        """Sees each route in a dump that the kernel has made for itself."""
        self.lens: Lens | None = None

    def objects(self) -> list[bytes]:
        return [request for kind in kinds.KINDS for request in self.objects_of(kind.new)]

    def objects_of(self, new: int, bodies: list[bytes] | None = None) -> list[bytes]:
        """Those of one kind, from all its dumps or from these."""
        kind = kinds.BY_TYPE[new]
        wanted = kind.dumps() if bodies is None else bodies
        if not wanted or (kind.needs and not sysctl.has_folder(kind.needs)):
            return []
        return kind.read(self._dump_objects, wanted)

    def look(self, spot: int) -> list[bytes] | None:
        """It asks for no routes. Linux would walk its whole table for those of one link, and hold a core."""
        try:
            own = kinds.canonical(self.netlink.ask(links.request(codec.GETLINK, spot, {})))
            return ([own] if own else []) + sorted(
                kind.comparable(request)
                for kind in kinds.KINDS
                for request in self.objects_of(kind.new, kind.dumps_at(spot))
                if kind.link_of(request) in (0, spot)
            )
        except OSError as error:
            if error.errno != errno.ENODEV and not isinstance(error, TornDump):
                raise
            return None

    def _dump_objects(self, get: int, body: bytes) -> list[bytes]:
        return self.netlink.dump(get, body)

    def routes(self, family: int, image: Image) -> Iterator[None]:
        sequence, body = codec.number(os.urandom(4)), bytes([family]).ljust(routes.RTMSG.size, b"\0")
        templates: dict[bytes, tuple[bytes, bytes]] = {}
        hidden: set[bytes] = set()
        with census.checking(self.netlink.namespace, family) as tally:
            chunks = self.netlink.chunks(codec.GETROUTE, body, sequence)
            if family == INET6:  # read it all first: the shorter this dump, the rarer a change that tears it
                chunks = iter(list(chunks))
            chunk = b""
            for count, chunk in enumerate(chunks, 1):
                tally.messages += self._add_chunk(chunk, family, image, templates, hidden)
                if count % _CHUNKS_A_SLICE == 0:
                    yield
            tally.has_last_table = (
                family == INET and bool(chunk) and codec.split(chunk)[-1][BODY + 4] == _LOCAL
            )

    def _add_chunk(
        self,
        chunk: bytes,
        family: int,
        image: Image,
        templates: dict[bytes, tuple[bytes, bytes]],
        hidden: set[bytes],
    ) -> int:
        """The hot loop of every comparison: a few slices and one lookup a route. Returns their count.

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
                if shape in hidden:
                    continue
                netlink = bytes(BODY) + piece[:-8]
                if not (seen := self.lens(netlink) if self.lens else netlink):
                    hidden.update(
                        [shape] * (routes.has_plain_layout(netlink) and len(hidden) < _MAX_TEMPLATES)
                    )
                elif route := routes.canonical(seen, live_hops_only=True):
                    image.add(request := route.request())
                    if self.on_shape:
                        self.on_shape(routes.canonical(seen, live_hops_only=False) or route)
                    if routes.has_plain_layout(netlink) and len(templates) < _MAX_TEMPLATES:
                        templates[shape] = (
                            request[: routes.DST_OFFSET],
                            request[routes.DST_OFFSET + end - start :],
                        )
                elif self.on_own:
                    self.on_own(netlink)
                continue
            destination = piece[start:end]
            blocks[crc32(destination) % FAMILY_BLOCKS] += head + destination + tail
        return len(pieces)
