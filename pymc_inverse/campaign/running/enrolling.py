"""Store chosen points as pending runs."""

from collections.abc import Sequence
from dataclasses import replace

from ...problem.setup import Subject
from ..storing.record import Record, by_part, part_of
from ..storing.store import Store
from .rounding import Rounding


def enrol(
    store: Store,
    problem: Subject,
    chosen: list[Record],
    roundings: Sequence[Rounding] = (),
    managed: bool = False,
) -> list[Record]:
    """Move them to values that the program can be given, until its formats leave no new one."""
    enrolled = []
    for record in chosen:
        if roundings:
            e = part_of(record, problem) or 0
            placed = roundings[e].place(record, by_part(store.records, problem)[e])
            if placed is None:
                break
            record = placed
        enrolled.append(replace(record, managed=managed))
        store.save(enrolled[-1])
    return enrolled
