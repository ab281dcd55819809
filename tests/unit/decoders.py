"""Everything that reads a peer's bytes or a user's file, with valid inputs to start from.

Each may raise `Rejected` or `ForzError`, and nothing else. The property tests and the fuzzer share them.
"""

import argparse
import contextlib
import functools
import random
import struct
import tempfile
from dataclasses import replace
from pathlib import Path

from ce.frr import bgpd, zapi
from ce.services.bfd import bfdd
from fe.backends.kernel import replies
from fe.bgp.inbound import Inbound
from fe.bgp.messages import Notification
from fe.bgp.session import Updates
from fe.bgp.shares import Shares
from fe.mpls import faults, labels, measure, psc
from fe.mpls.entrance import Entrance
from fe.mpls.tables import Tables
from fe.oam import lldp
from fe.oam.bfd import Control, Invalid, Parameters
from fe.oam.bfd import Session as BfdSession
from forz.formats import bandwidth, offloads, packets
from forz.formats.packets import Malformed
from forz.linux import neighbors, stations
from forz.mirror import bridge_port, kinds, queues
from forz.mirror.gate import Gate
from forz.netlink import codec, links, routes, tc
from forz.netlink.neighbors import Station
from forz.protocol import (
    capture,
    declared,
    esp,
    frames,
    greetings,
    management,
    mpls,
    payload,
    services,
    steering,
)
from forz.protocol import neighbors as bgp_reports
from forz.protocol.association import Association, Member
from forz.protocol.envelope import CIPHER, Envelope, Message, Type
from forz.protocol.keys import parse_keys
from forz.protocol.messages import Answer, Esp, Hello, Query, Share
from forz.protocol.transport import Traits
from forz.replication import plan
from forz.replication.delivery import Delivery
from forz.replication.follower import Follower
from forz.replication.leader import Leader, Policy
from forz.replication.log import Log
from forz.runtime import options
from nem.bench import reader
from nem.files import router
from nem.files.tomlfile import Section
from nem.lab import spec
from nem.lab.commands import DEMO
from tests.simulation.kernel import Kernel
from tests.unit import samples
from tests.unit.test_bgp_messages import SAMPLES as BGP
from tests.unit.test_bgp_messages import bgp_session
from tests.unit.test_tables import LISTS, MRT
from transports import fragments

ROUTER_FILE = Path(__file__).parents[2] / "docker/config/router.toml"
PAYLOADS = {name: parts[2] for name, parts in samples.payloads().items()}
STATION = Station(7, samples.MAC, 10, 8).request(2)


class Quiet:
    """Takes everything, as a sink or a sender."""

    def __getattr__(self, name):
        return lambda *arguments, **options: {"lineage": "", "configure": {}}.get(name, [])


def _association(kind, data):
    association = Association(
        Envelope(1, 9, 9, samples.KEYS), samples.PROFILE, 1.0, 0.0, random.Random(0).randbytes
    )
    association.receive(Message(kind, 1, 9, 1, 1, data), 0.0)


OTHERS = greetings.pack([("192.0.2.7", 7201), ("192.0.2.8", 7204)])
ENCRYPTING = replace(
    samples.PROFILE, features=[CIPHER], encryption="required", esp=Esp(bytes(16), [300], [400])
)
PATHS = management.Paths(["ce1"], [management.Loss("ce1", "fe1", "fabric")], [7203], "encrypted")


def _members_hello(data):
    """With all that follows from it: greetings, and the plan for the encrypted fabric."""
    association = Association(Envelope(1, 9, 9, samples.KEYS), samples.PROFILE, 1.0, 0.0, bytes)
    member = association.members[1] = Member(1, 1, samples.PROFILE, 0, 0.0, 9.0)
    association.receive(Message(Type.HELLO, 1, 9, 1, 1, data), 0.0)
    association.expire(1.0)
    peers = {1: esp.Peer((member.profile.data.host, 4789), member.profile.esp or None)}
    esp.Keying(1, 9, "192.0.2.9", bytes).plan(samples.KEYS, peers, (), esp.State())


