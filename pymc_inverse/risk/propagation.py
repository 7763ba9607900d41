"""Push a population through a simulator, with runs aimed at the question."""

import os
import warnings
from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import Seed, count, positive_number
from ..campaign.running.enrolling import enrol
from ..campaign.running.loop import JobsUnderWay, spend, too_few_runs
from ..campaign.running.rounding import Rounding
from ..campaign.running.runner import Runner
from ..campaign.running.spawning import refuse_while_importing_script
from ..campaign.storing.manifest import initial_designs, open_manifest
from ..campaign.storing.record import Record, n_good, runs_table
from ..campaign.storing.store import Store
from ..campaign.telling.revisions import find_runs, withdrawn
from ..campaign.telling.tell import tell
from ..emulator.kriging import MAX_RUNS, Kriging
from ..likelihood.response import Simulator
from ..propagation.question import Question, flag
from ..results.prediction import Prediction
from ..results.result import Result
from ..sampling.progress import progress_bar
from .outcome import conclude
from .planning import LEAST_RUNS, Planner
from .target import read_target
from .task import read_task


class Propagation:
    """The runs that answer one question about a simulator's output, kept on disk as they end.

    Parameters
    ----------
    result : Result, or a mapping from names to SciPy distributions or numbers
        The fitted population, whose inputs are x as in the calibration; or inputs that are already
        known, and independent.
    directory : path, optional
        Created, or reopened. Its runs serve any question and any population of the same simulator.
    conditions : mapping from names to SciPy distributions or numbers, optional
        d, in this order. Random conditions are independent of the inputs and of each other.
    above, below : float, optional
        Aim the runs at the chance that the output is above, or below, this threshold.
    quantile : float, optional
        Aim them at the quantile at this level. With none of the three, they serve the whole
        distribution, from 1% to 99%.
    output : str, optional
        With a result, an output of the calibration's own runs, measured or not. The emulator then
        starts from those runs, so the simulator and its conditions must be the calibration's.
    label : str, optional
        For any other simulator: the name of its output, or of the one in question if it labels
        several. With known inputs, `output` means the same.
    along, experiment : optional
        With `output`: the place on its curve, and the set-up whose runs to start from.
    case : label, optional
        One of `problem.case_labels`, whose own inputs take the place of the population.
    covariates : mapping, optional
        A value for each; by default new cases are like the observed ones.
    discrepancy : bool
        Add the fitted discrepancy, if `output` is one that was measured.
    bounds : mapping from names to (low, high), optional
        Where the simulator may run, with None for an open end. Cases outside count as unknown. By
        default, runs go wherever the population reaches.
    n_initial : int, optional
        The size of the first design, counting runs that there are already. For n inputs and
        conditions that vary, it is the less of 2 n + 3 and n + 6, but at most half the budget.
        For a whole distribution it is half the budget.
    emulator : Kriging, optional
        A template, by default `Kriging.learned()`. Its `bounds` and `scales` are replaced.
    random_seed : int or Generator, optional
        By default the seed that the directory was created with.
    """

    def __init__(
        self,
        result: Result | Mapping[str, Any],
        directory: str | os.PathLike | None = None,
        *,
        conditions: Mapping[str, Any] | None = None,
        above: float | None = None,
        below: float | None = None,
        quantile: float | None = None,
        output: str | None = None,
        label: str | None = None,
        along: Any = None,
        experiment: Any = None,
        case: Any = None,
        covariates: Any = None,
        discrepancy: bool = True,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_initial: int | None = None,
        emulator: Kriging | None = None,
        random_seed: Seed = None,
    ) -> None:
        question = Question.read(above=above, below=below, quantile=quantile)
        fitted = result.for_case(case) if isinstance(result, Result) else None
        target = read_target(fitted, output, label, along, experiment)
        task = read_task(fitted or result, target, conditions, case, covariates, bounds)
        if not isinstance(emulator, Kriging | None):
            raise TypeError(
                f"emulator={emulator!r} is not valid; pass a pmi.Kriging(...) template."
            )
        template = emulator or Kriging.learned()
        template.check_parameters(len(task.columns))
        has_discrepancy = flag(discrepancy, "discrepancy") and target.has_discrepancy
        self._n_initial = None if n_initial is None else count(n_initial, "n_initial", LEAST_RUNS)
        if isinstance(random_seed, np.random.Generator | None):
            seed = int(np.random.default_rng(random_seed).integers(2**53))
        else:
            seed = count(random_seed, "random_seed", 0)
        self._setup, self._store = task.setup, Store(directory)
        open_manifest(self._store, self._setup, seed)
        seed = self._store.manifest["seed"] if random_seed is None else seed
        self._planner = Planner(task, question, template, has_discrepancy, seed)

    @property
    def runs(self) -> pd.DataFrame:
        """Every run so far, as in `Result.runs`. The calibration's are not among them."""
        self._store.load()
        return runs_table(self._planner.judged(self._store.records), self._setup)

    def ask(self, n_points: int = 1) -> np.ndarray:
        """New points for you to run, with the inputs and then the conditions, as in `Campaign`."""
        n_points = count(n_points, "n_points")
        chosen: list[Record] = []
        with self._store.writing():
            self._store.check_writable()
            while len(chosen) < n_points and (new := self._choose(n_points - len(chosen))):
                chosen += new
        return np.reshape([record.point for record in chosen], (-1, len(self._setup.lower)))

    def tell(
        self, points: ArrayLike, outputs: ArrayLike | None = None, *, replicates: bool | None = None
    ) -> None:
        """Store results, for points that were asked for or not; see `Campaign.tell`."""
        template = self._planner.template
        replicates = template.nugget in (True,) if replicates is None else replicates
        codes = template.failure_codes
        tell(self._store, self._setup, points, outputs, replicates=replicates, failure_codes=codes)

    def withdraw(self, run: int | Sequence[int], *, reason: str = "") -> None:
        """Leave runs out of every fit, such as one that failed only because a node went down."""
        with self._store.writing():
            for record in [withdrawn(r, reason) for r in find_runs(self._store.records, run)]:
                self._store.save(record)

    def run(
        self,
        simulator: Simulator,
        *,
        budget: int,
        tolerance: float | None = None,
        executor: Any = None,
        n_workers: int | None = None,
        retries: int = 0,
        progressbar: bool = True,
    ) -> Prediction:
        """Run the simulator until the budget is spent, then return `result()`.

        Parameters
        ----------
        simulator : callable
            One run: simulator(x, d) gives the output.
        budget : int
            The most runs of this propagation: earlier, failed, retried and pending ones count, and
            the calibration's do not.
        tolerance : float, optional
            Stop early once three fits in a row put the emulator's effect on log P within this many
            posterior sds of log P. With known inputs or one case there is no such sd, and it is
            the relative error of P itself. For a quantile, P is the chance of passing it.
        executor, n_workers, retries, progressbar
            As in `Campaign.run`. With a queue that does not wait, this returns None until the last
            job has ended.
        """
        store, planner = self._store, self._planner
        runner = Runner(self._setup, simulator, store, executor, n_workers)
        n_earlier = len(planner.task.earlier.values)
        budget = count(budget, "budget", max((self._n_initial or LEAST_RUNS) - n_earlier, 0))
        if budget + n_earlier > MAX_RUNS:
            raise ValueError(
                f"budget={budget} makes more than the {MAX_RUNS} runs that kriging can take; "
                "lower it."
            )
        tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        retries = count(retries, "retries", 0)

        def choose(size: int) -> list[Record]:
            return self._choose(size, budget, tolerance, runner.roundings)

        with store.writing(), progress_bar(progressbar) as progress:
            # These are started again before anything is written, unlike new runs.
            if any(record.managed and record.status == "pending" for record in store.records):
                store.check_writable()
            if reused := n_good(store.records):
                progress.console.print(
                    f"Reusing {reused} stored runs; they must be this simulator's."
                )
            try:
                with runner:
                    spend(runner, choose, planner.judged, budget, retries, progress)
            except JobsUnderWay as under_way:
                if progressbar:
                    progress.console.print(f"{under_way} Run this again to go on.")
                return None  # type: ignore[return-value]  # only with BatchQueue(wait=False)
        if waiting := sum(record.status == "pending" for record in store.records):
            warnings.warn(
                f"{waiting} asked points are still pending. They count against the budget and "
                "were not run here; tell their outputs when you have them.",
                stacklevel=2,
            )
        return self._result(tolerance)

    def result(self) -> Prediction:
        """Fit the emulator to the good runs, and return what answers questions from it."""
        self._store.load()
        return self._result(None)

    def _result(self, tolerance: float | None) -> Prediction:
        records = self._planner.judged(self._store.records)
        if (output := self._planner.output(records)) is None:
            what = f"The emulator needs {LEAST_RUNS} good runs and has {n_good(records)}."
            raise too_few_runs(self._setup, 0, records, what)
        return conclude(self._planner, output, records, tolerance)

    def _choose(
        self,
        size: int,
        budget: int | None = None,
        tolerance: float | None = None,
        roundings: Sequence[Rounding] = (),
    ) -> list[Record]:
        """Record up to `size` new pending runs, which `run` manages if there is a budget."""
        refuse_while_importing_script()
        store, planner = self._store, self._planner
        (design,) = initial_designs(
            store,
            self._setup,
            lambda _: planner.first_design(store.records, self._n_initial, budget),
        )
        chosen = planner.choose(store.records, design, size, tolerance)
        return enrol(store, self._setup, chosen, roundings, managed=budget is not None)


def propagate(
    result: Result | Mapping[str, Any], simulator: Simulator, *, budget: int, **options: Any
) -> Prediction:
    """Push a population through `simulator(x, d)`, in at most `budget` runs aimed at a question.

    `result` is what `calibrate` returns, or {name: SciPy distribution} for inputs already known.
    State the question as `above=`, `below=` or `quantile=`, and d as `conditions=`. After a small
    first design, each run goes where the emulator's doubt about that question is greatest.

    The `options` are the arguments of `Propagation`, such as `output`, `case`, `bounds` and
    `directory`, and those of its `run`: `tolerance`, `executor`, `n_workers`, `retries` and
    `progressbar`.
    """
    of_class = set(signature(Propagation).parameters) - {"result"}
    of_run = set(signature(Propagation.run).parameters) - {"self", "simulator", "budget"}
    if unknown := set(options) - of_class - of_run:
        raise TypeError(
            f"propagate has no argument {sorted(unknown)}; its options are "
            f"{sorted(of_class | of_run)}."
        )
    propagation = Propagation(result, **{name: options[name] for name in of_class & set(options)})
    run_options = {name: options[name] for name in of_run & set(options)}
    return propagation.run(simulator, budget=budget, **run_options)
