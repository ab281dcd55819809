"""What `./run` does to the packages of a Debian 13 machine. These need no guest."""

import pytest

from tests.machines import software

JEALOUS = (
    "Package: jealous\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: none\nConflicts: frr\n"
)


@pytest.fixture
def machine():
    with software.scratch("trixie") as root:
        yield root


def installed(machine):
    rows = machine.run("dpkg-query -W -f '${db:Status-Status} ${Package}\\n'").splitlines()
    return {row.split()[1] for row in rows if row.startswith("installed ")}


def test_it_keeps_bird_3_and_runs_apt_only_once(machine):
    machine.run("printf '#!/bin/sh\\nexit 101\\n' | install /dev/stdin /usr/sbin/policy-rc.d")
    machine.run("apt-get update; apt-get install -y bird3")
    before = installed(machine)
    assert machine.run("./run forz --version").startswith("forz ")
    assert before | {"frr", "libnorm1t64", "libpcap0.8t64"} <= installed(machine)

    again = machine.attempt("echo broken >/etc/apt/sources.list; ./run forz --version")
    assert (again.returncode, again.stderr) == (0, "")


def test_it_fails_rather_than_remove_a_package(machine):
    (machine.tree / "tmp/jealous/DEBIAN").mkdir(parents=True)
    (machine.tree / "tmp/jealous/DEBIAN/control").write_text(JEALOUS)
    machine.run("dpkg-deb --build /tmp/jealous; dpkg -i /tmp/jealous.deb")
    before = installed(machine)
    done = machine.attempt("./run forz --version")
    assert done.returncode == 1
    assert "may remove no package" in done.stderr
    assert installed(machine) == before
    assert not (machine.tree / "usr/sbin/policy-rc.d").exists()
