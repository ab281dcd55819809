"""The UPDATEs that `forz bench bgp` sends, and the peer that sends them."""

import random
import socket
import struct
import threading
from collections.abc import Iterator, Mapping, Sequence

from nem.bench.table import Prefix

PEER_AS, ROUTER_AS = 64511, 64510
PEER, ROUTER = "10.0.1.2", "10.0.1.1"
_OPEN, _UPDATE, _KEEPALIVE = 1, 2, 4
_HOP6 = socket.inet_pton(socket.AF_INET6, "fd00:1::2")


def _message(kind: int, body: bytes = b"") -> bytes:
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


def _attribute(flags: int, kind: int, value: bytes) -> bytes:
    if len(value) < 256:
        return bytes([flags, kind, len(value)]) + value
    return struct.pack("!BBH", flags | 0x10, kind, len(value)) + value


def _updates(prefixes: Sequence[Prefix], paths: Mapping[Prefix, bytes], packing: int) -> Iterator[bytes]:
    draw = random.Random(1)
    made = [draw.choices(range(1, 60_000), k=draw.randint(2, 5)) for _ in range(len(prefixes) // 7 + 1)]
    for size in (4, 16):
        family = [each for each in prefixes if len(each.address) == size]
        for start in range(0, len(family), packing):
            some, numbers = family[start : start + packing], draw.choice(made)
            rest = paths.get(some[0]) or struct.pack(f"!BB{len(numbers)}I", 2, len(numbers), *numbers)
            listed = b"".join(bytes([n]) + address[: (n + 7) // 8] for address, n in some)
            found = _attribute(0x40, 1, b"\0") + _attribute(
                0x40, 2, struct.pack("!BBI", 2, 1, PEER_AS) + rest
            )
            if size == 4:
                found += _attribute(0x40, 3, socket.inet_aton(PEER))
            else:
                found, listed = found + _attribute(0x80, 14, b"\0\2\1\x10" + _HOP6 + b"\0" + listed), b""
            yield _message(_UPDATE, bytes(2) + len(found).to_bytes(2) + found + listed)


def stream(prefixes: Sequence[Prefix], paths: Mapping[Prefix, bytes], packing: int) -> bytes:
    """`packing` neighbouring prefixes an UPDATE, with the first one's AS path or else a made-up one."""
    return b"".join(_updates(prefixes, paths, packing))


def establish(sock: socket.socket) -> None:
    """With no hold time. What the router sends is read and thrown away."""
    capabilities = bytes.fromhex("010400010001 010400020001 4104") + PEER_AS.to_bytes(4)
    fixed = struct.pack(
        "!BHH4sBBB", 4, PEER_AS, 0, socket.inet_aton(PEER), len(capabilities) + 2, 2, len(capabilities)
    )
    sock.sendall(_message(_OPEN, fixed + capabilities) + _message(_KEEPALIVE))
    got = b""
    while _message(_KEEPALIVE) not in got:
        data = sock.recv(4096)
        if not data:
            raise ConnectionResetError("the router closed the connection")
        got += data
    sock.settimeout(None)
    threading.Thread(target=_discard, args=(sock,), daemon=True).start()


def _discard(sock: socket.socket) -> None:
    try:
        while sock.recv(2**16):
            pass
    except OSError:
        return
