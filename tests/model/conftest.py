import pytensor
import pytest


@pytest.fixture
def interpreted():
    """These models are tiny and run briefly, so compiling them would take most of the time."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
