"""Ask for points, tell results, or run the whole loop."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from rich.progress import Progress

from .._checks import Seed, count, positive_number
from ..design.criteria.context import Criterion
from ..design.proposal import DEFAULT_CRITERION, as_criterion
from ..diagnostics.checks import CAMPAIGN_WARNS, warn
from ..emulator.kriging import MAX_RUNS, Kriging
from ..emulator.matching import for_problem
from ..likelihood.response import Simulator
from ..likelihood.study import UNSTATED, is_joint
from ..problem import InverseProblem, check_problem
from ..problem.runs import points_table
from ..results.result import Result
from ..sampling.progress import progress_bar
from ..sampling.settings import Settings
from ..sampling.tuning.setup import check_paper
from .outcome import conclude
from .running.loop import JobsUnderWay, spend
from .running.runner import Runner
from .steering.choosing import choose
from .steering.low_fidelity import LowFidelity
from .steering.own_model import ModelBuilder, OwnModel, check_settings
from .steering.planning import Planner
from .storing.manifest import open_manifest
from .storing.record import Record, n_good, points_of, revisions_table, runs_table, spent
from .storing.store import Store
from .telling.revisions import corrected, find_runs, withdrawn
from .telling.tell import tell

AnyPlanner = TypeVar("AnyPlanner", bound=Planner)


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
        The size of the first design, counting runs told beforehand. By default 2 (q + q2) + 1, or
        q + q2 + 1 for curves or with `low_fidelity`, but at most half the budget. It is fixed when
        the first point is chosen. With experiments, it is that of each.
    emulator : Kriging, optional
        A template, whose settings every fit uses; by default `Kriging.learned()`.
    emulator_error : {"auto", "joint", "marginal"}
        For the final posterior, and "auto" if you pass none; see `sample`.
    model : callable, optional
        model(problem, emulator) returns your own `pm.Model` around one `Measurements`, whose
        `emulator_error` then counts. It steers the runs and gives the posterior.
    low_fidelity : callable, optional
        A cheap, rough version of the simulator, called as that is. It is run first, and emulated;
        it then places the first runs, and is a trend as far as they bear it out. Its runs are
        kept in the directory's folder `low_fidelity`, and used whenever they are there.
    low_fidelity_budget : int, optional
        Its runs in all; by default 12 (q + q2), but at most 120, for each experiment.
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
        emulator_error: str = UNSTATED,
        model: ModelBuilder | None = None,
        low_fidelity: Simulator | Mapping[Any, Simulator] | None = None,
        low_fidelity_budget: int | None = None,
        random_seed: Seed = None,
    ) -> None:
        check_problem(problem)
        self.problem, self._emulator_error = problem, emulator_error
        is_joint(emulator_error)
        if not isinstance(emulator, Kriging | None):
            raise TypeError(
                f"emulator={emulator!r} is not valid; pass a pmi.Kriging(...) template."
            )
        template = for_problem(problem, emulator or Kriging.learned())
        if not isinstance(random_seed, np.random.Generator | None):
            seed = count(random_seed, "random_seed", 0)
        else:
            seed = int(np.random.default_rng(random_seed).integers(2**53))
        if model is not None and emulator_error == "marginal":
            raise ValueError(
                "emulator_error cannot be combined with model; pass it to pmi.Measurements there."
            )
        own = None if model is None else OwnModel(problem, model, template)
        planner = Planner(
            problem, template, seed, own, None if criterion is None else as_criterion(criterion)
        )
        self._n_initial = (
            None if n_initial is None else count(n_initial, "n_initial", planner.min_runs)
        )
        self._store = Store(directory)
        open_manifest(self._store, problem, seed)
        # Refuses a stored value that its input's scale cannot hold.
        problem.to_unit(
            np.reshape([r.point for r in self._store.records], (-1, len(problem.lower)))
        )
        stored = self._store.manifest["seed"]
        self._planner = replace(planner, seed=stored) if random_seed is None else planner
        self._coarse = LowFidelity(low_fidelity, low_fidelity_budget, self._planner, self._store)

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
    def low_fidelity_runs(self) -> pd.DataFrame:
        """Those of the coarse model, like `runs`."""
        return runs_table(self._coarse.records(), self.problem)

    @property
    def revisions(self) -> pd.DataFrame:
        """What `correct` and `withdraw` replaced, by run and time; `message` is the reason."""
        self._store.load()
        return revisions_table(self._store.records, self.problem)

    def ask(self, n_points: int = 1) -> Any:
        """New points (n_points, q + q2) for you to run; they are pending until told.

        With experiments, this is a DataFrame with the further column `experiment`.
        """
        n_points = count(n_points, "n_points")
        chosen: list[Record] = []
        with self._store.writing(), progress_bar(False) as progress:
            self._store.check_writable()
            self._guide(progress)
            while len(chosen) < n_points:
                chosen += choose(
                    self._store, self._planner, self._n_initial, n_points - len(chosen)
                )
        return points_table(self.problem, [r.experiment for r in chosen], [r.point for r in chosen])

    def tell(
        self,
        points: ArrayLike,
        outputs: ArrayLike | None = None,
        *,
        replicates: bool | None = None,
        experiment: Any = None,
    ) -> None:
        """Store results, in any order, for points that were asked for or not.

        Tables are read by their column names, so one table may hold both. NaN marks a failed run.
        Further labelled outputs are kept, as columns of `runs`.
        Telling a run again does nothing; to change a good run, use `correct` or `withdraw`.
        An experiment takes at most 3,000 good runs.

        Parameters
        ----------
        points, outputs : tables or arrays
            For curves, `outputs` lists each run's, as the simulator returns it.
        replicates : bool, optional
            Whether another value at a good run's point is a further run of a noisy solver, or an
            error. By default it is a further run if the emulator has `nugget=True`.
        experiment : label, optional
            That of all these runs, unless `points` has the column `experiment`.
        """
        if replicates is None:
            replicates = self._planner.template.nugget in (True,)
        tell(
            self._store,
            self.problem,
            points,
            outputs,
            replicates=replicates,
            experiment=experiment,
            failure_codes=self._planner.template.failure_codes,
        )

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
        simulator: Simulator | Mapping[Any, Simulator],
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
            One run: simulator(x, d) gives the p outputs for x of shape (q,) and d of shape (q2,),
            or their curves on the grid. With experiments, a dict of such by label.
        budget : int
            The most runs in the whole campaign: earlier, failed, retried and pending ones count.
        tolerance : float, optional
            Stop early once two fits in a row put the posterior likely within this many of its own
            sds of the true simulator's; see `diagnostics.Accuracy`.
        n_verification : int
            Spend the last runs at posterior draws of (X_i, d_i), to test the emulator there.
        executor : BatchQueue, concurrent.futures.Executor or dask.distributed.Client, optional
            With `BatchQueue(wait=False)`, this returns None for as long as jobs are under way.
        n_workers : int, optional
            The runs to keep under way; by default the executor's size.
        retries : int
            How often to try a failed point again.
        sample_kwargs : dict, optional
            For the final posterior: `draws`, `max_draws`, `chains`, `tune`, `sweeps`, `proposal`
            and `thin_X`, as in `sample`. `cores` also limits the sampling that steers the runs.
        progressbar : bool
        """
        runner = Runner(self.problem, simulator, self._store, executor, n_workers)
        n_verification = count(n_verification, "n_verification", 0)
        n_parts = len(self.problem.parts)
        least = (self._n_initial or self._planner.min_runs) * n_parts + n_verification
        if (budget := count(budget, "budget", least)) > MAX_RUNS * n_parts:
            raise ValueError(
                f"budget={budget} is more than the {MAX_RUNS} runs that kriging can take; lower "
                "it, or pass a simulator this cheap to pmi.sample."
            )
        tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        if tolerance is not None and self._planner.criterion is None:
            raise ValueError(f"tolerance={tolerance} needs a criterion; choose one, or drop it.")
        retries, settings = count(retries, "retries", 0), self._settings(sample_kwargs)
        with self._store.writing(), progress_bar(progressbar) as progress:
            # These are started again before anything is written, unlike new runs.
            if any(r.managed and r.status == "pending" for r in self._store.records):
                self._store.check_writable()
            if reused := n_good(self._planner.judged(self._store.records)):
                progress.console.print(
                    f"Reusing {reused} stored runs; they must be this simulator's."
                )
            try:
                self._guide(progress, settings.cores, executor, n_workers)
                self._planner = _on_cores(self._planner, settings.cores)
                with runner:
                    self._spend(runner, budget, n_verification, tolerance, retries, progress)
            except JobsUnderWay as under_way:
                if progressbar:
                    progress.console.print(f"{under_way} Run this again to go on.")
                return None  # type: ignore[return-value]  # only with BatchQueue(wait=False)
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
        """Fit the emulator to the good runs, sample until converged, and store the trace.

        If the trace cannot be stored, as in a read-only directory, that is only a warning.
        """
        settings = self._settings(sample_kwargs)
        with self._store.writing(), progress_bar(progressbar) as progress:
            self._guide(progress, settings.cores)
            return self._result(settings, progress)

    def _spend(
        self,
        runner: Runner,
        budget: int,
        n_verification: int,
        tolerance: float | None,
        retries: int,
        progress: Progress,
    ) -> None:
        """Make the steered runs, and then those that verify the emulator."""
        limit = budget - n_verification
        options: dict[str, Any] = {
            "budget": limit,
            "roundings": runner.roundings,
            "tolerance": tolerance,
        }
        chooser = partial(choose, self._store, self._planner, self._n_initial, **options)
        spend(runner, chooser, self._planner.judged, limit, retries, progress)
        records = self._store.records
        wanted = n_verification - sum(r.origin == "verification" for r in records)
        limit = min(budget, spent(records) + wanted)
        spend(runner, partial(chooser, verify=True), self._planner.judged, limit, retries, progress)

    def _settings(self, sample_kwargs: Mapping[str, Any] | None) -> Settings:
        settings = Settings.of(sample_kwargs)
        if self._planner.model is not None:
            check_settings(settings)
        elif settings.proposal == "paper":
            check_paper(self.problem, is_joint(self._emulator_error))
        return settings

    def _guide(
        self,
        progress: Progress,
        cores: int | None = None,
        executor: Any = None,
        n_workers: int | None = None,
    ) -> None:
        """Make any coarse runs that are due, and plan with them from here on."""
        if self._coarse.simulator is not None and any(
            record.status == "pending" for record in self._coarse.records()
        ):
            self._store.check_writable()
        self._coarse.planner = _on_cores(self._coarse.planner, cores)
        self._coarse.run(progress, executor, n_workers)
        self._planner = self._coarse.guided()

    def _result(self, settings: Settings, progress: Progress) -> Result:
        records = self._store.records
        result = conclude(self._planner, records, self._emulator_error, settings, progress)
        try:
            self._store.save_trace(result.idata)
        except Exception as error:  # a full disk, or names and labels that netCDF cannot hold
            warnings.warn(
                f"The trace could not be stored ({type(error).__name__}: {error}). The runs are "
                "safe, and the trace is in result.idata.",
                stacklevel=3,
            )
        warn(result, CAMPAIGN_WARNS, stacklevel=3)
        return result


