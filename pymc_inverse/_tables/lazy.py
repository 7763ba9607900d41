"""Collect lazy frames so that their rows still belong together.

A query promises no order of rows: after a join or a grouping, each run of it may give another.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .containers import PLAIN, as_table

# So few rows may well fall into one order twice, so their check is repeated as often.
FEW_ROWS = 8


def collected(**arguments: Any) -> dict[str, Any]:
    """The arguments, with each lazy frame among them, or in a dict of theirs, collected once.

    Polars runs queries that share a source as one, which keeps their rows paired. As a check they
    are run again, and refused if their rows then pair off otherwise, among themselves or with
    those of a table that is not lazy.
    """
    leaves = list(_leaves(arguments))
    lazy = {id(leaf): leaf for leaf in leaves if is_lazy(leaf)}
    if not lazy:
        return arguments
    stand_in = _stand_ins(list(lazy.values()))
    distinct = {id(query): query for query in stand_in}
    queries = [nw.from_native(query) for query in distinct.values()]
    frames = _run(queries)
    n_rows = len(frames[0])
    beside_eager = any(_length(leaf) == n_rows for leaf in leaves if id(leaf) not in lazy)
    names = [key for key, value in arguments.items() if any(map(is_lazy, _leaves(value)))]
    if n_rows > 1 and (len(frames) > 1 or beside_eager):
        repeats = range(1 if n_rows > FEW_ROWS else FEW_ROWS)
        if not all(_same_rows(frames, _run(queries), in_order=beside_eager) for _ in repeats):
            raise ValueError(
                f"The lazy {' and '.join(names)} gave rows in an order that changes from run to "
                "run, so they cannot be paired with the other tables. Call .collect() once, on "
                "one frame with all the columns, and pass columns of that."
            )
        if not all(query.implementation.is_polars() for query in queries):
            warnings.warn(
                f"The rows of the lazy {' and '.join(names)} are paired by position, though a "
                "query need not keep their order. Collect one frame with all the columns first.",
                stacklevel=3,
            )
    frame_of = dict(zip(distinct, frames, strict=True))
    eager = {key: frame_of[id(own)].to_native() for key, own in zip(lazy, stand_in, strict=True)}
    return _replaced(arguments, eager)


def is_lazy(value: Any) -> bool:
    if isinstance(value, (*PLAIN, np.ndarray, pd.Series, pd.DataFrame, list, tuple)):
        return False
    return isinstance(nw.from_native(value, pass_through=True), nw.LazyFrame)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict):
        for entry in value.values():
            yield from _leaves(entry)
    else:
        yield value


def _replaced(value: Any, eager: Mapping[int, Any]) -> Any:
    if isinstance(value, dict):
        return {key: _replaced(entry, eager) for key, entry in value.items()}
    return eager.get(id(value), value)


def _length(value: Any) -> int | None:
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return None
    return len(next(iter(value.values()), ())) if isinstance(value, Mapping) else len(value)


def _stand_ins(queries: list[Any]) -> list[Any]:
    """For each, the first that is the same query. Polars would run twins apart from the rest."""
    return [next(other for other in queries if _are_twins(other, query)) for query in queries]


def _are_twins(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if not all(nw.from_native(query).implementation.is_polars() for query in (first, second)):
        return False
    if first.explain(optimized=False) != second.explain(optimized=False):
        return False
    try:  # the plan's text leaves out the data
        return first.serialize() == second.serialize()
    except Exception:  # a query may hold anything; the check in `collected` still guards it
        return False


def _run(queries: list[Any]) -> list[Any]:
    if not all(query.implementation.is_polars() for query in queries):
        return [query.collect() for query in queries]
    polars = nw.get_native_namespace(queries[0])
    return list(map(nw.from_native, polars.collect_all([query.to_native() for query in queries])))


def _same_rows(first: list[Any], second: list[Any], in_order: bool) -> bool:
    """Whether two runs of the queries gave the same rows, side by side."""
    hashes = [_row_hashes(frames) for frames in (first, second)]
    return np.array_equal(*(hashes if in_order else map(np.sort, hashes)))


def _row_hashes(frames: list[Any]) -> np.ndarray:
    tables = [as_table(frame.to_native(), "A lazy frame") for frame in frames]
    columns = [column for table in tables for _, column in table.items()]
    # A sum's last digits depend on the order of its terms.
    texts = [column.map("{:.6g}".format if column.dtype.kind == "f" else str) for column in columns]
    return pd.util.hash_pandas_object(pd.concat(texts, axis=1), index=False).to_numpy()
