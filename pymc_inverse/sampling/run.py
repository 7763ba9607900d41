"""Several chains, run for as long as they need, and their trace."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import numpy as np
from joblib import cpu_count
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from .._checks import Seed
from .._compat import Trace, make_trace
from ..emulator.response import Exact
from ..emulator.study import Study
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
from .likelihood.curve_rank import curves_left_out_at
from .likelihood.low_rank import left_out_at
from .moves import acceptances
from .settings import Settings
from .start import dispersed_state, state_around
from .state import reported
from .stopping import MONITORED, Convergence, convergence_of, stacked
from .target import State, Target
from .tuning.setup import Tuning, use_paper_moves
from .tuning.tuner import DRAW_BUDGET
from .tuning.window import longest_time

# The bytes of X beyond which it is thinned by default.
X_MEMORY = 2**28
# The work, in the units of `Move.cost`, that a chain may spend before convergence is checked.
FIRST_BUDGET = 1_000_000
# A lower cap than this is taken as a wish for a short run, which thinning would lengthen.
THIN_FROM = 1000
LONG_CALL = 50
TICK = 10  # draws per advance of the progress bar


def _suits_threads(chain: Chain) -> bool:
    """Whether compiled calls last long enough to outweigh the wait for the interpreter's lock."""
    if isinstance(chain.target.response, Exact):
        return False  # a user's function need not be safe in threads
    return chain.cost > LONG_CALL * len(chain.target.problem.parts) * sum(
        move.share * move.calls() for move in chain.moves
    )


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
        self.budget = budget
        self.problem, self.target = study.problem, Target(study)
        self.left_out_at = curves_left_out_at if study.by_segment else left_out_at
        self.rngs, self.start = np.random.default_rng(random_seed).spawn(settings.chains), start
        self.settings, self.stride = settings, 1 if settings.thin_X is None else settings.thin_X
        self.chains: list[Chain] = []
        self.n_draws = 0
        self.theta: list[list[dict]] = [[] for _ in self.rngs]
        self.stats: list[list[dict]] = [[] for _ in self.rngs]
        self.x: list[list[np.ndarray]] = [[] for _ in self.rngs]

    def converge(self, progress: Progress | None = None) -> tuple[Trace, Convergence]:
        progress = progress or Progress(disable=True)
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
                if not convergence.converged:
                    draws = self._next_draws(convergence)
                if draws == self.n_draws:
                    progress.remove_task(task)
                    return self.trace(), convergence

    def tune(self) -> None:
        self.chains = [Chain(self.target, self._start(k), rng) for k, rng in enumerate(self.rngs)]
        most = self.settings.tune
        if self.settings.proposal == "paper":
            use_paper_moves(self.chains)
            sweeps = 1000 * (self.settings.sweeps or 1) if most is None else most
            for chain in self.chains if sweeps else []:
                chain.advance(sweeps)
        else:
            Tuning(self.chains, budget=self.budget).finish(most)
        self.target = self.chains[0].target
        for chain in self.chains:
            chain.take_rates()

    def _start(self, index: int) -> State:
        target, rng = self.target, self.rngs[index]
        if self.start is None:
            return dispersed_state(target, rng)
        m, C = map(np.array, self.start[index % len(self.start)])
        m, C = target.to_unit(m, C.reshape(target.q, target.q))
        return state_around(target, m, C, np.zeros(target.n_outputs), rng)

    def _first_draws(self) -> int:
        chain = self.chains[0]
        cost = (self.settings.sweeps or chain.sweeps) * max(chain.cost, 1)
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
        cost = 2 * chain.sweeps * chain.cost
        if self.settings.sweeps or self.settings.proposal == "paper" or cost > DRAW_BUDGET:
            return
        series = stacked(values | {"sd": np.log(values["sd"])}).swapaxes(0, 1)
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
                self.theta[index].append(self._record(chain))
                self.stats[index].append(acceptances(chain.take_rates()))
                if self.stride and draw % self.stride == 0:
                    self.x[index].append(state.x)
                if draw % TICK == TICK - 1:
                    tick()

        cores = self.settings.cores or cpu_count()
        if cores > 1 and _suits_threads(self.chains[0]):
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

    def _record(self, chain: Chain) -> dict[str, Any]:
        values = {"m": chain.state.m, "C": chain.state.C} | reported(self.problem, chain.state)
        if self.problem.noise_length_prior is not None:
            return values | {"noise_length": chain.target.length}
        return values

    def _parameters(self) -> dict[str, np.ndarray]:
        values = {
            name: np.array([[draw[name] for draw in chain] for chain in self.theta])
            for name in self.theta[0][0]
        }
        values["m"], values["C"] = self.target.from_unit(values["m"], values["C"])
        return values

    def _monitored(self) -> dict[str, np.ndarray]:
        values = self._parameters()
        values["sd"] = np.sqrt(np.einsum("...kk->...k", values["C"]))
        return {name: values[name] for name in MONITORED if name in values}

    def trace(self) -> Trace:
        problem, values = self.problem, self._parameters()
        groups = {}
        if self.stride:
            X = np.array(self.x)
            X *= self.target.unit
            X += self.target.origin
            kept = {name: array[:, :: self.stride] for name, array in values.items()} | {"X": X}
            kept |= derived(problem, kept)
            groups["posterior" if self.stride == 1 else THINNED] = dataset(problem, kept, DIMS)
        if self.stride != 1:
            values |= derived(problem, values)
            groups["posterior"] = dataset(problem, values, DIMS)
        stats = {
            name: np.array([[draw[name] for draw in chain] for chain in self.stats])
            for name in self.stats[0][0]
        }
        groups["sample_stats"] = dataset(problem, stats, dict.fromkeys(stats, ()))
        if self.target.joint and not self.target.dense:
            left_out = self.left_out_at(self.target, [chain.state for chain in self.chains])
            groups["sample_stats"].attrs |= {JOINT_RANK: self.target.rank, JOINT_LEFT_OUT: left_out}
        observed = {"y": measured(problem, problem.observed)}
        groups["observed_data"] = dataset(problem, observed, {"y": observed_dims(problem)})
        return make_trace(groups)
