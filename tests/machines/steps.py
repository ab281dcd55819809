"""What an operator does with a guide, on the machines that it names."""

import re

from tests.lab.harness import eventually
from tests.lab.logs import errors_in
from tests.machines import software
from tests.machines.guest import PATIENCE, Guest

_NO_CARD_YET = re.compile(r"forz-[cf]e: eth[12] is neither a subnet nor an interface here")


def unit(guest):
    return f"forz-{guest.name[:2]}@{guest.name}"


def copy_package(guest):
    guest.receive(software.package(guest.hardware.release).read_bytes(), "forz.deb")


def share_key(site, guide):
    ce = site.guests["ce1"]
    ce.run(*guide["Share a key"])
    for guest in site.guests.values():
        if guest is not ce:
            copy_key(ce, guest)


def copy_key(source, sink):
    sink.receive(source.run("cat /etc/forz/key").encode(), "/etc/forz/key")


def start_daemon(guest, guide):
    for_ce, for_fe = guide["Start the daemons"]
    guest.run(for_ce if guest.name == "ce1" else for_fe.replace("fe1", guest.name))


def make_router(site, guide):
    """From the installed program to a router that FRR has configured."""
    share_key(site, guide)
    site.on_each(lambda guest: start_daemon(guest, guide))
    site.guests["ce1"].run(*guide["Describe the router"])
    site.guests["ce1"].run(*guide["Run FRR"])


def boot(site, hardware, disk):
    """`disk(release)` gives the disk for each machine in `hardware`."""
    for name, each in hardware.items():
        site.add(name, each, disk(each.release))
    site.on_each(Guest.await_boot, hardware)


def elements(site):
    return {each["name"]: each for each in site.guests["ce1"].forz("status")["elements"]}


def await_health(site):
    ce = site.guests["ce1"]
    eventually(lambda: ce.run("forz status --check"), PATIENCE / 2)
    ce.run("forz wait && forz verify")


def check_logs(site):
    """A boot may start a daemon before its cards' driver. It then exits, and systemd tries again."""
    errors = {
        name: [each for each in errors_in(guest.journal()) if not _NO_CARD_YET.match(each)]
        for name, guest in site.guests.items()
    }
    assert not any(errors.values()), errors
