"""Several chains, run for as long as they need, and their trace."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed

import numpy as np
from joblib import cpu_count
from rich.progress import Progress

from .._checks import Seed
from .._compat import Trace, make_trace
from .._threads import one_blas_thread
from ..likelihood.study import Study
from ..problem import InverseProblem
from ..trace.layout import JOINT_LEFT_OUT, JOINT_RANK, MISFIT
from .chain import Chain
from .history import History, groups_from, parameters_of
from .joint.reduction import JointError
from .modes.mimicry import peaks_of_means
from .modes.report import attributes_of
from .modes.search import Peaks, search
from .modes.strata import Modes, tuned_modes
from .settings import Settings
from .start import dispersed_state
from .stopping import MONITORED, Convergence, convergence_of, stacked, within_modes
from .target import build_target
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


class Run:
    """Several chains and their draws so far.

    Given the `peaks` of a search, it samples the highest alone, within the `Tuner`'s `budget`.
    """

    modes: Modes  # with their chains, once tuned

    def __init__(
        self,
        study: Study,
        settings: Settings,
        random_seed: Seed,
        peaks: Peaks | None = None,
        budget: float = np.inf,
    ) -> None:
        self.study, self.problem, self.settings = study, study.problem, settings
        self.peaks, self.budget = peaks, budget
        self.target = build_target(study) if peaks is None else peaks.target
        self.joint = JointError(study) if study.couples_sites else None
        *self.rngs, self.search_rng = np.random.default_rng(random_seed).spawn(settings.chains + 1)
        self.histories = [History() for _ in self.rngs]
        self.stride = 1 if settings.thin_X is None else settings.thin_X  # of X; 0 leaves it out

    @property
    def chains(self) -> list[Chain]:
        """Those of the heaviest mode."""
        return self.modes.chains[0]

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
                convergence = self._convergence()
                if not convergence.converged:
                    draws = self._next_draws(convergence)
                if draws == self.n_draws:
                    progress.remove_task(task)
                    return self.trace(), convergence

    def tune(self) -> None:
        if self.settings.proposal == "paper":
            self.modes = Modes.single(self._papers_chains())
        elif (peaks := self.peaks) is not None:
            chains = [
                Chain(self.target, peaks.resumed(k, rng), rng) for k, rng in enumerate(self.rngs)
            ]
            Tuning(chains, self.joint, self.budget).finish(self.settings.tune)
            self.modes = Modes.single(chains)
        else:
            self.peaks = self._search()
            self.modes = tuned_modes(self.peaks, self.joint, self.rngs, self.settings.tune)
        self.target = self.chains[0].target
        for chain in self.modes.every_chain:
            chain.take_rates()

    def _search(self) -> Peaks:
        is_free = self.study.emulator_error == "auto"
        if is_free and (peaks := peaks_of_means(self.study, self.search_rng)) is not None:
            self.joint = None
            return peaks
        return search(self.target, self.search_rng)

    def _papers_chains(self) -> list[Chain]:
        chains = [Chain(self.target, dispersed_state(self.target, rng), rng) for rng in self.rngs]
        use_paper_moves(chains, self.problem, self.joint)
        most = self.settings.tune
        sweeps = PAPER_TUNING * (self.settings.sweeps or 1) if most is None else most
        for chain in chains if sweeps else []:
            chain.advance(sweeps)
        return chains

    def extend(self, draws: int, tick: Callable[[], None] = lambda: None) -> None:
        """Draw until each chain has this many."""
        size = 8 * len(self.chains) * self.chains[0].state.x.size
        while self.settings.thin_X is None and size * draws > X_MEMORY * self.stride:
            self.stride *= 2
            for history in self.histories:
                del history.x[1::2]
        stop = threading.Event()

        def fill(index: int, history: History) -> None:
            for draw in range(len(history.parameters), draws):
                if stop.is_set():
                    return
                mode = self.modes.pick(self.rngs[index])
                chain = self.modes.chains[mode][index]
                chain.advance(self.settings.sweeps)
                history.add(chain, mode, keep_x=self.stride > 0 and draw % self.stride == 0)
                if draw % TICK == TICK - 1:
                    tick()

        pairs, cores = enumerate(self.histories), self.settings.cores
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
        values = parameters_of(self.histories, self.target.population.cube)
        values["sd"] = np.sqrt(np.einsum("...kk->...k", values["C"]))
        return {name: values[name] for name in MONITORED if name in values}

    def trace(self) -> Trace:
        cube = self.target.population.cube
        groups = groups_from(self.histories, self.problem, cube, self.stride)
        attributes = groups["sample_stats"].attrs
        if self.joint is not None and not self.target.error.couples_cases:
            found = self.joint.judged(self.target, [chain.state for chain in self.chains])
            attributes |= {JOINT_RANK: found.rank, JOINT_LEFT_OUT: found.left_out}
        if self.peaks is not None and self.peaks.misfit:
            attributes[MISFIT] = self.peaks.misfit
        if self.peaks is not None:
            draws = {k: np.concatenate(v) for k, v in parameters_of(self.histories, cube).items()}
            attributes |= attributes_of(self.modes, self.peaks, draws)
        return make_trace(groups)

    def _convergence(self) -> Convergence:
        return convergence_of(self.monitored(), self._modes_drawn)

    @property
    def _modes_drawn(self) -> np.ndarray:
        return np.array([history.modes for history in self.histories])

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
        series = stacked(values | {"sd": np.log(values["sd"])})
        series = within_modes(series, self._modes_drawn).swapaxes(0, 1)
        if longest_time(series - series.mean(axis=0)) < MIXES_WELL:
            return  # they disagree
        for chain in self.modes.every_chain:
            chain.sweeps *= 2
        for history in self.histories:
            history.halve()


def _suits_threads(chain: Chain, problem: InverseProblem) -> bool:
    work, calls = chain.cost()
    return chain.target.response.thread_safe and work > LONG_CALL * len(problem.parts) * calls
