import contextlib

import pytest

from tests.lab.harness import eventually, running, standard
from tests.lab.sharing import Pool

_PASSED = pytest.StashKey[bool]()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    result = yield  # raises what the test has raised
    item.stash[_PASSED] = True
    return result


@pytest.fixture(scope="module")
def pool():
    with contextlib.closing(Pool()) as pool:
        yield pool


@pytest.fixture
def build(request, pool):
    """Builds labs that end with the test. A test marked `shared_lab` borrows them from its module's pool."""
    with contextlib.ExitStack() as stack:

        def build(tables=None, *, start=True, **options):
            wanted = tables or standard(**options)
            if start and request.node.get_closest_marker("shared_lab"):
                lab = pool.lend(wanted, lambda: request.node.stash.get(_PASSED, False))
            else:
                lab = running(wanted, start=start)
            rig = stack.enter_context(lab)
            if start and not tables:
                eventually(lambda: rig.h1.pings("10.0.3.2") and rig.h2.pings("fd00:4::2"))
            return rig

        yield build


@pytest.fixture
def lab(build):
    return build()
