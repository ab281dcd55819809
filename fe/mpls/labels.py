"""Label stacks, and the associated channel (RFC 5586) that carries OAM beneath one."""

MPLS = b"\x88\x47"
GAL, BOTTOM = 13, 0x100
CONTINUITY, VERIFICATION, PSC, LOSS, DELAY, FAULT = 0x22, 0x23, 0x24, 0x0A, 0x0C, 0x58
ANY_NEIGHBOR = bytes.fromhex("01005e900000")
"""For a point-to-point link, where no address is resolved (RFC 7213)."""
INSIDE = bytes.fromhex("02466f727a01")
"""The destination of a frame on its way through the router. Its top label names the path to send it on."""
MAX_DEPTH = 3
_SEARCHED = 5


def entry(label: int, traffic_class: int, ttl: int, *, bottom: bool = False) -> bytes:
    return (label << 12 | traffic_class << 9 | BOTTOM * bottom | ttl).to_bytes(4)


def channel_header(channel: int) -> bytes:
    return entry(GAL, 7, 1, bottom=True) + b"\x10\0" + channel.to_bytes(2)


def stack(frame: bytes) -> list[int]:
    """The first few labels."""
    found = []
    for at in range(14, min(len(frame) - 3, 14 + 4 * _SEARCHED), 4):
        word = int.from_bytes(frame[at : at + 4])
        found.append(word >> 12)
        if word & BOTTOM:
            break
    return found


def gal_depth(frame: bytes) -> int:
    """How many labels lie on the GAL; 0 for a frame that is not OAM."""
    found = stack(frame)
    return len(found) - 1 if found[-1:] == [GAL] else 0
