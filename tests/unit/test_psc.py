"""PSC against the state tables of RFC 6378's appendix A, as RFC 7324 changes them.

Each cell is written here as the state and the message that the RFCs call for, and each state is reached by
real inputs, so nothing here reads the product's own table.
"""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fe.mpls import psc
from fe.mpls.psc import Message, Psc
from forz.formats.packets import Malformed

REMOTE = {
    "LO": (psc.LO, 0, 0), "SF-P": (psc.SF, 0, 0), "FS": (psc.FS, 1, 1), "SF-W": (psc.SF, 1, 1),
    "MS": (psc.MS, 1, 1), "WTR": (psc.WTR, 0, 1), "DNR": (psc.DNR, 0, 1), "NR": (psc.NR, 0, 0),
    "NR1": (psc.NR, 0, 1),
}  # fmt: skip
COMMANDS = {"OC": "clear", "LO": "lockout", "FS": "force", "MS": "manual"}
STATES = {
    "N": ("", "NR(0,0)"), "UA:LO:L": ("LO", "LO(0,0)"), "UA:P:L": ("SF-P", "SF(0,0)"),
    "UA:LO:R": ("rLO", "NR(0,0)"), "UA:P:R": ("rSF-P", "NR(0,0)"), "PF:W:L": ("SF-W", "SF(1,1)"),
    "PF:W:R": ("rSF-W", "NR(0,1)"), "PA:F:L": ("FS", "FS(1,1)"), "PA:M:L": ("MS", "MS(1,1)"),
    "PA:F:R": ("rFS", "NR(0,1)"), "PA:M:R": ("rMS", "NR(0,1)"), "WTR": ("SF-W SFc", "WTR(0,1)"),
    "DNR": ("SF-W SFc", "DNR(0,1)"),
}  # fmt: skip
"""The inputs that lead to each, and the message that it sends."""

# "i" is ignored. A number is the appendix's footnote, and a letter one of RFC 7324's changes.
TABLES = """
        OC LO      SF-P   FS     SF-W   SFc MS     expiry
N       i  UA:LO:L UA:P:L PA:F:L PF:W:L i   PA:M:L i
UA:LO:L N  i       i      i      i      i   i      i
UA:P:L  i  UA:LO:L i      PA:F:L i      N   i      i
UA:LO:R i  UA:LO:L 1      i      2      i   i      i
UA:P:R  i  UA:LO:L UA:P:L PA:F:L 3      i   i      i
PF:W:L  i  UA:LO:L UA:P:L PA:F:L i      WTR i      i
PF:W:R  i  UA:LO:L UA:P:L PA:F:L PF:W:L i   i      i
PA:F:L  N  UA:LO:L i      i      i      i   i      i
PA:M:L  N  UA:LO:L UA:P:L PA:F:L PF:W:L i   i      i
PA:F:R  i  UA:LO:L a      PA:F:L 4      i   i      i
PA:M:R  i  UA:LO:L UA:P:L PA:F:L PF:W:L i   PA:M:L i
WTR     i  UA:LO:L UA:P:L PA:F:L PF:W:L i   PA:M:L 9
DNR     i  UA:LO:L UA:P:L PA:F:L PF:W:L i   PA:M:L i

        rLO     rSF-P  rFS    rSF-W  rMS    rWTR rDNR rNR rNR1
N       UA:LO:R UA:P:R PA:F:R PF:W:R PA:M:R i    i    i   i
UA:LO:L i       i      i      i      i      i    i    i   i
UA:P:L  1       i      a      i      i      i    i    i   i
UA:LO:R i       c      c      c      c      c    c    N   N
UA:P:R  UA:LO:R i      PA:F:R c      c      c    c    N   N
PF:W:L  2       3      4      i      i      i    i    i   i
PF:W:R  UA:LO:R UA:P:R PA:F:R i      c      9    15   N   b
PA:F:L  UA:LO:R i      i      i      i      i    i    i   i
PA:M:L  UA:LO:R UA:P:R PA:F:R PF:W:R i      i    i    i   i
PA:F:R  UA:LO:R c      i      c      c      c    15   N   N
PA:M:R  UA:LO:R UA:P:R PA:F:R PF:W:R i      c    15   N   N
WTR     UA:LO:R UA:P:R PA:F:R PF:W:R PA:M:R i    i    i   i
DNR     UA:LO:R UA:P:R PA:F:R PF:W:R PA:M:R i    i    i   i
"""
NOTES = {
    "1": ("UA:LO:R", "SF(0,0)"), "2": ("UA:LO:R", "SF(1,0)"), "3": ("UA:P:R", "SF(1,0)"),
    "4": ("PA:F:R", "SF(1,1)"), "9": ("WTR", "NR(0,1)"), "15": ("DNR", "NR(0,1)"),
    "a": ("PA:F:R", "SF(0,1)"),  # section 3: a failure is not hidden behind a forced switch
    "b": ("WTR", "WTR(0,1)"),  # section 5: both ends recovered at once
}  # fmt: skip
"""And "c", section 6: the request behind the state was replaced, so the new one is taken as in N."""
CELLS = [
    (state, name, cell)
    for names, *rows in ([line.split() for line in each.split("\n")] for each in TABLES.strip().split("\n\n"))
    for state, *cells in rows
    for name, cell in zip(names, cells, strict=True)
]


