"""The design criteria as objects, for setting their options."""

from .design.criteria.ecd import ECD
from .design.criteria.expected_shift import ExpectedShift
from .design.criteria.imse import IMSE, MMSE
from .design.criteria.posterior_imse import PosteriorIMSE
from .design.criteria.wimse import WIMSE

__all__ = ["ECD", "IMSE", "MMSE", "WIMSE", "ExpectedShift", "PosteriorIMSE"]
