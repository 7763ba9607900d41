"""The runs that an emulator is trained on: none that failed, and none twice."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..failures.codes import evident_codes, is_among, peaks, stated_codes

# Beyond this, the outputs' variance overflows.
MAX_OUTPUT = 1e150
# Runs closer than this fraction of the box are one run to a deterministic simulator.
SAME_POINT = 1e-6
# The most outputs that are treated one by one by default.
MAX_SEPARATE = 24


def without_codes(
    points: np.ndarray, outputs: np.ndarray, failure_codes: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the stated codes, or warn of the evident ones."""
    judged = outputs if outputs.shape[1] <= MAX_SEPARATE else peaks(outputs[..., None])
    if (stated := stated_codes(failure_codes)) is not None:
        good = ~is_among(outputs, stated).any(axis=1)
        if good.sum() < 2:
            raise ValueError(
                f"failure_codes={failure_codes!r} leaves {good.sum()} of the {len(good)} runs; add "
                "runs that did not fail."
            )
        points, outputs = points[good], outputs[good]
    elif (found := np.column_stack([evident_codes(y) for y in judged.T])).any():
        rows, codes = np.flatnonzero(found.any(axis=1)), np.unique(judged[found]).tolist()
        warnings.warn(
            f"y has {codes} in the rows {rows.tolist()}. If that means a run failed, it ruins the "
            f"emulator: pass Kriging(failure_codes={codes}) to leave such runs out. If it is a "
            "true output, pass failure_codes=[].",
            stacklevel=3,
        )
    for row, column in np.argwhere(np.abs(outputs) > MAX_OUTPUT):
        raise ValueError(
            f"y has {outputs[row, column]} in row {row}, which is too large to fit; if that means "
            "the run failed, list it in failure_codes, and otherwise change its units."
        )
    return points, outputs


def clusters(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which distinct point each column of `z` is at, and the first run at each."""
    tree = KDTree(z.T)
    label = connected_components(tree.sparse_distance_matrix(tree, SAME_POINT))[1]
    return label, np.unique(label, return_index=True)[1]


def merged(
    points: np.ndarray, z: np.ndarray, outputs: np.ndarray, rough: bool | str
) -> tuple[np.ndarray, np.ndarray]:
    """Average the runs at one point, unless the solver is `rough`. `z` are their coordinates."""
    label, first = clusters(z)
    if rough in (True,) or first.size == len(points):
        return points.copy(), outputs
    share = (label == np.arange(first.size)[:, None]) / np.bincount(label)[:, None]
    span, means = np.ptp(outputs, axis=0), share @ outputs
    conflict = ((np.abs(means[label] - outputs) > 1e-3 * span) & (span > 0)).any(axis=1)
    if conflict.any() and rough == "auto":
        return points.copy(), outputs
    if conflict.any():
        warnings.warn(
            f"Runs at the point {points[conflict][0]} have different outputs and were averaged; "
            "if the simulator is noisy, use Kriging(nugget=True).",
            stacklevel=4,
        )
    return points[first] + share @ (points - points[first][label]), means
