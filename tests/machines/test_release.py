"""A router is built as the last release's guide said, and upgraded as today's says."""

from forz import __version__
from tests.lab.harness import becomes
from tests.machines import software, steps
from tests.machines.guest import Hardware
from tests.machines.guide import TODAY as GUIDE
from tests.upgrade.releases import RELEASES

VERSION = "0.1.0"
MACHINES = {
    "ce1": Hardware("bookworm", "e1000", "e1000"),
    "fe1": Hardware("trixie", "igb", "igb"),
    "fe2": Hardware("bookworm", "virtio-net-pci", "virtio_net"),
}


def test_a_released_router_is_upgraded_to_the_package_with_no_loss(site):
    commit = RELEASES[VERSION]
    disks = {each.release: software.released_disk(each.release, commit) for each in MACHINES.values()}
    for release in disks:
        software.package(release)
    steps.boot(site, MACHINES, disks.get)
    steps.make_router(site, software.released_guide(commit))
    site.on_each(steps.copy_package)
    ce = site.guests["ce1"]
    versions = dict.fromkeys(MACHINES, VERSION)

    with site.pinging("h1", "h2") as lost:
        for name in ("fe1", "ce1", "fe2"):
            site.guests[name].run(*GUIDE[f"From {VERSION}"])
            ce.run(GUIDE["Upgrade with no loss"][1])
            versions[name] = __version__
            assert {name: row["version"] for name, row in steps.elements(site).items()} == versions
    assert lost == []
    becomes(lambda: ce.forz("status")["encryption"], "required", 300)

    for guest in site.guests.values():
        guest.run("rm -r /opt/forz; sync")
        guest.cut_power()
        guest.power_on()
    for guest in site.guests.values():
        guest.await_boot()
        assert "/lib/systemd/system/" in guest.run(f"systemctl show -p FragmentPath {steps.unit(guest)}")
    site.forwards("h1", "h2")
    steps.await_health(site)
    steps.check_logs(site)
