"""The names of the conditions and outputs, which share a table of runs with the inputs."""

from collections.abc import Collection, Sequence

from .._tables.headers import default_names
from .rows import Rows

# The other columns of a table of runs.
RESERVED_NAMES = ("status", "origin", "message", "seconds", "attempts")
PREFIXES = {"conditions": "d", "observed": "y"}


def former_names(rows: Rows) -> tuple[tuple[str, ...], ...]:
    """The conditions' and the outputs' in release 0.1.0, which read only pandas's labels."""
    own = {table: rows.names(table, prefix) for table, prefix in PREFIXES.items()}
    return tuple(
        names if rows.is_pandas(table) else default_names(PREFIXES[table], len(names))
        for table, names in own.items()
    )


def read_names(
    rows: Rows, inputs: Sequence[str], mentioned: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The conditions' and the outputs'. `mentioned` are those that other arguments use.

    A table from outside pandas may also be known by position, as d1, d2 or y1, y2. It is, where
    other arguments call it so, or where its names are taken, as xarray's are after arithmetic.
    """
    taken, found = [*RESERVED_NAMES, *inputs], []
    for table, prefix in PREFIXES.items():
        names = rows.names(table, prefix)
        numbered = default_names(prefix, len(names))
        called_so = set(numbered) & set(mentioned) - {*names, *taken}
        if not rows.is_pandas(table) and (called_so or set(names) & set(taken)):
            names = numbered
        taken += names
        found.append(names)
    for name in taken[len(RESERVED_NAMES) :]:
        if taken.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken; give every input, condition and output its own "
                f"name, other than {', '.join(RESERVED_NAMES)}."
            )
    return found[0], found[1]
