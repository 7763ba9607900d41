"""Read the points and outputs that a user tells."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_rows, common_index
from ..problem import InverseProblem


def read_results(
    points: Any, outputs: Any, problem: InverseProblem
) -> tuple[np.ndarray, np.ndarray]:
    """Arrays (k, q + q2) and (k, p). With no `outputs`, `points` is a table that holds both."""
    if isinstance(points, str | os.PathLike):
        raise TypeError(f"points={points!r} is a path; read it first, with pandas.read_csv.")
    if outputs is None and not isinstance(points, pd.DataFrame | Mapping):
        raise ValueError("outputs is None; pass them, or one table with named columns.")
    rows = as_rows(points, problem.point_names, "points")
    told = points if outputs is None else outputs
    values = as_rows(told, problem.output_names, "outputs", allow_nan=True)
    if len(rows) != len(values):
        raise ValueError(
            f"points has {len(rows)} rows and outputs has {len(values)}; pass a row of outputs "
            "for each point."
        )
    if len(rows) > 1:
        common_index(points=points, outputs=told)
    problem.to_unit(rows)  # refuses a value that its input's scale cannot hold
    return rows, values