def _on_cores(planner: AnyPlanner, cores: int | None) -> AnyPlanner:
    """The planner itself where that will do, because a new one must make its fits again."""
    return planner if planner.cores == cores else replace(planner, cores=cores)


def calibrate(
    problem: InverseProblem,
    simulator: Simulator | Mapping[Any, Simulator],
    *,
    budget: int,
    n_initial: int | None = None,
    criterion: str | Criterion | None = DEFAULT_CRITERION,
    emulator: Kriging | None = None,
    emulator_error: str = UNSTATED,
    model: ModelBuilder | None = None,
    low_fidelity: Simulator | Mapping[Any, Simulator] | None = None,
    low_fidelity_budget: int | None = None,
    directory: str | os.PathLike | None = None,
    random_seed: Seed = None,
    **run_options: Any,
) -> Result:
    """Infer the population of inputs from at most `budget` runs of `simulator(x, d)`.

    A Latin hypercube comes first, denser where the prior is; each further run goes where the
    criterion expects it to help the posterior most. With a `directory`, every run is stored as it
    ends and a second call resumes.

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
        model=model,
        low_fidelity=low_fidelity,
        low_fidelity_budget=low_fidelity_budget,
        random_seed=random_seed,
    )
    return campaign.run(simulator, budget=budget, **run_options)
