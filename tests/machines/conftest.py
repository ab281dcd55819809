import pytest

from tests.machines import site as sites


@pytest.fixture(scope="module")
def site():
    with sites.built() as built:
        yield built


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A failure comes with the end of each guest's journal."""
    report = yield
    if report.failed and report.when != "teardown" and "site" in item.funcargs:
        for name, guest in item.funcargs["site"].guests.items():
            report.sections.append((f"the journal of {name}", guest.last_words()))
    return report