def after(inputs, revertive=True):
    machine, now = Psc(psc.SELECTOR_BRIDGE, revertive, 300), 0
    for each in inputs.split():
        if each in COMMANDS:
            machine.command(COMMANDS[each], 1, now)
        elif each in ("SF-P", "SF-W", "-P", "-W"):
            machine.signal(int(each[-1] == "W"), each[0] == "S", now)
        elif each == "SFc":
            machine.signal(0, False, now)
            machine.signal(1, False, now)
        elif each == "expiry":
            machine.expire(now := now + 300)
        else:
            machine.receive(Message(*REMOTE[each[1:]], revertive=revertive), now)
    return machine.state, str(machine.message)


def test_the_tables_are_whole():
    assert len(CELLS) == 13 * 17 and {state for state, _, _ in CELLS} == set(STATES)


@pytest.mark.parametrize("state", STATES)
def test_every_cell(state):
    way, revertive = STATES[state][0], state != "DNR"
    assert after(way, revertive) == (state, STATES[state][1])
    for _, name, cell in (each for each in CELLS if each[0] == state):
        if cell == "c":
            cell = next(each.replace("i", "N") for s, n, each in CELLS if (s, n) == ("N", name))
        target = state if cell == "i" else cell
        assert after(f"{way} {name}", revertive) == (NOTES.get(cell) or (target, STATES[target][1])), name


@pytest.mark.parametrize(
    ("inputs", "state", "message"),
    [
        ("SF-P SF-W -W", "UA:P:L", "SF(0,0)"),  # footnote 5
        ("rLO SF-W SFc", "UA:LO:R", "NR(0,0)"),  # 6
        ("rFS SF-W SFc", "PA:F:R", "NR(0,1)"),  # 8
        ("rLO SF-P rNR", "UA:P:L", "SF(0,0)"),  # 16
        ("rSF-P SF-W rNR", "PF:W:L", "SF(1,1)"),
        ("rFS SF-W rNR", "PF:W:L", "SF(1,1)"),  # 17
        ("SF-W SFc expiry rNR", "N", "NR(0,0)"),  # 18
        ("rSF-W rWTR rNR1", "N", "NR(0,0)"),
        ("SF-W FS OC", "PF:W:L", "SF(1,1)"),  # what still stands comes back
        ("SF-W SF-P -P", "PF:W:L", "SF(1,1)"),
        ("rSF-W LO OC", "PF:W:R", "NR(0,1)"),
        ("MS SF-W SFc", "WTR", "WTR(0,1)"),  # but not a command that was overridden
        ("FS rLO rNR", "N", "NR(0,0)"),
        ("SF-W SFc SF-W expiry", "PF:W:L", "SF(1,1)"),
    ],
)
def test_the_footnotes_that_depend_on_history(inputs, state, message):
    assert after(inputs) == (state, message)


def exchange(ends, now):
    for _ in range(4):
        for end, other in (ends, ends[::-1]):
            end.receive(Message.parse(other.message.pack()), now)


STEPS = st.lists(
    st.tuples(
        st.integers(0, 1), st.sampled_from([*psc.COMMANDS, True, False]), st.integers(0, 3), st.booleans()
    ),
    max_size=25,
)


@given(STEPS, st.integers(1, 3))
def test_two_ends_agree_and_return_to_normal(steps, working):
    ends = [Psc(psc.SELECTOR_BRIDGE, True, 10) for _ in range(2)]
    for side, action, path, delivered in steps:
        if isinstance(action, bool):
            ends[side].signal(path % (working + 1), action, 0)
        else:
            ends[side].command(action, 1, 0)
        if delivered:
            exchange(ends, 0)
    exchange(ends, 0)
    assert ends[0].carried == ends[1].carried or "WTR" in (ends[0].state, ends[1].state)
    for end in ends:
        end.command("clear", 1, 0)
        for path in range(working + 1):
            end.signal(path, False, 0)
    for now in (0, 10, 20):
        for end in ends:
            end.expire(now)
        exchange(ends, now)
    assert [end.state for end in ends] == ["N", "N"]


def test_the_most_important_of_several_failed_paths_is_protected():
    ends = near, far = [Psc(psc.SELECTOR_BRIDGE, True, 10) for _ in range(2)]
    for end, path, failed, carried in (
        (near, 3, True, 3),
        (far, 1, True, 1),
        (near, 2, True, 1),
        (far, 1, False, 2),
    ):
        end.signal(path, failed, 0)
        exchange(ends, 0)
        assert (near.carried, far.carried) == (carried, carried)


def test_ends_that_differ_settle_on_the_selector_bridge_and_on_reverting():
    ends = [Psc(psc.PERMANENT_BRIDGE, True, 10), Psc(psc.SELECTOR_BRIDGE, False, 10)]
    exchange(ends, 0)
    assert {(end.bridge, end.revertive) for end in ends} == {(psc.SELECTOR_BRIDGE, True)}


def test_the_message():
    assert Message(psc.SF, 1, 1).pack().hex() == "6a80010100000000"
    assert Message.parse(bytes.fromhex("7b00000000080000aabb0004ccddeeff00")) == Message(
        psc.LO, 0, 0, 3, False
    )
    for bad in ("6a800101", "2a80010100000000", "4a80010100000000", "6a80010100080000"):
        with pytest.raises(Malformed):
            Message.parse(bytes.fromhex(bad))


@pytest.mark.parametrize("tlvs", ["aabb0004", "aabb0002ccdd", "aabb0000cc", "aabb0008ccddeeff"])
def test_tlvs_that_do_not_add_up_are_malformed(tlvs):
    with pytest.raises(Malformed):
        Message.parse(bytes.fromhex(f"6a800101{len(tlvs) // 2:04x}0000{tlvs}") + bytes(20))
