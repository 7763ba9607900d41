"""Several chains, run for as long as they need, and their trace."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import cpu_count
from rich.progress import Progress

from .._checks import Seed
from .._compat import Trace, make_trace
from .._threads import one_blas_thread
from ..likelihood.study import Study
from ..problem import InverseProblem
from ..trace.layout import (
    DIMS,
    JOINT_LEFT_OUT,
    JOINT_RANK,
    THINNED,
    dataset,
    derived,
    measured,
    observed_dims,
)
from .chain import Chain
from .joint.reduction import JointError
from .moves import acceptances
from .settings import Settings
from .start import dispersed_state, state_around
from .stopping import MONITORED, Convergence, convergence_of, stacked
from .target import State, build_target
from .tuning.setup import Tuning, use_paper_moves
from .tuning.tuner import DRAW_BUDGET
from .tuning.window import longest_time

# The bytes of X beyond which it is thinned by default.
X_MEMORY = 2**28
# The work that a chain may spend before convergence is first checked, in batches of draws.
FIRST_BUDGET, BATCH, MOST_BATCHES = 400_000, 250, 4
# The ESS that further draws aim at, and the least and the most that they multiply the draws by.
AIMED_ESS, LEAST_GROWTH, MOST_GROWTH = 500, 1.4, 3
# A lower cap than this is taken as a wish for a short run, which thinning would lengthen.
THIN_FROM = 1000
# Chains whose own autocorrelation time is below this, in draws, gain nothing from thinning.
MIXES_WELL = 8
# The work of a compiled call from which threads gain more than they wait for the interpreter.
LONG_CALL = 50
PAPER_TUNING = 1000  # draws
TICK = 10  # draws per advance of the progress bar


@dataclass
class History:
    """One chain's draws so far."""

    parameters: list[dict[str, np.ndarray]] = field(default_factory=list)
    statistics: list[dict[str, float]] = field(default_factory=list)
    x: list[np.ndarray] = field(default_factory=list)

    def add(self, chain: Chain, keep_x: bool) -> None:
        state = chain.state
        self.parameters.append({"m": state.m, "C": state.C} | chain.target.reported(state.values))
        self.statistics.append(acceptances(chain.take_rates()))
        if keep_x:
            self.x.append(state.x)

    def halve(self) -> None:
        del self.parameters[1::2], self.statistics[1::2], self.x[1::2]


