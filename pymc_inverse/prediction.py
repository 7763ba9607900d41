"""The public home of `Prediction`."""

from .results.prediction import Prediction

__all__ = ["Prediction"]
