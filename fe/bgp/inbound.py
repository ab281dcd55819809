"""What one peer has announced, and its way to the processes. Does no I/O.

The routes are kept, as the bytes that they came in, so that a share can be given to another process.
"""

import itertools
from collections.abc import Collection, Iterator

from fe.bgp import messages
from fe.bgp.messages import HEADER_BYTES, IPV4, IPV6, Path, Update
from fe.bgp.shares import Shares
from fe.bgp.splitter import Splitter

_SLICE, _MANY = 2000, 8


class Inbound:
    def __init__(self, shares: Shares, families: Collection[int]) -> None:
        self.routes: dict[int, dict[bytes, Path]] = {IPV4: {}, IPV6: {}}
        self.complete: set[int] = set()
        """The families whose End-of-RIB has come."""
        self._shares, self._families = shares, families

    def __len__(self) -> int:
        return sum(map(len, self.routes.values()))

    def split(self, data: bytes, bounds: list[int]) -> dict[int, bytes]:
        """The UPDATEs between the `bounds`, as the messages for each process. May raise `Notification`."""
        shares, out = self._shares, [list[bytes]() for _ in self._shares.audiences]
        splitter = Splitter(data, bounds) if len(bounds) > _MANY and IPV4 in self._families else None
        for first, last, simple in splitter.runs() if splitter else [(0, len(bounds) - 1, False)]:
            worthwhile = splitter and simple and last - first >= _MANY
            if splitter and worthwhile and (made := splitter.split(first, last, shares.by_block)):
                self.routes[IPV4].update(made.routes)
                for audience, part in made.messages.items():
                    out[audience].append(part)
                continue
            for start, end in itertools.pairwise(bounds[first : last + 1]):
                self._split_any(data[start + HEADER_BYTES : end], out)
        result: dict[int, bytes] = {}
        for processes, pieces in zip(shares.audiences, out, strict=True):
            joined = b"".join(pieces)
            result |= {process: result.get(process, b"") + joined for process in processes if joined}
        return result

    def replay(self, process: int, buckets: set[int], families: Collection[int]) -> Iterator[bytes]:
        """The routes that are there now, each as it is when its turn comes. Later ones go out live."""
        return self._replay(process, buckets, {family: list(self.routes[family]) for family in families})

    def _replay(self, process: int, buckets: set[int], held: dict[int, list[bytes]]) -> Iterator[bytes]:
        for family, prefixes in held.items():
            for keys in self._slices(family, prefixes, buckets):
                groups: dict[Path, list[bytes]] = {}
                for prefix, bucket in keys:
                    if prefix in self.routes[family] and process in self._shares.holders(bucket):
                        groups.setdefault(self.routes[family][prefix], []).append(prefix)
                yield b"".join(messages.announce(family, path, found) for path, found in groups.items())

    def everything(self, family: int) -> Iterator[bytes]:
        for keys in self._slices(family, list(self.routes[family]), set(range(len(self._shares.owners)))):
            paths = ((prefix, self.routes[family].get(prefix)) for prefix, _ in keys)
            yield b"".join(messages.announce(family, path, [prefix]) for prefix, path in paths if path)

    def recall(self, process: int, buckets: set[int]) -> Iterator[bytes]:
        """Withdrawals of the routes that are there now."""
        held = {family: list(table) for family, table in self.routes.items()}
        return (
            messages.withdraw(
                family,
                [
                    p
                    for p, bucket in keys
                    if process not in self._shares.holders(bucket) or p not in self.routes[family]
                ],
            )
            for family in held
            for keys in self._slices(family, held[family], buckets)
        )

    def _slices(
        self, family: int, prefixes: list[bytes], buckets: set[int]
    ) -> Iterator[list[tuple[bytes, int]]]:
        for start in range(0, len(prefixes), _SLICE):
            some = prefixes[start : start + _SLICE]
            pairs = zip(some, map(self._shares.bucket, itertools.repeat(family), some), strict=False)
            yield [pair for pair in pairs if pair[1] in buckets]

    def _split_any(self, body: bytes, out: list[list[bytes]]) -> None:
        update = Update.parse(body)
        self.complete |= {update.end_of} & set(self._families)
        withdrawals = ((family, None, found) for family, found in update.withdrawn)
        for family, path, found in (*withdrawals, *update.announced):
            parts: dict[int, list[bytes]] = {}
            for prefix in found if family in self._families else ():
                if path is None:
                    self.routes[family].pop(prefix, None)
                else:
                    self.routes[family][prefix] = path
                parts.setdefault(self._shares.by_bucket[self._shares.bucket(family, prefix)], []).append(
                    prefix
                )
            for audience, part in parts.items():
                out[audience].append(
                    messages.withdraw(family, part) if path is None else messages.announce(family, path, part)
                )