def _peer(text):
    with contextlib.suppress(argparse.ArgumentTypeError):
        options.peer(text).encode("idna")  # as a lookup does


def _follower(position, data):
    """A whole comparison, with one of its messages swapped."""
    steps = [(Type.LOG, PAYLOADS[name]) for name in ("begin", "changes", "end")] + [
        (Type.BLOCKS, PAYLOADS["blocks"]),
        (Type.PROBE, PAYLOADS["probe"]),
    ]
    steps[position] = (steps[position][0], data)
    follower = Follower(1, Quiet(), Quiet().send, Quiet().compared)
    follower.follow(201)
    for kind, message in steps:
        follower.receive(kind, message)
        for _ in range(3):
            follower.step(0.0)


def _leader(kind, data):
    delivery = Delivery(Log(samples.RUN), Quiet().send, Quiet().send, Traits())
    leader = Leader(Kernel(), "", delivery, Policy())
    leader.add(1)
    leader.receive(1, Type.REPORT, PAYLOADS["report"], 0.0)
    leader.step(0.0)
    leader.receive(1, kind, data, 0.0)
    leader.step(1.0)


def _requests(data):
    requests = Gate().split(data)
    assert b"".join(requests) == data
    for request in requests:
        kinds.line(request, {})
    found = [each for each in requests if codec.is_route(each)]
    plan.for_routes(found[::2], found[1::2])
    for each in found:
        routes.replay(each)
    things = [each for each in requests if not codec.is_route(each)]
    plan.for_objects(things[::2], things[1::2])


def _stacked():
    """A request of each wrapped kind."""
    vlan = {links.IFNAME: b"v7\0", links.LINKINFO: links.info("vlan", {1: b"\7\0"}), links.LINK: b"\1\4\0\1"}
    member = {links.MASTER: b"\7\0\0\0", bridge_port.VLANS: codec.attribute(2, b"\6\0\7\0")}
    label = routes.RTMSG.pack(codec.MPLS, 20, 0, 0, 254, 3, 0, 1, 0) + codec.attribute(1, b"\0\6\x41\0")
    qdisc = tc.Part(tc.QDISC, 7, 0x10000, tc.ROOT, 0, {tc.KIND: b"pfifo\0", tc.OPTIONS: b"\7\0\0\0"})
    return (
        links.request(200, 7, vlan)
        + codec.message(204, 0, STATION[codec.BODY :])
        + codec.message(208, 0, links.IFINFO.pack(codec.BRIDGE, 0, 7, 0, 0) + codec.pack(member))
        + codec.message(212, 0, label)
        + queues.Queues().of(7, [qdisc])
    )


def _fragments(data):
    assembler = fragments.Assembler()
    for start in range(0, len(data), 30):
        assembler.add(data[start : start + 30])


