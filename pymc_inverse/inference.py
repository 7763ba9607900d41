"""`sample`: the posterior without a PyMC model."""

from ._checks import Seed
from ._compat import Trace
from .diagnostics.checks import SAMPLE_WARNS, warn
from .diagnostics.fit import Fit
from .likelihood.reach import warn_unreachable
from .likelihood.study import UNSTATED, Emulator, Study
from .problem import InverseProblem
from .results.densities import with_densities
from .sampling.progress import progress_bar
from .sampling.run import Run
from .sampling.settings import Settings


def sample(
    problem: InverseProblem,
    emulator: Emulator,
    *,
    emulator_error: str = UNSTATED,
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
    problem, emulator
        As in `build_model`.
    emulator_error : {"auto", "joint", "marginal"}
        "joint" and "marginal" are as in `build_model`. If you pass none, you get "auto": joint
        error, less the part that cannot move m, C or a global unknown by a tenth of its sd. With
        six experiments or more, it leaves out an error that could mimic the simulators' misfit.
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
    study = Study(problem, emulator, emulator_error)
    settings = Settings(draws, max_draws, chains, cores, tune, sweeps, proposal, thin_X)
    warn_unreachable(study)
    with progress_bar(progressbar) as progress:
        idata, convergence = Run(study, settings, random_seed).converge(progress)
    fit = Fit(study, idata)
    fit.convergence = convergence
    warn(fit, SAMPLE_WARNS, stacklevel=2)
    return with_densities(fit.draws)
