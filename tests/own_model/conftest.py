import pytensor
import pytest

from pymc_inverse.campaign.steering.own_model import chains


@pytest.fixture
def brief(monkeypatch):
    """For tests of what is done with draws, whatever their quality: few, and not compiled."""
    monkeypatch.setattr(chains, "N_TUNE", 16)
    monkeypatch.setattr(chains, "N_DRAWS", 10)
    monkeypatch.setattr(chains, "MAX_PASSES", 1)
    monkeypatch.setattr(chains, "TUNING_DEPTH", 3)
    monkeypatch.setattr(chains, "DRAWING_DEPTH", 3)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
