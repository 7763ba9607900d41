"""The design criteria as objects, for setting their options."""

from .design.ecd import ECD
from .design.imse import IMSE, MMSE
from .design.posterior_imse import PosteriorIMSE
from .design.wimse import WIMSE

__all__ = ["ECD", "IMSE", "MMSE", "WIMSE", "PosteriorIMSE"]
