"""The encrypted fabric, on a kernel that has ESP."""

import contextlib
import socket

from tests.lab.harness import becomes, eventually, running, standard
from tests.lab.test_fabric import FILTER, injects, refused
from tests.stock.conftest import PATIENT


def associations(element):
    return {
        word
        for line in element.machine.run("ip xfrm state").split("\n")
        for word in line.split()[3:4]
        if " spi " in line
    }


def test_nothing_crosses_in_clear_and_nothing_is_lost_on_rotation_or_restart():
    tables = standard(PATIENT, PATIENT) | {"fabric": "encrypted"}
    with running(tables) as lab:
        eventually(lambda: lab.h1.pings("10.0.3.2", "-s 1472 -M do"))
        with lab.fe2.machine.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x800)) as wire:
            wire.bind(("data0", 0x800))
            assert lab.h1.is_answered("10.0.3.2", "-p c0ffee")
            wire.setblocking(False)
            packets = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    packets.append(wire.recv(2**16))
        assert any(each[9] == 50 for each in packets) and not any(
            b"\xc0\xff\xee" * 4 in each for each in packets
        )

        key_file, first = lab.ce.element.key_file, associations(lab.fe1)
        old, new = key_file.read_text(), "5a" * 32 + "\n"
        assert len(first) == 4
        with lab.traffic() as stream:
            for text in (old + new, new + old, new):
                before = lab.fe1.status("fe1")["keys"]
                key_file.write_text(text)
                for each in lab.elements.values():
                    eventually(lambda: each.status(each.name)["keys"] != before)  # noqa: B023
            eventually(lambda: not associations(lab.fe1) & first)
            second = associations(lab.fe1)
            lab.fe2.restart()
            eventually(lambda: len(associations(lab.fe1) & second) == 2)
        assert stream.lost == 0

        lab.ce.run("nft -f -", FILTER)
        becomes(lambda: {each["path"] for each in lab.ce.client.stream("ports")}, {"ce"})
        lab.fe1.machine.run("sh -c 'ip xfrm state flush; ip xfrm policy flush'")
        eventually(lambda: lab.h1.pings("10.0.3.2"))
        lab.settle(300)

        lab.fe1.machine.ip("xfrm policy add dst 172.31.0.2 proto udp sport 9 dir out priority 1")
        before = refused(lab.fe2)["unencrypted"]
        assert not injects(lab, lab.fe1.machine, "172.31.0.1", "172.31.0.2", source_port=9)
        assert refused(lab.fe2)["unencrypted"] == before + 1
        lab.fe2.stop()
        assert lab.fe2.machine.run("sh -c 'ip xfrm state; ip xfrm policy; nft list ruleset'") == ""
