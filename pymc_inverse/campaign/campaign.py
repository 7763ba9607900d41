"""Ask for points, tell results, or run the whole loop."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from rich.progress import Progress

from .._checks import Seed, as_runs, count, positive_number
from ..design.criteria.context import Criterion
from ..design.proposal import DEFAULT_CRITERION, as_criterion
from ..diagnostics.checks import CAMPAIGN_WARNS, warn
from ..emulator.kriging import MAX_RUNS, Kriging
from ..emulator.response import Simulator
from ..emulator.study import for_problem, is_joint
from ..problem import InverseProblem, check_problem
from ..results.result import Result
from ..sampling.progress import progress_bar
from ..sampling.settings import Settings
from .loop import spend
from .matching import reconcile
from .outcome import conclude
from .planning import Planner
from .record import Record, n_good, points_of, revisions_table, runs_table, spent
from .revisions import corrected, find_runs, withdrawn
from .rounding import Rounding
from .runner import Runner
from .store import CampaignError, Store


class Campaign:
    """The runs of one simulator, chosen for a problem and kept on disk as they end.

    Parameters
    ----------
    problem : InverseProblem
        Its observations, prior and bounds may differ from those that earlier runs were made for.
    directory : path, optional
        Created, or reopened. Without one, the runs live in this object only.
    criterion : str, criterion object or None
        See `propose`. None makes only space-filling runs.
    n_initial : int, optional
        The size of the first, maximin design, counting runs told beforehand. By default
        2 (q + q2) + 1, but at most half the budget. It is fixed when the first point is chosen.
    emulator : Kriging, optional
        A template, whose settings every fit uses.
    emulator_error : {"joint", "marginal"}
        For the final posterior; see `build_model`.
    random_seed : int or Generator, optional
        By default the seed that the directory was created with.
    """

    def __init__(
        self,
        problem: InverseProblem,
        directory: str | os.PathLike | None = None,
        *,
        criterion: str | Criterion | None = DEFAULT_CRITERION,
        n_initial: int | None = None,
        emulator: Kriging | None = None,
        emulator_error: str = "joint",
        random_seed: Seed = None,
    ) -> None:
        check_problem(problem)
        self.problem, self._emulator_error = problem, emulator_error
        is_joint(emulator_error)
        if not isinstance(emulator, Kriging | None):
            raise TypeError(
                f"emulator={emulator!r} is not valid; pass a pmi.Kriging(...) template."
            )
        template = for_problem(problem, emulator or Kriging())
        if not isinstance(random_seed, np.random.Generator | None):
            seed = count(random_seed, "random_seed", 0)
        else:
            seed = int(np.random.default_rng(random_seed).integers(2**53))
        planner = Planner(
            problem, template, None if criterion is None else as_criterion(criterion), seed
        )
        self._n_initial = (
            None if n_initial is None else count(n_initial, "n_initial", planner.min_runs)
        )
        self._store = Store(directory)
        self._open(seed)
        stored = self._store.manifest["seed"]
        self._planner = replace(planner, seed=stored) if random_seed is None else planner

    def __copy__(self) -> "Campaign":
        """Without a directory, the copy's runs are its own from here on."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, _store=copy.copy(self._store))
        return other

    @property
    def runs(self) -> pd.DataFrame:
        """Every run so far, pending and failed ones too, as in `Result.runs`."""
        self._store.load()
        return runs_table(self._planner.judged(self._store.records), self.problem)

    @property
    def revisions(self) -> pd.DataFrame:
        """What `correct` and `withdraw` replaced, by run and time; `message` is the reason."""
        self._store.load()
        return revisions_table(self._store.records, self.problem)

    def ask(self, n_points: int = 1) -> np.ndarray:
        """New points (n_points, q + q2) for you to run; they are pending until told."""
        n_points = count(n_points, "n_points")
        chosen: list[Record] = []
        with self._store.writing():
            while len(chosen) < n_points:
                chosen += self._choose(n_points - len(chosen))
        return np.array([record.point for record in chosen])

    def tell(
        self, points: ArrayLike, outputs: ArrayLike | None = None, *, replicates: bool | None = None
    ) -> None:
        """Store results, in any order, for points that were asked for or not.

        Tables are read by their column names, so one table may hold both. NaN marks a failed run.
        Telling a run again does nothing; to change a good run, use `correct` or `withdraw`.

        Parameters
        ----------
        points, outputs : tables or arrays
        replicates : bool, optional
            Whether another value at a good run's point is a further run of a noisy solver, or an
            error. By default it is a further run if the emulator has `nugget=True`.
        """
        if replicates is None:
            replicates = self._planner.template.nugget in (True,)
        elif not isinstance(replicates, bool | np.bool_):
            raise ValueError(f"replicates={replicates!r} is not valid; pass True or False.")
        if isinstance(points, str | os.PathLike):
            raise TypeError(f"points={points!r} is a path; read it first, with pandas.read_csv.")
        problem = self.problem
        rows, values = as_runs(points, outputs, problem.point_names, problem.output_names)
        problem.to_unit(rows)  # refuses a value that its input's scale cannot hold
        with self._store.writing():
            changed, ignored = reconcile(self._store.records, rows, values, problem, replicates)
            for record in changed:
                self._store.save(record)
        for message in ignored:
            warnings.warn(message, stacklevel=2)

    def correct(
        self, run: int, outputs: ArrayLike, *, point: ArrayLike | None = None, reason: str = ""
    ) -> None:
        """Replace a stored run's outputs, and keep the old ones in `revisions`.

        Parameters
        ----------
        run : int
            Its number in the index of `runs`.
        outputs : (p,) array, or labelled by the output names
            NaN marks the run as failed, so that later points keep away from it.
        point : (q + q2,) array, or labelled, optional
            Where it was really run, if that was wrong too.
        reason : str
        """
        with self._store.writing():
            records = self._store.records
            (record,) = find_runs(records, count(run, "run", 0))
            self._store.save(corrected(record, outputs, point, reason, self.problem))

    def withdraw(self, run: int | Sequence[int], *, reason: str = "") -> None:
        """Leave one or several runs out of every fit, and keep their values in `revisions`.

        Unlike a failed run, a withdrawn one says nothing about the simulator around its point. It
        still counts against the budget, unless it was pending. `correct` brings it back.
        """
        with self._store.writing():
            for record in [withdrawn(r, reason) for r in find_runs(self._store.records, run)]:
                self._store.save(record)

    def run(
        self,
        simulator: Simulator,
        *,
        budget: int,
        tolerance: float | None = None,
        n_verification: int = 0,
        executor: Any = None,
        n_workers: int | None = None,
        retries: int = 0,
        sample_kwargs: Mapping[str, Any] | None = None,
        progressbar: bool = True,
    ) -> Result:
        """Run the simulator until the budget is spent, then return `result()`.

        Parameters
        ----------
        simulator : callable
            One run: simulator(x, d) gives the p outputs for x of shape (q,) and d of shape (q2,).
        budget : int
            The most runs in the whole campaign: earlier, failed, retried and pending ones count.
        tolerance : float, optional
            Stop early once two fits in a row put the posterior likely within this many of its own
            sds of the true simulator's; see `diagnostics.Accuracy`.
        n_verification : int
            Spend the last runs at posterior draws of (X_i, d_i), to test the emulator there.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
        n_workers : int, optional
            The runs to keep under way; by default the executor's size.
        retries : int
            How often to try a failed point again.
        sample_kwargs : dict, optional
            For the final posterior: `draws`, `max_draws`, `chains`, `tune`, `sweeps`, `proposal`
            and `thin_X`, as in `sample`.
        progressbar : bool
        """
        runner = Runner(self.problem, simulator, self._store, executor, n_workers)
        n_verification = count(n_verification, "n_verification", 0)
        budget = count(
            budget, "budget", (self._n_initial or self._planner.min_runs) + n_verification
        )
        if budget > MAX_RUNS:
            raise ValueError(
                f"budget={budget} is more than the {MAX_RUNS} runs that kriging can take; lower "
                "it, or pass a simulator this cheap to pmi.sample."
            )
        tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        if tolerance is not None and self._planner.criterion is None:
            raise ValueError(f"tolerance={tolerance} needs a criterion; choose one, or drop it.")
        retries, settings = count(retries, "retries", 0), Settings.of(sample_kwargs)
        with self._store.writing(), progress_bar(progressbar) as progress:
            if reused := n_good(self._planner.judged(self._store.records)):
                progress.console.print(
                    f"Reusing {reused} stored runs; they must be this simulator's."
                )
            with runner:
                limit = budget - n_verification
                choose = partial(
                    self._choose, budget=limit, rounding=runner.rounding, tolerance=tolerance
                )
                spend(runner, choose, self._planner.judged, limit, retries, progress)
                records = self._store.records
                wanted = n_verification - sum(r.origin == "verification" for r in records)
                limit = min(budget, spent(records) + wanted)
                choose = partial(choose, verify=True)
                spend(runner, choose, self._planner.judged, limit, retries, progress)
            if waiting := len(points_of(self._store.records, "pending", self.problem)):
                warnings.warn(
                    f"{waiting} asked points are still pending. They count against the budget and "
                    "were not run here; tell their outputs when you have them.",
                    stacklevel=2,
                )
            return self._result(settings, progress)

    def result(
        self, *, sample_kwargs: Mapping[str, Any] | None = None, progressbar: bool = True
    ) -> Result:
        """Fit the emulator to the good runs, sample until converged, and store the trace."""
        settings = Settings.of(sample_kwargs)
        with self._store.writing(), progress_bar(progressbar) as progress:
            return self._result(settings, progress)

    def _open(self, seed: int) -> None:
        problem, store = self.problem, self._store
        names = {
            "inputs": list(problem.input_names),
            "conditions": list(problem.condition_names),
            "outputs": list(problem.output_names),
        }
        store.load()
        if not store.manifest:
            with store.writing():
                if not store.manifest:
                    store.save_manifest(**names, seed=seed, initial=None)
        former = {
            "conditions": list(problem.former_condition_names),
            "outputs": list(problem.former_output_names),
        }
        for kind, given in names.items():
            if store.manifest[kind] not in (given, former.get(kind)):
                raise CampaignError(
                    f"The runs in {store.directory} have the {kind} {store.manifest[kind]} and the "
                    f"problem has {given}; match them, or use a new directory."
                )
        problem.to_unit(np.array([r.point for r in store.records]).reshape(-1, len(problem.lower)))

    def _choose(
        self, size: int, budget: int | None = None, rounding: Rounding | None = None, **options: Any
    ) -> list[Record]:
        """Record up to `size` new pending runs, which `run` manages if there is a budget."""
        store, planner = self._store, self._planner
        if store.manifest["initial"] is None:
            size_wanted = self._n_initial or planner.default_initial(budget)
            size_wanted -= n_good(planner.judged(store.records))
            store.save_manifest(initial=planner.initial(size_wanted))
        chosen = planner.choose(store.records, store.manifest["initial"], size, **options)
        if rounding is not None:
            chosen = rounding.place(chosen, store.records)
            if any(r.prediction is not None and r.point != r.asked for r in chosen):
                predict = planner.steer(store.records).prediction
                chosen = [replace(record, prediction=predict(record.point)) for record in chosen]
        chosen = [replace(record, managed=budget is not None) for record in chosen]
        for record in chosen:
            store.save(record)
        return chosen

    def _result(self, settings: Settings, progress: Progress) -> Result:
        records = self._store.records
        result = conclude(self._planner, records, self._emulator_error, settings, progress)
        try:
            self._store.save_trace(result.idata)
        except (OSError, RuntimeError) as error:
            warnings.warn(
                f"The trace could not be stored ({error}); the runs are safe.", stacklevel=3
            )
        warn(result, CAMPAIGN_WARNS, stacklevel=3)
        return result