class Run:
    """Several chains and their draws so far. `start` gives each chain's (m, C).

    `budget` is the `Tuner`'s.
    """

    def __init__(
        self,
        study: Study,
        settings: Settings,
        random_seed: Seed,
        start: list | None = None,
        budget: float = np.inf,
    ) -> None:
        self.problem, self.settings, self.start, self.budget = (
            study.problem,
            settings,
            start,
            budget,
        )
        self.target = build_target(study)
        self.joint = JointError(study) if study.couples_sites else None
        self.rngs = np.random.default_rng(random_seed).spawn(settings.chains)
        self.chains: list[Chain] = []
        self.histories = [History() for _ in self.rngs]
        self.stride = 1 if settings.thin_X is None else settings.thin_X  # of X; 0 leaves it out

    @property
    def n_draws(self) -> int:
        return len(self.histories[0].parameters)

    def converge(self, progress: Progress | None = None) -> tuple[Trace, Convergence]:
        progress = progress or Progress(disable=True)
        task = progress.add_task("Tuning", total=None)
        with one_blas_thread():
            self.tune()
            draws = min(self.settings.draws or self._first_draws(), self.settings.max_draws)
            while True:
                total, done = draws * len(self.chains), self.n_draws * len(self.chains)
                progress.update(task, description="Sampling", total=total, completed=done)
                self.extend(draws, lambda: progress.advance(task, TICK))
                convergence = convergence_of(self.monitored())
                if not convergence.converged:
                    draws = self._next_draws(convergence)
                if draws == self.n_draws:
                    progress.remove_task(task)
                    return self.trace(), convergence

    def tune(self) -> None:
        self.chains = [Chain(self.target, self._start(k), rng) for k, rng in enumerate(self.rngs)]
        most = self.settings.tune
        if self.settings.proposal == "paper":
            use_paper_moves(self.chains, self.problem, self.joint)
            sweeps = PAPER_TUNING * (self.settings.sweeps or 1) if most is None else most
            for chain in self.chains if sweeps else []:
                chain.advance(sweeps)
        else:
            Tuning(self.chains, self.joint, self.budget).finish(most)
        self.target = self.chains[0].target
        for chain in self.chains:
            chain.take_rates()

    def extend(self, draws: int, tick: Callable[[], None] = lambda: None) -> None:
        """Draw until each chain has this many."""
        size = 8 * len(self.chains) * self.chains[0].state.x.size
        while self.settings.thin_X is None and size * draws > X_MEMORY * self.stride:
            self.stride *= 2
            for history in self.histories:
                del history.x[1::2]
        stop = threading.Event()

        def fill(chain: Chain, history: History) -> None:
            for draw in range(len(history.parameters), draws):
                if stop.is_set():
                    return
                chain.advance(self.settings.sweeps)
                history.add(chain, keep_x=self.stride > 0 and draw % self.stride == 0)
                if draw % TICK == TICK - 1:
                    tick()

        pairs, cores = zip(self.chains, self.histories, strict=True), self.settings.cores
        if cores == 1 or not _suits_threads(self.chains[0], self.problem):
            for pair in pairs:
                fill(*pair)
            return
        with ThreadPoolExecutor(cores or cpu_count()) as pool:
            try:
                for done in as_completed(pool.submit(fill, *pair) for pair in pairs):
                    done.result()
            finally:  # after an error or Ctrl-C, the other threads must not run on
                stop.set()

    def monitored(self) -> dict[str, np.ndarray]:
        values = self._parameters()
        values["sd"] = np.sqrt(np.einsum("...kk->...k", values["C"]))
        return {name: values[name] for name in MONITORED if name in values}

    def trace(self) -> Trace:
        problem, values, groups = self.problem, self._parameters(), {}
        if self.stride:
            cube, X = self.target.population.cube, np.array([own.x for own in self.histories])
            X *= cube.width  # in place, as it may be large
            X += cube.origin
            kept = {name: array[:, :: self.stride] for name, array in values.items()} | {"X": X}
            group = "posterior" if self.stride == 1 else THINNED
            groups[group] = dataset(problem, kept | derived(problem, kept), DIMS)
        if self.stride != 1:
            groups["posterior"] = dataset(problem, values | derived(problem, values), DIMS)

        statistics = _by_name([history.statistics for history in self.histories])
        groups["sample_stats"] = dataset(problem, statistics, dict.fromkeys(statistics, ()))
        if self.joint is not None and not self.target.error.couples_cases:
            found = self.joint.judged(self.target, [chain.state for chain in self.chains])
            groups["sample_stats"].attrs |= {JOINT_RANK: found.rank, JOINT_LEFT_OUT: found.left_out}
        observed = {"y": measured(problem, problem.observed)}
        groups["observed_data"] = dataset(problem, observed, {"y": observed_dims(problem)})
        return make_trace(groups)

    def _start(self, index: int) -> State:
        target, rng = self.target, self.rngs[index]
        if self.start is None:
            return dispersed_state(target, rng)
        m, C = map(np.array, self.start[index % len(self.start)])
        m, C = target.population.cube.law_to_unit(m, C.reshape(target.q, target.q))
        return state_around(target, m, C, rng)

    def _first_draws(self) -> int:
        chain = self.chains[0]
        work = (self.settings.sweeps or chain.sweeps) * chain.cost().work
        return BATCH * int(np.clip(FIRST_BUDGET / work / BATCH, 1, MOST_BATCHES))

    def _next_draws(self, convergence: Convergence) -> int:
        least, most = self.settings.draws or 0, self.settings.max_draws
        wanted = np.nan_to_num(AIMED_ESS / convergence.ess_bulk, nan=MOST_GROWTH)
        growth = np.clip(wanted, LEAST_GROWTH, MOST_GROWTH)
        if self.n_draws * growth > most >= max(THIN_FROM, least + 1):
            self._thin()
        return min(max(int(self.n_draws * growth) + 1, least), most)

    def _thin(self) -> None:
        """Make room under the cap by doubling the sweeps per draw, if tuning chose too few."""
        lead, values = self.chains[0], self.monitored()
        too_costly = 2 * lead.sweeps * lead.cost().work > DRAW_BUDGET
        if self.settings.sweeps or self.settings.proposal == "paper" or too_costly:
            return
        series = stacked(values | {"sd": np.log(values["sd"])}).swapaxes(0, 1)
        if longest_time(series - series.mean(axis=0)) < MIXES_WELL:
            return  # they disagree
        for chain, history in zip(self.chains, self.histories, strict=True):
            chain.sweeps *= 2
            history.halve()

    def _parameters(self) -> dict[str, np.ndarray]:
        values = _by_name([history.parameters for history in self.histories])
        cube = self.target.population.cube
        values["m"], values["C"] = cube.law_from_unit(values["m"], values["C"])
        return values


def _by_name(chains: Sequence[Sequence[Mapping[str, Any]]]) -> dict[str, np.ndarray]:
    """From each chain's draws to arrays (chain, draw, ...)."""
    return {k: np.array([[draw[k] for draw in chain] for chain in chains]) for k in chains[0][0]}


def _suits_threads(chain: Chain, problem: InverseProblem) -> bool:
    work, calls = chain.cost()
    return chain.target.response.thread_safe and work > LONG_CALL * len(problem.parts) * calls
