"""IP packets as bytes: checksums, the headers that Forz builds, ICMP errors and fragments."""

import struct
from collections.abc import Iterator

IPV4, IPV6, ARP = b"\x08\x00", b"\x86\xdd", b"\x08\x06"
ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
BROADCAST = b"\xff" * 6
SOLICITATION, ADVERTISEMENT = 135, 136
ETHERNET_AND_IPV4 = bytes.fromhex("000108000604")
_SOLICITED_NODE = bytes.fromhex("ff0200000000000000000001ff")
DONT_FRAGMENT, MORE_FRAGMENTS, OFFSET = 0x4000, 0x2000, 0x1FFF
_IPV4 = struct.Struct("!BBHHHBBH4s4s")
_IPV6 = struct.Struct("!IHBB16s16s")
_EXTENSIONS, _FRAGMENT_HEADER = (0, 43, 60), 44
_NO_OPERATION, _COPIED = 1, 0x80


class Malformed(Exception):
    """A frame that is counted and dropped."""


def checksum(data: bytes) -> int:
    """0 over data that has its right checksum in it."""
    return -int.from_bytes(data + b"\0" * (len(data) & 1)) % 0xFFFF


def with_checksum(data: bytes, offset: int, pseudo_header: bytes = b"") -> bytes:
    """`data` has zeros at `offset`. Zero means "none" in UDP, so there it is written as ffff."""
    value = checksum(pseudo_header + data) or (0xFFFF if offset == 6 else 0)
    return data[:offset] + value.to_bytes(2) + data[offset + 2 :]


def pseudo_header(source: bytes, destination: bytes, protocol: int, length: int) -> bytes:
    return source + destination + struct.pack("!HH", protocol, length)


def ip(source: bytes, destination: bytes, protocol: int, body: bytes, ttl: int, tos: int = 0xC0) -> bytes:
    if len(source) == 16:
        return _IPV6.pack(6 << 28 | tos << 20, len(body), protocol, ttl, source, destination) + body
    header = _IPV4.pack(0x45, tos, 20 + len(body), 0, DONT_FRAGMENT, ttl, protocol, 0, source, destination)
    return with_checksum(header, 10) + body


def icmp(source: bytes, destination: bytes, kind: int, code: int, rest: bytes, ttl: int) -> bytes:
    body = bytes([kind, code, 0, 0]) + rest
    if len(source) == 4:
        return ip(source, destination, ICMP, with_checksum(body, 2), ttl)
    body = with_checksum(body, 2, pseudo_header(source, destination, ICMPV6, len(body)))
    return ip(source, destination, ICMPV6, body, ttl, tos=0)


def solicitation(own: bytes, source: bytes, target: bytes, mac: bytes = b"") -> bytes:
    """The frame that asks for a neighbour's MAC address: of all, unless it is to confirm this `mac`."""
    if len(target) == 4:
        return (mac or BROADCAST) + own + ARP + ETHERNET_AND_IPV4 + b"\0\1" + own + source + bytes(6) + target
    to = target if mac else _SOLICITED_NODE + target[13:]
    packet = icmp(source, to, SOLICITATION, 0, bytes(4) + target + (b"\1\1" + own) * any(source), 255)
    return (mac or b"\x33\x33" + to[12:]) + own + IPV6 + packet


def ethertype(packet: bytes) -> bytes:
    return IPV4 if packet[0] >> 4 == 4 else IPV6


def in_frame(frame: bytes) -> bytes:
    """The IP packet in a frame, less any padding."""
    if frame[12:14] == IPV6:
        length = 40 + int.from_bytes(frame[18:20])
        if len(frame) < 14 + length or frame[14] >> 4 != 6:
            raise Malformed
        return frame[14 : 14 + length]
    length = int.from_bytes(frame[16:18])
    if not 20 <= length <= len(frame) - 14 or not 0x45 <= frame[14] <= 0x4F:
        raise Malformed
    size = 4 * (frame[14] & 15)
    if size > length or checksum(frame[14 : 14 + size]):
        raise Malformed
    return frame[14 : 14 + length]


def upper_layer(packet: bytes) -> tuple[int, bytes]:
    """The protocol after any extension headers, and its first bytes. A later fragment has none."""
    if packet[0] >> 4 == 4:
        start = 4 * (packet[0] & 15)
        return packet[9], b"" if int.from_bytes(packet[6:8]) & OFFSET else packet[start : start + 16]
    protocol, start = packet[6], 40
    while protocol in (*_EXTENSIONS, _FRAGMENT_HEADER) and start + 8 <= len(packet):
        if protocol == _FRAGMENT_HEADER and int.from_bytes(packet[start + 2 : start + 4]) & 0xFFF8:
            return packet[start], b""
        size = 8 if protocol == _FRAGMENT_HEADER else 8 + 8 * packet[start + 1]
        protocol, start = packet[start], start + size
    return protocol, packet[start : start + 16]


def may_draw_error(packet: bytes) -> bool:
    """Neither an ICMP error nor, in IPv4, a later fragment does."""
    protocol, start = upper_layer(packet)
    if packet[0] >> 4 == 6:
        return not (protocol == ICMPV6 and start and (start[0] < 128 or start[0] == 137))
    is_error = protocol == ICMP and start[:1] in (b"\3", b"\4", b"\5", b"\x0b", b"\x0c")
    return not (is_error or int.from_bytes(packet[6:8]) & OFFSET)


def aged(packet: bytes) -> bytes:
    """With one hop less to live."""
    if packet[0] >> 4 == 6:
        return packet[:7] + bytes([packet[7] - 1]) + packet[8:]
    check = ((packet[10] << 8 | packet[11]) + 0x100) % 0xFFFF
    return packet[:8] + bytes([packet[8] - 1, packet[9], check >> 8, check & 255]) + packet[12:]


def fragments(packet: bytes, mtu: int) -> Iterator[bytes]:
    """Of an IPv4 packet."""
    size = 4 * (packet[0] & 15)
    field, room, options = int.from_bytes(packet[6:8]), mtu - size & ~7, packet[20:size]
    for start in range(size, len(packet), room):
        piece = packet[start : start + room]
        more = MORE_FRAGMENTS if start + room < len(packet) else 0
        sizes = struct.pack("!H2sH", size + len(piece), packet[4:6], field + (start - size) // 8 | more)
        yield with_checksum(packet[:2] + sizes + packet[8:10] + b"\0\0" + packet[12:20] + options, 10) + piece
        options = _copied(options)


def _copied(options: bytes) -> bytes:
    """For later fragments. An option without the "copied" flag turns into padding, as in Linux."""
    kept, start = bytearray(options), 0
    while start + 1 < len(kept) and kept[start]:
        end = start + 1 if kept[start] == _NO_OPERATION else min(start + max(kept[start + 1], 2), len(kept))
        if not kept[start] & _COPIED:
            kept[start:end] = [_NO_OPERATION] * (end - start)
        start = end
    return bytes(kept)
