import pytest


@pytest.fixture(autouse=True)
def under_an_emulator(monkeypatch):
    monkeypatch.setattr("nem.lab.node.SLOWNESS", 8)
