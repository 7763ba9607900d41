"""Infer the distribution of a simulator's unobserved inputs from a few dozen runs, with PyMC."""

from . import criteria, diagnostics, plots
from . import prediction as prediction
from . import report as report
from .campaign.campaign import Campaign, calibrate
from .campaign.queueing.batch_queue import BatchQueue
from .campaign.storing.store import CampaignError
from .design.lhd import maximin_lhd
from .design.proposal import propose
from .emulator.kriging import Kriging
from .inference import sample
from .model.build import build_model
from .model.inverse_wishart import InverseWishart
from .model.measurements import Measurements
from .model.ops import KrigingOp
from .model.population import Population
from .problem import InverseProblem
from .problem.discrepancy import Discrepancy
from .problem.prior import NIWPrior, NoisePrior, delta_method
from .problem.weak_prior import WeakPrior
from .results.result import Fleet, Result
from .risk.propagation import Propagation, propagate
from .sampling.steps.methods import ConjugateStep, LatentStep, gibbs_steps
from .simulators import CommandSimulator

__version__ = "0.3.0"

__all__ = [
    "BatchQueue",
    "Campaign",
    "CampaignError",
    "CommandSimulator",
    "ConjugateStep",
    "Discrepancy",
    "Fleet",
    "InverseProblem",
    "InverseWishart",
    "Kriging",
    "KrigingOp",
    "LatentStep",
    "Measurements",
    "NIWPrior",
    "NoisePrior",
    "Population",
    "Propagation",
    "Result",
    "WeakPrior",
    "build_model",
    "calibrate",
    "criteria",
    "delta_method",
    "diagnostics",
    "gibbs_steps",
    "maximin_lhd",
    "plots",
    "propagate",
    "propose",
    "sample",
]
