import pytest

from tests import debian
from tests.docker import engine


@pytest.fixture(scope="session")
def docker():
    with engine.started() as started:
        print(started.run("docker", "version"), started.run(engine.COMPOSE, "version"))
        yield started
        assert not started.run("docker", "ps", "--all", "--quiet")


@pytest.fixture(params=debian.PYTHONS)
def release(request):
    """Of Debian, for the image's base."""
    return request.param
