import random

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=200,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_SLOW_FOLDERS = ("upgrade", "lab", "contracts", "mirror", "transports")


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="run each module's tests in a random order")


def _rank(item):
    folder = item.path.parent.name
    return _SLOW_FOLDERS.index(folder) if folder in _SLOW_FOLDERS else len(_SLOW_FOLDERS), item.path


def _lab_group(item):
    """A module whose `lab` fixture has parameters has a lab for each, so several workers can take them."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return f"{item.path.stem}-{parameters['lab']}" if "lab" in parameters else item.path.stem


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(config, items):
    """Long tests start first, so all workers end together. Tests that share a lab go to one worker."""
    if (seed := config.getoption("shuffle")) is not None:
        random.Random(seed).shuffle(items)
    items.sort(key=_rank)
    for item in items:
        if item.get_closest_marker("shared_lab"):
            item.add_marker(pytest.mark.xdist_group(_lab_group(item)))
