import pytest

from tests.lab.conftest import build as build
from tests.lab.conftest import pool as pool
from tests.lab.conftest import pytest_runtest_call as pytest_runtest_call

PATIENT = ["--dead-interval", "300"]


@pytest.fixture(autouse=True, scope="session")
def under_an_emulator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nem.lab.node.SLOWNESS", 3)
        yield


@pytest.fixture(params=["kernel", "ixp"])
def lab(build, request):
    rig = build(ce_flags=PATIENT, fe_flags=[*PATIENT, "--backend", request.param])
    rig.backend = request.param
    return rig
