"""Run the chains directly, for as long as they need."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from .._checks import Seed, choice, count
from .._compat import Trace, make_trace
from ..cautions import cautions
from ..convergence import Convergence, ConvergenceWarning, convergence_of
from ..emulator.kriging import Kriging
from ..problem import InverseProblem
from ..response import Emulated, Response, Simulator, is_joint, response_of, warn_unreachable
from ..trace import (
    DIMS,
    THINNED,
    dataset,
    derived,
    measured,
    observed_dims,
)
from .chain import Chain
from .start import dispersed_state, state_around
from .target import Target
from .tuning import Tuner

# The bytes of X beyond which it is thinned by default.
X_MEMORY = 2**28


@dataclass(frozen=True)
class Settings:
    """The options of `sample`, checked."""

    draws: int = 250
    max_draws: int = 5000
    chains: int = 4
    tune: int | None = None
    sweeps: int | None = None
    proposal: str = "adaptive"
    thin_X: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("draws", 8), ("max_draws", 8), ("chains", 1)):
            count(getattr(self, name), name, least)
        for name, least in (("tune", 0), ("sweeps", 1), ("thin_X", 0)):
            if getattr(self, name) is not None:
                count(getattr(self, name), name, least)
        choice(self.proposal, "proposal", ("adaptive", "paper"))

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "Settings":
        for key in options or {}:
            choice(key, "A key of sample_kwargs", [field.name for field in fields(cls)])
        return cls(**(options or {}))


def sample(
    problem: InverseProblem,
    emulator: Kriging | Simulator,
    *,
    emulator_error: str = "joint",
    draws: int = Settings.draws,
    max_draws: int = Settings.max_draws,
    chains: int = Settings.chains,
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
    draws, max_draws : int
        The least and the most draws per chain. Make them equal for a fixed length.
    chains : int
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
    settings = Settings(draws, max_draws, chains, tune, sweeps, proposal, thin_X)
    warn_unreachable(problem, response)
    with progress_bar(progressbar) as progress:
        idata, convergence = Run(problem, response, joint, settings, random_seed).converge(progress)
    if not convergence.converged:
        warnings.warn(str(convergence), ConvergenceWarning, stacklevel=2)
    for message in cautions(idata, problem):
        warnings.warn(message, stacklevel=2)
    return idata


def progress_bar(shown: bool) -> Progress:
    return Progress(console=Console(stderr=True, quiet=not shown), disable=not shown)


class Run:
    """Several chains and their draws so far. `start` gives each chain's (m, C)."""

    def __init__(
        self,
        problem: InverseProblem,
        response: Response,
        joint: bool,
        settings: Settings,
        random_seed: Seed,
        start: list | None = None,
    ) -> None:
        self.problem, self.target = problem, Target(problem, response, joint)
        self.rngs, self.start = np.random.default_rng(random_seed).spawn(settings.chains), start
        self.settings, self.stride = settings, 1 if settings.thin_X is None else settings.thin_X
        self.chains: list[Chain] = []
        self.n_draws = 0
        self.theta: list[list[tuple]] = [[] for _ in self.rngs]
        self.stats: list[list[dict]] = [[] for _ in self.rngs]
        self.x: list[list[np.ndarray]] = [[] for _ in self.rngs]

    def converge(self, progress: Progress | None = None) -> tuple[Trace, Convergence]:
        max_draws = self.settings.max_draws
        draws = min(self.settings.draws, max_draws)
        progress = progress or progress_bar(False)
        task = progress.add_task("Tuning", total=len(self.rngs))
        # BLAS threads only get in the way on matrices this small.
        with threadpool_limits(1, "blas"):
            for index in range(len(self.rngs)):
                self.chains.append(self._tuned_chain(index))
                progress.advance(task)
            while True:
                total = draws * len(self.chains)
                done = self.n_draws * len(self.chains)
                progress.update(task, description="Sampling", total=total, completed=done)
                self._extend(draws, lambda: progress.advance(task, 50))
                convergence = convergence_of(self._monitored())
                if convergence.converged or draws >= max_draws:
                    progress.remove_task(task)
                    return self.trace(), convergence
                growth = np.clip(np.nan_to_num(500 / convergence.ess_bulk, nan=3), 1.4, 3)
                draws = min(int(draws * growth) + 1, max_draws)

    def _tuned_chain(self, index: int) -> Chain:
        target, rng, tune = self.target, self.rngs[index], self.settings.tune
        if self.start is None:
            state = dispersed_state(target, rng)
        else:
            m, C = target.to_unit(*map(np.array, self.start[index % len(self.start)]))
            state = state_around(target, m, C, np.zeros(target.observed.shape[1]), rng)
        chain = Chain(target, state, rng)
        if self.settings.proposal == "paper":
            for _ in range(1000 * (self.settings.sweeps or 1) if tune is None else tune):
                chain.sweep()
        else:
            tuner, done = Tuner(chain), 0
            while not tuner.settled and done != tune:
                tuner.sweep()
                done += 1
        chain.take_acceptance()
        return chain

    def _extend(self, draws: int, tick: Callable[[], None]) -> None:
        size = 8 * len(self.chains) * self.chains[0].state.x.size
        while self.settings.thin_X is None and size * draws > X_MEMORY * self.stride:
            self.stride, self.x = 2 * self.stride, [kept[::2] for kept in self.x]
        for chain, theta, stats, x in zip(self.chains, self.theta, self.stats, self.x, strict=True):
            for draw in range(self.n_draws, draws):
                chain.advance(self.settings.sweeps)
                state = chain.state
                theta.append((state.m, state.C, state.log_noise))
                stats.append(chain.take_acceptance())
                if self.stride and draw % self.stride == 0:
                    x.append(state.x)
                if draw % 50 == 49:
                    tick()
        self.n_draws = draws

    def _parameters(self) -> dict[str, np.ndarray]:
        m, C, log_noise = (
            np.array([[t[k] for t in chain] for chain in self.theta]) for k in range(3)
        )
        values = dict(zip(("m", "C"), self.target.from_unit(m, C), strict=True))
        if self.problem.noise_prior is not None:
            values["noise_sd"] = self.problem.noise_prior.median * np.exp(log_noise)
        return values

    def _monitored(self) -> dict[str, np.ndarray]:
        values = self._parameters()
        return {"sd": np.sqrt(np.einsum("...kk->...k", values.pop("C"))), **values}

    def trace(self) -> Trace:
        problem, values = self.problem, self._parameters()
        groups = {}
        if self.stride:
            X = np.array(self.x)
            X *= self.target.unit
            X += self.target.origin
            kept = {name: array[:, :: self.stride] for name, array in values.items()} | {"X": X}
            kept |= derived(problem, kept["m"], kept["C"], X)
            groups["posterior" if self.stride == 1 else THINNED] = dataset(problem, kept, DIMS)
        if self.stride != 1:
            values |= derived(problem, values["m"], values["C"], None)
            groups["posterior"] = dataset(problem, values, DIMS)
        stats = {
            name: np.array([[draw[name] for draw in chain] for chain in self.stats])
            for name in self.stats[0][0]
        }
        groups["sample_stats"] = dataset(problem, stats, dict.fromkeys(stats, ()))
        observed = {"y": measured(problem, problem.observed)}
        groups["observed_data"] = dataset(problem, observed, {"y": observed_dims(problem)})
        return make_trace(groups)
