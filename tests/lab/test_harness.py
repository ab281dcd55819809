"""What the other tests rely on: errors in logs are noticed, and a shared lab is always as good as new."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab.harness import PORTS, eventually, running, standard
from tests.lab.logs import Logs
from tests.lab.sharing import NotRestored, Pool, SharedLab

STAMP = "2026-01-02 03:04:05,678 fe1"
HARMLESS = f"{STAMP} DEBUG a\n{STAMP} INFO an ERROR is only a word here\n{STAMP} WARNING fe2 is lost\n"
TRACEBACK = 'Traceback (most recent call last):\n  File "x.py", line 1, in f\n    g()\nKeyError: 7\n'


def append(path, text):
    with path.open("a") as file:
        file.write(text)


@pytest.mark.parametrize(
    "error",
    [
        f"{STAMP} ERROR it broke\n",
        f"{STAMP} CRITICAL it broke\n",
        f"{STAMP} WARNING x.py:1: RuntimeWarning: it broke\n",
        f"{STAMP} INFO Task exception was never retrieved\n",
        "forz-fe: it broke\n",
        "Fatal Python error: Segmentation fault",
        TRACEBACK,
    ],
)
def test_an_error_is_reported_once(tmp_path, error):
    logs = Logs(tmp_path)
    append(tmp_path / "fe1.log", HARMLESS)
    logs.check()
    append(tmp_path / "fe1.log", HARMLESS + error)
    with pytest.raises(AssertionError) as failure:
        logs.check()
    assert f"fe1.log: {error.splitlines()[0]}" in str(failure.value)
    logs.check()


def test_pythons_own_warning_is_an_error(tmp_path):
    with (tmp_path / "fe1.log").open("w") as log:
        subprocess.run([sys.executable, "-c", "async def f(): pass\nf()"], stderr=log, check=True)
    with pytest.raises(AssertionError, match="never awaited"):
        Logs(tmp_path).check()


def test_an_expectation_covers_only_what_it_matches_and_only_for_one_test(tmp_path):
    logs, log = Logs(tmp_path), tmp_path / "fe1.log"
    logs.expect("KeyError: 7")
    append(log, TRACEBACK + HARMLESS + TRACEBACK)
    logs.check()
    append(log, TRACEBACK)
    with pytest.raises(AssertionError, match="KeyError"):
        logs.check()
    logs.expect("it broke")
    append(log, f"{STAMP} ERROR it broke\n{TRACEBACK}")
    with pytest.raises(AssertionError, match="KeyError"):
        logs.check()


def test_an_error_of_an_oam_engine_fails_the_lab():
    tables = standard() | {"bfd": [{"peer": "10.0.1.2"}]}
    with pytest.raises(AssertionError, match=r"fe1\.log: Fatal Python error"), running(tables) as lab:
        engine = eventually(lambda: next(lab.fe1.client.stream("bfd", engine=True))["pid"])
        append(Path(f"/proc/{engine}/fd/2"), "Fatal Python error\n")


@contextlib.contextmanager
def borrowed(pool, passes=True):
    with pool.lend(standard(), lambda: passes) as lab:
        eventually(lambda: lab.h1.pings("10.0.3.2") and lab.h1.pings("fd00:3::2"))
        yield lab


def test_a_shared_lab_is_put_back_after_every_kind_of_change():
    def seen(lab):
        boxes = (*lab.hosts.values(), *lab.elements.values(), lab.fe1.machine)
        script = "ip -o link; ip neigh show nud permanent; nft -s list ruleset; sysctl net.ipv4.conf"
        return [(sorted(box.tables()), box.run(["sh", "-c", script])) for box in boxes]

    with contextlib.closing(Pool()) as pool:
        with borrowed(pool) as first:
            before = seen(first)
            first.ce.ip(
                f"link set {PORTS[3]} mtu 1300",
                f"link set {PORTS[4]} down address 00:00:5e:00:53:04",
                "link add mgmt0 up type veth peer name mgmt1",
                f"addr del 10.0.2.1/24 dev {PORTS[2]}",
                "addr add fd00:ff::1/128 dev lo",
                f"nexthop add id 1 via 10.0.3.2 dev {PORTS[3]}",
                "route add 198.51.100.0/24 nhid 1 table 7 proto bgp",
                "route add blackhole 2001:db8::/32",
                "rule add from 10.0.1.0/24 lookup 7",
                "-6 rule add lookup 7",
                f"neigh add 10.0.3.9 lladdr 00:00:5e:00:53:09 dev {PORTS[3]}",
            )
            first.ce.run("sysctl -w net.ipv4.conf.all.rp_filter=2")
            eventually(lambda: "mtu = 1300" in first.h1.ping("10.0.3.2", "-M do -s1400"))
            first.h2.ip("link set eth0 down arp off")
            first.h3.ip("link set eth0 address 00:00:5e:00:53:03")
            first.fe1.lose(1)
            program = first.h4.spawn("sleep 100")
        with borrowed(pool) as second:
            assert (second is first, program.poll(), "started as" in second.ce.log) == (True, -9, False)
            assert seen(second) == before
            assert second.h1.is_answered("10.0.3.2", "-M do -s1400")


def test_a_shared_lab_is_not_lent_again_after_a_failure_an_error_or_a_stopped_daemon():
    with contextlib.closing(Pool()) as pool:
        with borrowed(pool, passes=False) as failed:
            pass
        with pytest.raises(AssertionError, match="it broke"), borrowed(pool) as noisy:
            append(noisy.fe2.element.log, f"{STAMP} ERROR it broke\n")
        with borrowed(pool) as stopped:
            stopped.fe1.send(signal.SIGSTOP)
            os.waitpid(stopped.fe1.element.process.pid, os.WUNTRACED)
        assert len({failed, noisy, stopped}) == 3
        assert not any(lab.ce.node.path.exists() for lab in (failed, noisy, stopped))


def test_a_change_that_cannot_be_undone_is_noticed():
    with contextlib.closing(SharedLab(standard())) as shared:
        shared.rig.h1.ip("link property add dev eth0 altname uplink")
        with pytest.warns(NotRestored, match="h1: links .*uplink"):
            assert not shared.reset(seconds=0)
