import pytest

from tests.upgrade.releases import RELEASES, install

pytest.register_assert_rewrite("tests.upgrade.checks", "tests.upgrade.router", "tests.upgrade.reports")


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return install(request.param, RELEASES[request.param])
