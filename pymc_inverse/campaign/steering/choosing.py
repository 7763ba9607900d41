"""Store the planner's next points as pending runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..running.rounding import Rounding
from ..running.spawning import refuse_while_importing_script
from ..storing.manifest import initial_designs
from ..storing.record import Record, by_part, n_good, part_of
from ..storing.store import Store
from .planning import Planner


def choose(
    store: Store,
    planner: Planner,
    n_initial: int | None,
    size: int,
    budget: int | None = None,
    roundings: Sequence[Rounding] = (),
    **options: Any,
) -> list[Record]:
    """Record up to `size` new pending runs, which `run` manages if there is a budget."""
    refuse_while_importing_script()
    problem = planner.problem

    def design(e: int) -> list[list[float]]:
        told = n_good(by_part(planner.judged(store.records), problem)[e])
        wanted = n_initial or planner.default_initial(e, budget)
        return planner.initial(e, wanted - told, store.records)

    records = store.records
    for wave in planner.waves:
        initial = initial_designs(store, problem, design, wave)
        if not all(initial) and planner.is_designing(records, initial):
            break
    chosen = planner.choose(records, initial, size, **options)
    for k, record in enumerate(chosen if roundings else []):
        e = part_of(record, problem) or 0
        placed = roundings[e].place(record, by_part(records + chosen[:k], problem)[e])
        if placed is None:
            del chosen[k:]
            break
        if placed.prediction is not None and placed.point != placed.asked:
            round = planner.steer(planner.judged(records))
            placed = replace(placed, prediction=round.prediction(placed))
        chosen[k] = placed
    chosen = [replace(record, managed=budget is not None) for record in chosen]
    for record in chosen:
        store.save(record)
    return chosen
