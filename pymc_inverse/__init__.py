__version__ = "0.1.0"
from .prior import *
from .problem import InverseProblem
from .emulator.kriging import Kriging
from .design.lhd import maximin_lhd
from .model.build import build_model
from .model.inverse_wishart import InverseWishart
from .model.population import Population
from .model.measurements import Measurements
from .model.ops import KrigingOp
from .sampling.steps import gibbs_steps, LatentStep, ConjugateStep
from .sampling.driver import sample
from .convergence import check_convergence
from .design.proposal import propose
from . import criteria