def _table(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        reader.read(Path(file.name))


def _peer_fault(parse):
    def run(data):
        with contextlib.suppress(Invalid, Malformed):
            parse(data)

    return run


def _bgp(name, data):
    """A stream from a peer. It may draw a NOTIFICATION, and whatever is passed on must parse again."""
    session, shares = bgp_session(established=name != "bgp open"), Shares("interleaved")
    shares.assign([1, 2])
    with contextlib.suppress(Notification):
        for event in session.receive(data, 0.0):
            if isinstance(event, Updates):
                for part in Inbound(shares, (1, 2)).split(event.data, event.bounds).values():
                    assert bgp_session().receive(part, 0.0)[-1].bounds[-1] == len(part)


def _loss(data):
    """Four times, since loss is the difference between two medians of three answers."""
    end = measure.Loss(16)
    for count in range(2, 6):
        end.receive(data, count, count)
    end.summary()


def _delay(data):
    """As the answer to a query that is waiting, and then to one that no longer is."""
    end = measure.Delay(16)
    end.query(1)
    for time in (2, 3):
        end.receive(data, time, time)
    end.summary(4, synchronised=True)


def _expired(data):
    sides = mpls.Side(send=20, receive=101, port="a"), mpls.Side(send=21, receive=103, port="b")
    tables = Tables(mpls.Mpls(transit=[mpls.Transit(name="t", west=sides[0], east=sides[1])]), 1, [], [])
    Entrance(len, max).expire(tables, data)


def _bfdd_session(data):
    with contextlib.suppress(ValueError, struct.error):
        bfdd.parse_session(data)


ECHO = packets.icmp(bytes(15) + b"\1", bytes(15) + b"\2", 128, 0, bytes(12), 64)


def _text(parse):
    return lambda data: parse(data.decode(errors="replace"))


DECODERS = {
    "envelope": (Envelope(1, 9, 9, samples.KEYS).open, samples.sealed()["hello"]),
    "encrypted envelope": (Envelope(1, 9, 9, samples.KEYS).open, samples.sealed(plain=False)["bye"]),
    "greetings": (greetings.unpack, OTHERS),
    "member's hello": (_members_hello, payload.encode(Hello(ENCRYPTING, 1.0, deaf=True, others=OTHERS))),
    "announce with paths": (
        functools.partial(management.read, Type.ANNOUNCE),
        payload.uncompressed(payload.encode(replace(samples.ANNOUNCE, others=OTHERS, paths=PATHS))),
    ),
    "peer": (_text(_peer), b"ce1.example.net"),
    "hello": (functools.partial(_association, Type.HELLO), PAYLOADS["hello"]),
    "bye": (functools.partial(_association, Type.BYE), PAYLOADS["bye"]),
    "neighbor": (neighbors.parse_message, PAYLOADS["neighbor"]),
    "stations": (lambda data: list(stations.parse_message(data)), STATION),
    "arp reply": (
        functools.partial(replies.from_arp, index=7, is_for_us=True),
        bytes.fromhex("0001080006040002") + (samples.MAC + bytes([10, 0, 0, 2])) * 2,
    ),
    "advertisement": (
        functools.partial(replies.from_advertisement, index=7),
        bytes.fromhex("8800000060000000fd") + bytes(15) + b"\2\1" + samples.MAC,
    ),
    "captured frames": (
        lambda data: list(capture.frames_in(data)),
        capture.Frame(1, 2, 60, True, b"abc").pack() * 2,
    ),
    "stacked": (_requests, _stacked()),
    "data": (frames.unpack, PAYLOADS["data"]),
    "compressed": (payload.expand, payload.compress(samples.ROUTE * 20)),
    "netlink": (
        _requests,
        samples.ROUTE * 2 + samples.LINK + samples.nexthop(1, 5, bytes(4)) + PAYLOADS["neighbor"],
    ),
    **{
        name: (functools.partial(_follower, n), PAYLOADS[name])
        for n, name in enumerate(("begin", "changes", "end", "blocks", "probe"))
    },
    **{
        name: (functools.partial(_leader, Type[name.upper()]), PAYLOADS[name])
        for name in ("ack", "report", "fetch")
    },
    "query": (functools.partial(payload.decode, Query), PAYLOADS["query"]),
    "answer": (lambda data: payload.decode(Answer, payload.expand(data)), PAYLOADS["answer"]),
    **{
        name: (functools.partial(management.read, Type[name.upper()]), PAYLOADS[name])
        for name in ("solicit", "announce", "order")
    },
    "router file": (_text(lambda text: router.read(Section.parse(text, "router"))), ROUTER_FILE.read_bytes()),
    **{name: (functools.partial(_bgp, name), BGP[name]) for name in BGP},
    "bgp report": (
        _text(bgp_reports.read),
        b'{"process":1,"neighbors":[{"settings":{"address":"10.0.1.2","local":"10.0.1.1"},"limits":'
        b'[{"family":1,"most":9,"accepted":2,"counts_all":false}]}]}',
    ),
    "bgpd's configuration": (
        _text(bgpd.Configuration.parse),
        b"router bgp 1\n neighbor a peer-group\n address-family ipv4 unicast\n  neighbor a maximum-prefix 9",
    ),
    **{
        f"zebra's {name}": (functools.partial(zapi.DIALECTS[8].read, 0, command), bytes.fromhex(sample))
        for name, command, sample in (
            ("route", 30, "06 0000 00000000 0000000e 01 02 18 c63364 6e 00000014 00000007"),
            ("next hop", 22, "00000000 0001 0002 18 c6336400 0002 18 c6336400 09 0000 14 00000000"),
        )
    },
    "share": (lambda data: payload.decode(Share, payload.expand(data)), PAYLOADS["share"]),
    "declarations": (_text(declared.load), b'{"bfd":[{"peer":"10.0.1.2","transmit":5000}],"lldp":"west"}'),
    "groups": (_text(services.read_groups), b'{"1049601":["01005e000005","333300000001"]}'),
    "bfd": (_peer_fault(Control.parse), BfdSession(7, Parameters()).packet()),
    "lldp": (_peer_fault(lambda data: lldp.parse(data, 0)), lldp.frame(samples.MAC, "west", "p1", 1.5)),
    "psc": (_peer_fault(psc.Message.parse), bytes.fromhex("6a80010100080000aabb0004ccddeeff")),
    "loss": (
        _peer_fault(_loss),
        measure.Loss(17).receive(measure.Loss(16).query(1, 1), 5, 1),
    ),
    "delay": (
        _peer_fault(_delay),
        measure.Delay(17).receive(measure.Delay(16).query(1), 2, 3),
    ),
    "delay with tlvs": (
        _peer_fault(_delay),
        bytes.fromhex("0400003a30000000") + bytes(36) + bytes.fromhex("0002abcd 020400000000 80020000"),
    ),
    "fault": (
        _peer_fault(lambda data: faults.Defects().hear(data, 0)),
        faults.message(faults.ALARM, bytes(4), 7, cleared=False),
    ),
    "expired label": (
        _peer_fault(_expired),
        bytes(12)
        + bytes.fromhex("8847 00065001 00066101")
        + packets.icmp(b"\1" * 4, b"\2" * 4, 8, 0, bytes(9), 1),
    ),
    "bfdd's session": (_bfdd_session, bytes(20) + b"\1" * 45 + b"\3" * 67),
    "bandwidth": (
        _peer_fault(bandwidth.Notification.parse),
        bandwidth.Notification(140, 70).frame(samples.MAC),
    ),
    "labels": (labels.stack, bytes(12) + bytes.fromhex("8847000650ff0000d1ff10000022")),
    "frame": (
        lambda data: steering.service_of(data, steering.tuple_in(data)),
        bytes(12) + b"\x86\xdd" + ECHO,
    ),
    "offloads": (
        lambda data: list(offloads.finish(data.ljust(24))),
        bytes.fromhex("01043600040036001000") + bytes(12) + b"\x86\xdd" + ECHO + bytes(30),
    ),
    "attributes": (codec.attributes, samples.ROUTE[28:]),
    "fragments": (_fragments, b"".join(fragments.cut(1, samples.ROUTE, 30))),
    "mrt": (_table, MRT),
    "prefix list": (_table, (LISTS["csv"] + LISTS["ip route"] + LISTS["masks"]).encode()),
    "key file": (_text(lambda text: parse_keys(text, "key")), b"# old\n" + b"ab" * 32 + b"\n"),
    **{
        name: (_text(lambda text: spec.parse(Section.parse(text, "lab"))), file.read_bytes())
        for name, file in (("lab file", DEMO), ("mpls lab file", DEMO.with_name("microwave.toml")))
    },
}
