"""`sample`: the posterior without a PyMC model."""

import warnings

from .._checks import Seed
from .._compat import Trace
from ..cautions import cautions
from ..convergence import ConvergenceWarning
from ..emulator.kriging import Kriging
from ..problem import InverseProblem
from ..response import Emulated, Simulator, is_joint, response_of, warn_unreachable
from .run import Run, progress_bar
from .settings import Settings


def sample(
    problem: InverseProblem,
    emulator: Kriging | Simulator,
    *,
    emulator_error: str = "joint",
    draws: int | None = None,
    max_draws: int = Settings.max_draws,
    chains: int = Settings.chains,
    cores: int | None = None,
    tune: int | None = None,
    sweeps: int | None = None,
    proposal: str = "adaptive",
    thin_X: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Trace:
    """Sample the posterior until R-hat < 1.01 and the bulk ESS ≥ 400, and warn if it cannot.

    This is the posterior of `build_model`, by the moves of `gibbs_steps`, with nothing for
    PyTensor to compile.

    Parameters
    ----------
    problem, emulator, emulator_error
        As in `build_model`.
    draws, max_draws : int, optional
        The least and the most draws per chain. Make them equal for a fixed length. By default the
        least is 1,000, falling to 250 where draws are slow.
    chains : int
    cores : int, optional
        The most chains that draw at once, in threads; by default, as many as there are processors.
        It does not change the draws. A simulator in place of an emulator gets one thread.
    tune : int, optional
        The most tuning sweeps per chain; by default tuning ends when it has settled.
    sweeps, proposal
        As in `LatentStep`.
    thin_X : int, optional
        Keep X at every `thin_X`-th draw, in the group `posterior_thinned`; 0 leaves it out. By
        default it is thinned only beyond 256 MB.
    random_seed : int or Generator, optional
    progressbar : bool
    """
    response = response_of(problem, emulator)
    joint = is_joint(problem, emulator_error, isinstance(response, Emulated))
    settings = Settings(draws, max_draws, chains, cores, tune, sweeps, proposal, thin_X)
    warn_unreachable(problem, response)
    with progress_bar(progressbar) as progress:
        idata, convergence = Run(problem, response, joint, settings, random_seed).converge(progress)
    if not convergence.converged:
        warnings.warn(str(convergence), ConvergenceWarning, stacklevel=2)
    for message in cautions(idata, problem):
        warnings.warn(message, stacklevel=2)
    return idata
