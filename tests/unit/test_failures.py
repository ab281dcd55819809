"""No failure is swallowed: each is counted, and reaches whoever asked."""

import asyncio
import contextlib
import errno
import itertools
import os
import socket

import pytest

from ce.kernel.source import KernelSource
from fe.oam import messages
from fe.oam.client import EngineClient
from forz.errors import ForzError
from forz.linux.devices import Devices
from forz.linux.namespace import Namespace, run
from forz.linux.netlink import Netlink, TornDump
from forz.mirror.effect import Effect
from forz.netlink import addresses, codec
from forz.protocol.envelope import Message
from forz.runtime import api
from forz.runtime.failures import Failures, Part
from forz.runtime.journal import Journal
from forz.runtime.queries import Queries
from forz.runtime.remote import Remote

ERRORS = [
    (OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS)), "No buffer space available"),
    (ConnectionResetError(errno.ECONNRESET, "Connection reset"), "Connection reset"),
    (TypeError("a slip"), "a fault in Forz (TypeError: a slip)"),
]


def commands(error):
    async def late():
        yield [{"row": 1}]
        raise error

    def early():
        raise error

    return {"late": late, "early": early}


async def until(check):
    async with asyncio.timeout(30):
        while not check():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize("name", ["early", "late"])
@pytest.mark.parametrize(("error", "text"), ERRORS)
def test_an_exception_in_a_command_is_answered_locally_and_to_another_element(tmp_path, name, error, text):
    async def scenario():
        failures, path = Failures(Journal()), tmp_path / "socket"
        async with await api.Api(commands(error), failures.of_command).serve(api.listen(path)):
            with pytest.raises(ForzError) as caught:
                _ = [row async for row in Remote(str(path)).stream(name)]
        assert text in str(caught.value)

        def loop_back(peers, kind, data):
            fields = dict.fromkeys(Message._fields, 0) | {"type": kind, "source": 1, "payload": data}
            queries.receive(Message(**fields))

        queries = Queries(loop_back, lambda: commands(error), failures.of_command)
        assert text in (await queries.ask([1], name, {}, 30))[1].error
        await until(failures.warnings)
        assert failures.counts[Part.COMMAND] == 2
        assert failures.warnings() == [f"the command {name} failed: {text}"]

    asyncio.run(scenario())


def test_the_engines_client_outlives_bad_lines_and_a_failing_follower():
    async def scenario(namespace, listener):
        failures, heard, starts = Failures(Journal()), [], itertools.count()
        client, loop = EngineClient(namespace, failures), asyncio.get_running_loop()
        client.follow(heard.append, lambda: 1 / next(starts))
        client.start()
        with (await loop.sock_accept(listener))[0] as first:
            assert await loop.sock_recv(first, 1) == b""
        with (await loop.sock_accept(listener))[0] as second:
            replies = (messages.Failure("it is full"), messages.Event("still here"))
            await loop.sock_sendall(second, b"nonsense\n" + b"".join(map(messages.line, replies)))
            await until(lambda: len(heard) == 2 and "it is full" in failures.warnings()[0])
            client.close(stop=False)
        assert (heard, failures.counts[Part.ENGINE], client.version) == (list(replies), 3, messages.VERSION)

    with (
        contextlib.closing(Namespace.anonymous()) as namespace,
        namespace.socket(socket.AF_UNIX, socket.SOCK_STREAM) as listener,
    ):
        listener.bind("\0forz-oam")
        listener.listen()
        listener.setblocking(False)
        asyncio.run(asyncio.wait_for(scenario(namespace, listener), 60))


class Restless(Netlink):
    """An address is added in the middle of each of the next few dumps of addresses."""

    disturbances = 0
    numbers = itertools.count()

    def add(self, count):
        header = addresses.IFADDR.pack(codec.INET, 32, 0, 0, 1)
        bodies = (
            codec.pack({addresses.LOCAL: (0x0A000000 + next(self.numbers)).to_bytes(4)}) for _ in range(count)
        )
        assert (
            self.write([codec.message(codec.NEWADDR, codec.CREATE, header + body) for body in bodies]) == []
        )

    def chunks(self, kind, *arguments, **options):
        for number, chunk in enumerate(super().chunks(kind, *arguments, **options)):
            if kind == codec.GETADDR and not number and self.disturbances:
                self.disturbances -= 1
                self.add(1)
            yield chunk


def test_a_torn_dump_is_never_taken_for_a_whole_one():
    with (
        contextlib.closing(Namespace.anonymous()) as namespace,
        contextlib.closing(Restless(namespace)) as netlink,
    ):
        netlink.add(2000)
        netlink.disturbances = 3
        assert len(Devices(netlink).addresses()[1]) == 2003
        source = KernelSource(Devices(netlink), 2**20)
        netlink.disturbances = 1000
        with pytest.raises(TornDump):
            Devices(netlink).addresses()
        assert len(source.objects()) > 2000
        source.monitor.read(1000)
        assert source.changes().effects == Effect.OBJECTS | Effect.UNSURE
        source.monitor.close()


def test_a_burst_of_new_links_is_told_at_once_and_logged_in_slices():
    def note_what_is_told(notes, lost):
        told.append({codec.index_of(each) for each in notes if codec.kind_of(each) == codec.NEWLINK})
        return ()

    with (
        contextlib.closing(Namespace.anonymous()) as namespace,
        contextlib.closing(Netlink(namespace)) as netlink,
    ):
        source, told = KernelSource(Devices(netlink), 2**26), []
        source.on_others = note_what_is_told
        commands = ["link add one type veth peer name other"]
        commands += [f"link set one up mtu {1300 + n % 2}" for n in range(10_000)]
        with namespace.entered():
            run(["ip", "-batch", "-"], "iproute2", "\n".join([*commands, "link add last type veth"]))
        while source.changes().more:
            pass
        source.monitor.close()
        assert Devices(netlink).find("last").index in told[0]
    assert len(told) > 3 and not any(told[1:])
