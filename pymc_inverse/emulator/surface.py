"""Release 0.2.0 pickled a `Predictor` under this name."""

from .predictor.surface import Predictor as Predictor
