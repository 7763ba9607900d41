"""The runs of a coarse model: a campaign of their own, in a folder of the fine one's."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from rich.progress import Progress

from ..._checks import count
from ...design.criteria.context import Criterion
from ...design.spread import spread_design
from ...emulator.kriging import MAX_RUNS
from ...likelihood.study import each_experiment
from ..running.loop import spend, too_few_runs
from ..running.runner import Runner
from ..storing.manifest import open_manifest
from ..storing.record import Record, by_part, n_points
from ..storing.store import Store
from .choosing import choose
from .own_model import OwnModel
from .planning import Planner
from .rounds import Coarse, Round, fingerprint

FOLDER = "low_fidelity"
# The default budget of an experiment. Every step of the sampler pays for each coarse run.
RUNS_PER_COLUMN, MOST_RUNS = 12, 120


@dataclass(frozen=True)
class _CoarsePlanner(Planner):
    """Half the runs are spread by the prior, and half by the posterior that those give.

    A criterion would crowd them where the coarse model, which is biased, puts the inputs.
    """

    @property
    def is_staged(self) -> bool:
        return False

    def default_initial(self, e: int, budget: int | None) -> int:
        return max((budget or 0) // len(self.problem.parts) // 2, self.min_runs)

    def _round_records(self, records: list[Record], first: int) -> list[Record]:
        return records[:first] if self.can_fit(records[:first]) else records

    def _adaptive(self, records: list[Record], round: Round) -> list[Record]:
        parts = by_part(records, self.problem)
        e, size = int(np.argmin(list(map(len, parts)))), round.size // len(parts) + 1

        def design() -> np.ndarray:
            rng = self.rng("choose", round.size, e)
            return spread_design(self.problem, e, size, rng, round.draws.inputs_in(e))

        points = self._unused(parts[e], e, self.kept(("spread", e), round.facts, design), 1)
        points = points if len(points) else self._space_filling(records, e, 1)
        return self._new(records, e, points, "adaptive")


class LowFidelity:
    """Without a `simulator`, it has only the runs that the folder holds."""

    def __init__(self, simulator: Any, budget: int | None, fine: Planner, store: Store) -> None:
        problem, self.simulator, self._fine = fine.problem, simulator, fine
        self.store = Store(store.directory and store.directory / FOLDER)
        self.planner = _CoarsePlanner(problem, fine.template, fine.seed, fine.model, Criterion())
        self._guided: tuple[Any, Planner] | None = None
        n_parts, least = len(problem.parts), 2 * fine.min_runs
        if simulator is None:
            if budget is not None:
                raise ValueError(
                    f"low_fidelity_budget={budget} needs low_fidelity=; pass that too."
                )
            return
        with _naming():
            Runner(problem, simulator, self.store, None, None)
        if budget is None:
            width = max(int((part.upper > part.lower).sum()) for part in problem.parts)
            budget = max(min(RUNS_PER_COLUMN * width, MOST_RUNS), least) * n_parts
        self.budget = count(budget, "low_fidelity_budget", least * n_parts)
        if self.budget > MAX_RUNS * n_parts:
            raise ValueError(
                f"low_fidelity_budget={budget} is more than the {MAX_RUNS} runs that kriging can "
                "take; lower it."
            )

    def run(self, progress: Progress, executor: Any = None, n_workers: int | None = None) -> None:
        if self.simulator is None:
            return
        planner, store = self.planner, self.store
        with _naming():
            open_manifest(store, planner.problem, planner.seed)
            runner = Runner(planner.problem, self.simulator, store, executor, n_workers)
            options: dict[str, Any] = {"budget": self.budget, "roundings": runner.roundings}
            with store.writing(), runner:
                chooser = partial(choose, store, planner, None, **options)
                spend(runner, chooser, planner.judged, self.budget, 0, progress, "Coarse runs")
            for e, own in enumerate(by_part(planner.judged(store.records), planner.problem)):
                if (good := n_points(own)) < planner.min_runs:
                    what = f"The emulator needs {planner.min_runs} good runs and has {good}."
                    raise too_few_runs(planner.problem, e, own, what)

    def records(self) -> list[Record]:
        self.store.load()
        return self.planner.judged(self.store.records)

    def guided(self) -> Planner:
        """The fine model's planner, with whatever the coarse runs can tell it."""
        self.store.load()
        if self.store.manifest:
            with _naming():
                open_manifest(self.store, self.planner.problem, self.planner.seed)
        records, fine = self.records(), self._fine
        if not self.planner.can_fit(records):
            return fine
        if self._guided is None or self._guided[0] != fingerprint(records):
            emulators = each_experiment(fine.problem, self.planner.emulator(records), "emulator")
            coarse = Coarse(tuple(emulators), partial(self.planner.steer, records))
            own = fine.model and OwnModel(fine.problem, fine.model.build, fine.template, True)
            self._guided = fingerprint(records), replace(fine, coarse=coarse, model=own)
        return self._guided[1]


@contextmanager
def _naming() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note("That is about low_fidelity, the coarse model.")
        raise
