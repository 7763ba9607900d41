"""The compiled predictor: its arrays and mean in `surface`, its moments, and their gradients."""

# Release 0.1.0 pickled it under this name.
from .moments import Predictor as Predictor
