"""Non-blocking UDP sockets on one of the internal networks."""

import socket

from forz.linux.netlink import set_buffer

_MULTICAST_ALL, _MTU_DISCOVER, _MAY_FRAGMENT = 49, 10, 0


def _open(buffer: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)
    set_buffer(sock, buffer)
    set_buffer(sock, buffer, send=True)
    return sock


def _through(address: str, interface: str) -> bytes:
    return socket.inet_aton(address) + socket.if_nametoindex(interface).to_bytes(4, "little")


def sender(address: str, port: int, interface: str, buffer: int) -> socket.socket:
    """Bound to `port`, or to any if that is taken. Its multicast leaves by `interface`, and goes one hop."""
    sock = _open(buffer)
    sock.setsockopt(socket.IPPROTO_IP, _MTU_DISCOVER, _MAY_FRAGMENT)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, bytes(4) + _through(address, interface))
    try:
        sock.bind((address, port))
    except OSError:
        sock.bind((address, 0))
    return sock


def unicast(address: str) -> socket.socket:
    """From any port."""
    sock = _open(2**20)
    sock.setsockopt(socket.IPPROTO_IP, _MTU_DISCOVER, _MAY_FRAGMENT)
    sock.bind((address, 0))
    return sock


def on_interface(interface: str, port: int) -> socket.socket:
    """For whatever addresses the interface has or will get. Bound to `port`, or to any if that is taken."""
    sock = _open(4 * 2**20)
    sock.setsockopt(socket.IPPROTO_IP, _MTU_DISCOVER, _MAY_FRAGMENT)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
    try:
        sock.bind(("", port))
    except OSError:
        sock.bind(("", 0))
    return sock


def listener(group: tuple[str, int], address: str, interface: str, buffer: int) -> socket.socket:
    """Gets what is sent to this group on this interface, and nothing else."""
    sock = _open(buffer)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.IPPROTO_IP, _MULTICAST_ALL, 0)
    sock.bind(group)
    membership = socket.inet_aton(group[0]) + _through(address, interface)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    return sock