def calibrate(
    problem: InverseProblem,
    simulator: Simulator,
    *,
    budget: int,
    n_initial: int | None = None,
    criterion: str | Criterion | None = DEFAULT_CRITERION,
    emulator: Kriging | None = None,
    emulator_error: str = "joint",
    directory: str | os.PathLike | None = None,
    random_seed: Seed = None,
    **run_options: Any,
) -> Result:
    """Infer the population of inputs from at most `budget` runs of `simulator(x, d)`.

    A maximin design comes first; each further run goes where the criterion expects it to help the
    posterior most. With a `directory`, every run is stored as it ends and a second call resumes.

    The arguments are those of `Campaign`. `run_options` go to `Campaign.run`: `tolerance`,
    `n_verification`, `executor`, `n_workers`, `retries`, `sample_kwargs` and `progressbar`.
    """
    known = set(signature(Campaign.run).parameters) - {"self", "simulator", "budget"}
    if unknown := set(run_options) - known:
        raise TypeError(
            f"calibrate has no argument {sorted(unknown)}; its further options are "
            f"{sorted(known)}, and the sampler's go in sample_kwargs."
        )
    campaign = Campaign(
        problem,
        directory,
        criterion=criterion,
        n_initial=n_initial,
        emulator=emulator,
        emulator_error=emulator_error,
        random_seed=random_seed,
    )
    return campaign.run(simulator, budget=budget, **run_options)
