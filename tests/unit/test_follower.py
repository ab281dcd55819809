"""One FE, fed by hand."""

import pytest

from forz.mirror.effect import Effect
from forz.protocol import payload
from forz.protocol.envelope import Type
from forz.protocol.messages import Ack, Begin, Block, Blocks, End, Fetch, Probe
from forz.protocol.treatment import Update
from forz.replication.follower import Follower
from forz.replication.image import Image, pack_digests
from forz.replication.log import EntryType, Log
from tests.simulation.kernel import Kernel, link, route

EPOCH = 7
OLD, NEW = (route(bytes([198, 18, n, 0]), 24, device=2, gateway=bytes(4)) for n in (1, 2))


class Script:
    """The FE holds route 1, and the CE's dump holds route 2."""

    def __init__(self, lineage=""):
        self.kernel, self.image, self.log, self.now = Kernel(), Image(), Log(EPOCH), 0.0
        self.sent = {Type.ACK: [], Type.FETCH: [], Type.REPORT: []}
        self.kernel.apply([link(2), OLD.request()])
        self.kernel.set_lineage(lineage)
        self.image.add(NEW.request())
        self.follower = Follower(
            1, self.kernel, lambda _, kind, data: self.sent[kind].append(data), lambda *_: None
        )
        self.follower.follow(9)
        self.write(EntryType.BEGIN, payload.encode(Begin(1, "life", [1], [1], [], link(2), {})))

    def give(self, kind, data):
        self.follower.receive(kind, data)
        for _ in range(20):
            self.now += 0.001
            self.follower.step(self.now)

    def write(self, kind, body, lost=False, effects=Effect.ORDERED):
        self.log.append(kind, effects, 0, body, self.now)
        if not lost:
            self.give(Type.LOG, self.log[self.log.head].data)

    def end(self, *torn):
        self.write(EntryType.END, payload.encode(End(1, pack_digests(self.image.digests()), list(torn))))

    def answer(self, epoch=EPOCH, partial=False):
        """The FETCHes so far, and with the right epoch, those that follow from them.

        An FE goes on asking for as long as the answers are partial, so those are given only once.
        """
        waiting = self.sent[Type.FETCH]
        if partial or epoch != EPOCH:
            waiting = list(waiting)
        while waiting:
            fetch = payload.decode(Fetch, waiting.pop(0))
            wanted = zip(fetch.blocks, fetch.offsets, strict=True)
            blocks = [Block(index, start, bytes(self.image.blocks[index][start:])) for index, start in wanted]
            self.give(
                Type.BLOCKS, payload.compress(payload.encode(Blocks(epoch, 1, blocks, partial=partial)))
            )

    @property
    def held(self):
        return {slot[1][2] for slot in self.kernel.slots}


@pytest.fixture
def script():
    return Script()


def test_nothing_is_swept_before_the_end_marker_and_the_last_block(script):
    script.answer(partial=True)
    assert 1 in script.held
    script.end()
    assert 1 in script.held
    script.answer()
    assert script.held == {2}


def test_a_torn_dump_removes_nothing_and_proves_nothing(script):
    script.end("ipv4")
    script.answer()
    assert (script.held, script.follower.report.outcome.unsure, script.follower.in_doubt) == (
        {1, 2},
        True,
        True,
    )


def test_what_the_log_has_touched_is_newer_than_the_dump(script):
    script.end()
    script.write(EntryType.CHANGES, NEW.removal() + OLD.request())
    script.answer()
    assert (script.held, script.follower.report.outcome.changing) == ({1}, 2)


@pytest.mark.parametrize(
    ("lineage", "change", "goes_on"),
    [
        ("", link(3), True),
        ("", link(3) + link(4, up=False), False),
        ("", OLD.request(), False),  # after an overflow, the log leaves out the change that was silent
        ("life", link(3), False),
    ],
    ids=["up", "down", "untold", "not-new"],
)
def test_only_a_new_fes_snapshot_goes_on_and_only_if_links_come_up(lineage, change, goes_on):
    script = Script(lineage)
    script.write(EntryType.CHANGES, change, effects=Effect.ORDERED | Effect.SILENT)
    script.end()
    script.answer()
    assert (2 in script.held, script.follower.in_doubt) == (goes_on, True)


@pytest.mark.parametrize("ended", [True, False])
def test_a_comparison_is_given_up_if_the_next_dump_begins_before_its_end(script, ended):
    if ended:
        script.end()
    script.write(EntryType.BEGIN, payload.encode(Begin(2, "life", [5], [5], [], link(2), {})))
    script.answer()
    assert (script.held, script.follower.in_doubt) == ({2} if ended else {1}, True)
    assert payload.decode(Ack, script.sent[Type.ACK][-1]).compared == 1


def test_blocks_of_another_run_of_the_ce_are_ignored(script):
    script.end()
    script.answer(epoch=EPOCH + 1)
    assert script.held == {1}


def test_an_entry_waits_for_the_gap_before_it_and_a_probe_shows_a_lost_tail(script):
    for lost in (True, False, True):
        script.write(EntryType.CHANGES, NEW.request(), lost)
    script.give(Type.PROBE, payload.encode(Probe(EPOCH, 4, 1)))
    ack = payload.decode(Ack, script.sent[Type.ACK][-1])
    assert (ack.installed, ack.missing, ack.probe, script.held) == (1, [2, 4], 1, {1})


def test_a_sysctl_is_adopted_without_waiting_for_a_comparison(script):
    adopted = []
    script.kernel.configure = adopted.append
    script.write(EntryType.TREATMENT, payload.encode(Update()))
    script.write(EntryType.TREATMENT, payload.encode(Update(settings={"ipv4/conf/all/arp_ignore": "1"})))
    assert adopted == [{"ipv4/conf/all/arp_ignore": "1"}]
