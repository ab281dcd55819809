"""The key, which elements answer and by which way, and whether full-sized packets get through."""

import contextlib
import os
import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from forz.errors import ForzError
from forz.formats import packets
from forz.linux import beacon, network, udp
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace
from forz.linux.netlink import Netlink
from forz.linux.network import Network
from forz.protocol.envelope import HEADER
from forz.protocol.keys import read_keys
from forz.protocol.management import PORTS, RUNNING, Announce
from forz.protocol.messages import CE, FE
from forz.runtime import fabric
from forz.runtime.sockets import GROUP
from nem.bootstrap.channel import Channel
from nem.doctor import paths
from nem.doctor.check import FAILED, OK, SKIPPED, WARNING, Check, judge

_MTU_DISCOVER, _PROBE = 10, 3
_ECHO, _ECHO_REPLY = 8, 0


def checks(
    control: str, data: str | None, key_file: Path, peers: Sequence[str], port_mtu: int
) -> Iterator[Check]:
    devices = Devices(Netlink(Namespace.current()))
    try:
        read_keys(key_file)
    except ForzError as error:
        yield Check("key", FAILED, str(error), "Every element needs a copy of the same key file.")
        return
    exposed = "others can read it" if key_file.stat().st_mode & 0o077 else ""
    yield judge("key", exposed, str(key_file), f"chmod 600 {key_file}", vital=False)
    try:
        with contextlib.closing(Channel(control, key_file, peers)) as channel:
            chosen = network.find(devices, "--data", data) if data else None
            with udp.listener(GROUP, "0.0.0.0", channel.network.link.name, 2**20) as hellos:
                answers = channel.survey(1.5)
                own = [note for note in answers if note.place.startswith(channel.network.link.mac.hex(":"))]
                others = [note for note in answers if note not in own]
                yield _management(channel, others)
                near = [note for note in others if (note.name, note.place) in channel.by_group]
                yield _hellos(hellos, [note for note in near if note.state == RUNNING])
    except ForzError as error:
        yield Check("multicast", FAILED, str(error), "Name the internal networks with --control and --data.")
        return
    mine = next((note for note in own if note.data), None)
    chosen = chosen or (network.find(devices, "--data", f"{mine.data}/32") if mine else channel.network)
    running = [note for note in answers if note.data]
    ne = mine.ne if mine else next((note.ne for note in running), 0)
    router = [note for note in running if note.ne == ne]
    overhead = max(map(fabric.overhead, ("", *(note.paths.fabric for note in router if note.paths))))
    yield from _mtu(chosen, [note for note in router if note not in own], port_mtu, port_mtu + overhead)
    yield from paths.checks(router)


def _management(channel: Channel, others: list[Announce]) -> Check:
    name = channel.network.link.name
    if not channel.network.link.carrier:
        return Check("multicast", FAILED, f"{name} has no carrier", "Check its cable.")
    if hint := channel.hint():
        return Check("multicast", WARNING, "an element has another key", hint)
    if not others:
        remedy = (
            f"Start the other elements, and pass UDP {beacon.GROUP[1]} to {beacon.GROUP[0]}. "
            f"Where multicast does not pass, give --peer, and pass UDP {PORTS[CE]} and {PORTS[FE]}."
        )
        return Check("multicast", WARNING, f"no other element answers on {name}", remedy)
    near = [note.name for note in others if (note.name, note.place) in channel.by_group]
    far = [note.name for note in others if note.name not in near]
    said = [
        f"{how} {', '.join(names)}"
        for how, names in (("reaches", near), ("only unicast reaches", far))
        if names
    ]
    return Check("multicast", OK, "; ".join(said))


def _hellos(sock: socket.socket, running: list[Announce]) -> Check:
    """Switches flood the management group, and forward the HELLO group only to those who joined it.

    It is no more than a warning if the elements have found each other all the same.
    """
    if not running:
        return Check("hello", SKIPPED, "multicast reaches no other element that is assigned")
    unheard = {(note.ne, note.id): note.name for note in running}
    interval = max(float(note.assignment.settings.get("hello-interval", 1)) for note in running)
    deadline = time.monotonic() + min(3 * interval, 30)
    while unheard and (left := deadline - time.monotonic()) > 0 and select.select([sock], [], [], left)[0]:
        with contextlib.suppress(struct.error):
            unheard.pop(HEADER.unpack_from(sock.recv(2**16))[2:4], None)
    problem = f"none from {', '.join(unheard.values())}" if unheard else ""
    remedy = f"Pass UDP {GROUP[1]} to {GROUP[0]}, and {paths.QUERIER}. Or give the elements peers."
    joined = {note.name for note in running if note.paths and note.paths.members}
    vital = not joined.issuperset(unheard.values())
    return judge("hello", problem, "heard from every running element", remedy, vital=vital)


def _mtu(data: Network, peers: list[Announce], port_mtu: int, needed: int) -> Iterator[Check]:
    name, mtu = data.link.name, data.link.mtu
    ports = f"ports with MTU {port_mtu}"
    problem = f"{name} has {mtu}, and {ports} need {needed}" if mtu < needed else ""
    remedy = f"Set data_mtu = {needed} or more in the router file, or: ip link set {name} mtu {needed}"
    yield judge("mtu", problem, f"{name} has {mtu}, enough for {ports}", remedy)
    if problem or not peers or not data.address or os.geteuid():
        yield Check("path", SKIPPED, "this needs root, a large enough MTU and a running peer")
        return
    small, large = (_unanswered(data.address, peers, size) for size in (64, needed))
    if small:
        remedy = "Check the data network's cables and addresses, and let ICMP echo through."
        yield Check("path", FAILED, f"{', '.join(small)} cannot be reached over {name}", remedy)
    elif large:
        remedy = f"Raise the MTU to {needed} on each of them, and on the switches between."
        yield Check("path", FAILED, f"packets of {needed} bytes do not reach {', '.join(large)}", remedy)
    else:
        yield Check("path", OK, f"packets of {needed} bytes reach {', '.join(note.name for note in peers)}")


def _unanswered(source: str, peers: list[Announce], size: int) -> list[str]:
    """Pings them all, with packets that may not be fragmented."""
    body = os.urandom(8).ljust(size - 24, b"\0")
    echo = packets.with_checksum(bytes([_ECHO, 0, 0, 0]) + body, 2)
    waiting = {note.data for note in peers}
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as sock:
        sock.setsockopt(socket.IPPROTO_IP, _MTU_DISCOVER, _PROBE)
        sock.bind((source, 0))
        for _ in range(3):
            for address in waiting:
                with contextlib.suppress(OSError):
                    sock.sendto(echo, (address, 0))
            deadline = time.monotonic() + 0.5
            while waiting and (left := deadline - time.monotonic()) > 0:
                if select.select([sock], [], [], left)[0]:
                    reply, (address, _) = sock.recvfrom(2**16)
                    if reply[20] == _ECHO_REPLY and reply[24:32] == body[:8]:
                        waiting.discard(address)
    return [note.name for note in peers if note.data in waiting]
