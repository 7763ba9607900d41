"""Store a table of results, whether or not their points were asked for."""

import itertools
import os
import warnings
from functools import partial
from typing import Any

import numpy as np

from ...problem.runs import filled, label_of, read_runs
from ...problem.setup import Subject
from ..storing.record import Record, by_part
from ..storing.store import Store
from .capacity import check_table_size, check_total
from .matching import reconcile


def tell(
    store: Store,
    problem: Subject,
    points: Any,
    outputs: Any = None,
    *,
    replicates: bool = False,
    experiment: Any = None,
    failure_codes: Any = None,
) -> None:
    """See `Campaign.tell`. Nothing is stored if any row is refused."""
    if not isinstance(replicates, bool | np.bool_):
        raise ValueError(f"replicates={replicates!r} is not valid; pass True or False.")
    if isinstance(points, str | os.PathLike):
        raise TypeError(f"points={points!r} is a path; read it first, with pandas.read_csv.")
    codes = [] if failure_codes is None else failure_codes
    runs = read_runs(points, outputs, problem, experiment)
    problem.to_unit(runs.points)  # refuses a value that its input's scale cannot hold
    changed: list[Record] = []
    ignored: list[str] = []
    with store.writing():
        ids = itertools.count(len(store.records))

        def new(label: Any, point: list[float]) -> Record:
            return Record(next(ids), point, point, "imported", experiment=label)

        for e, stored in enumerate(by_part(store.records, problem)):
            told, part, label = runs.of_part(e), problem.parts[e], label_of(problem, e)
            if not told.rows:
                continue
            continued = filled(np.array(told.outputs), part)
            check_table_size(stored, told.points, continued, codes, label)
            records, notes = reconcile(stored, told, part, replicates, partial(new, label))
            check_total(stored, records, codes, label)
            changed += records
            ignored += notes
        for record in sorted(changed, key=lambda record: record.id):
            store.save(record)
    for message in ignored:
        warnings.warn(message, stacklevel=3)
