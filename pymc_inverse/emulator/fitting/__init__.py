"""From runs to a predictor: the kriging `system`, its `evidence`, and the `learning` of a model."""

# Releases 0.1.0 and 0.2.0 pickled them under this name.
from .system import Hyperparameters as Hyperparameters
