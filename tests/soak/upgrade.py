"""The rolling upgrade in the opposite order, so that each role meets each other both older and newer."""

import pytest

from tests.upgrade import test_rolling
from tests.upgrade.releases import RELEASES, TODAY, install


def by_stop_and_start(machine):
    """An FE can forward on while it is stopped. A CE that stops has left, so it restarts instead."""
    if machine.name.startswith("ce"):
        test_rolling.by_restart(machine)
        return
    machine.stop("--keep-forwarding")
    machine.install(TODAY)
    machine.start()


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("version", RELEASES)
def test_the_lead_last(version, tmp_path):
    release = install(version, RELEASES[version])
    test_rolling.roll(release, tmp_path, "fe2 ce2 fe3 fe1 ce1", by_stop_and_start, "udp")
