import pytest


@pytest.fixture
def epochs_of(monkeypatch):
    """Shortens the epochs, so that a short run crosses their ends."""
    return lambda iterations: monkeypatch.setattr(
        "torchrisk.training._base._ITERATIONS_PER_EPOCH", iterations
    )
