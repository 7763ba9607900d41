"""Run the chains directly, for as long as they need."""

import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from joblib import cpu_count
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
from .cost import move_costs, suits_threads
from .start import dispersed_state, state_around
from .target import State, Target
from .tuning import DRAW_BUDGET, Tuner
from .window import longest_time

# The bytes of X beyond which it is thinned by default.
X_MEMORY = 2**28
# The work, in the units of `move_costs`, that a chain spends on draws before any is needed.
FIRST_BUDGET = 1_000_000
# A lower cap than this is taken as a wish for a short run, which thinning would lengthen.
THIN_FROM = 1000
TICK = 10  # draws per advance of the progress bar


@dataclass(frozen=True)
class Settings:
    """The options of `sample`, checked."""

    draws: int | None = None
    max_draws: int = 5000
    chains: int = 4
    cores: int | None = None
    tune: int | None = None
    sweeps: int | None = None
    proposal: str = "adaptive"
    thin_X: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("max_draws", 8), ("chains", 1)):
            count(getattr(self, name), name, least)
        for name, least in (("draws", 8), ("cores", 1), ("tune", 0), ("sweeps", 1), ("thin_X", 0)):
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
    draws, max_draws : int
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
        progress = progress or progress_bar(False)
        task = progress.add_task("Tuning", total=None)
        # BLAS threads only get in the way on matrices this small.
        with threadpool_limits(1, "blas"):
            self.tune()
            draws = min(self.settings.draws or self._first_draws(), self.settings.max_draws)
            while True:
                total = draws * len(self.chains)
                done = self.n_draws * len(self.chains)
                progress.update(task, description="Sampling", total=total, completed=done)
                self._extend(draws, lambda: progress.advance(task, TICK))
                convergence = convergence_of(self._monitored())
                if (
                    convergence.converged
                    or (draws := self._next_draws(convergence)) == self.n_draws
                ):
                    progress.remove_task(task)
                    return self.trace(), convergence

    def tune(self) -> None:
        self.chains = [Chain(self.target, self._start(k), rng) for k, rng in enumerate(self.rngs)]
        tune = self.settings.tune
        if self.settings.proposal == "paper":
            sweeps = 1000 * (self.settings.sweeps or 1) if tune is None else tune
            for chain in self.chains if sweeps else []:
                chain.advance(sweeps)
        else:
            tuner, done = Tuner(self.chains), 0
            while not tuner.settled and done != tune:
                tuner.sweep()
                done += 1
        for chain in self.chains:
            chain.take_acceptance()

    def _start(self, index: int) -> State:
        target, rng = self.target, self.rngs[index]
        if self.start is None:
            return dispersed_state(target, rng)
        m, C = target.to_unit(*map(np.array, self.start[index % len(self.start)]))
        return state_around(target, m, C, np.zeros(target.observed.shape[1]), rng)

    def _first_draws(self) -> int:
        chain = self.chains[0]
        cost = (self.settings.sweeps or chain.sweeps) * sum(move_costs(chain).values())
        return 250 * int(np.clip(FIRST_BUDGET / cost / 250, 1, 4))

    def _next_draws(self, convergence: Convergence) -> int:
        least, most = self.settings.draws or 0, self.settings.max_draws
        growth = np.clip(np.nan_to_num(500 / convergence.ess_bulk, nan=3), 1.4, 3)
        if self.n_draws * growth > most >= max(THIN_FROM, least + 1):
            self._thin()
        return min(max(int(self.n_draws * growth) + 1, least), most)

    def _thin(self) -> None:
        """Make room under the cap by doubling the sweeps per draw, if tuning chose too few."""
        chain, values = self.chains[0], self._monitored()
        cost = 2 * chain.sweeps * sum(move_costs(chain).values())
        if self.settings.sweeps or self.settings.proposal == "paper" or cost > DRAW_BUDGET:
            return
        series = np.concatenate([values["m"], np.log(values["sd"])], axis=-1).swapaxes(0, 1)
        if longest_time(series - series.mean(axis=0)) < 8:
            return  # each chain mixes well, and they disagree
        for chain in self.chains:
            chain.sweeps *= 2
        for index in range(len(self.chains)):
            del self.theta[index][1::2], self.stats[index][1::2], self.x[index][1::2]
        self.n_draws = len(self.theta[0])

    def _extend(self, draws: int, tick: Callable[[], None]) -> None:
        size = 8 * len(self.chains) * self.chains[0].state.x.size
        while self.settings.thin_X is None and size * draws > X_MEMORY * self.stride:
            self.stride, self.x = 2 * self.stride, [kept[::2] for kept in self.x]
        stop = threading.Event()

        def fill(index: int) -> None:
            chain = self.chains[index]
            for draw in range(self.n_draws, draws):
                if stop.is_set():
                    return
                chain.advance(self.settings.sweeps)
                state = chain.state
                self.theta[index].append((state.m, state.C, state.log_noise))
                self.stats[index].append(chain.take_acceptance())
                if self.stride and draw % self.stride == 0:
                    self.x[index].append(state.x)
                if draw % TICK == TICK - 1:
                    tick()

        cores = self.settings.cores or cpu_count()
        if cores > 1 and suits_threads(self.chains[0], self.settings.sweeps):
            with ThreadPoolExecutor(cores) as pool:
                try:
                    for done in as_completed(pool.submit(fill, k) for k in range(len(self.chains))):
                        done.result()
                finally:  # after an error or Ctrl-C, the other threads must not run on
                    stop.set()
        else:
            for index in range(len(self.chains)):
                fill(index)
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
