import pytest

from uqlab.execution import runner


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("UQLAB_THREADS", "2")


@pytest.fixture
def eager(monkeypatch):
    """Any Python model counts as slow enough for processes."""
    monkeypatch.setattr(runner, "WORTH_PROCESSES", 0)
    monkeypatch.setattr(runner, "WORTH_SHARING", 0)


@pytest.fixture
def never_moves(monkeypatch):
    """So that a busy machine does not send away a model whose calls are counted here."""
    monkeypatch.setattr(runner, "WORTH_PROCESSES", float("inf"))
