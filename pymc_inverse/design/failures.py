"""Where the simulator is likely to fail, judged from the runs so far."""

import numpy as np
from scipy.spatial import KDTree


def success_chance(points: np.ndarray, good: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """From 0 at a failed run to 1 at a good one, by the nearest of each; all in the unit cube."""
    if not len(failed):
        return np.ones(len(points))
    to_failed = KDTree(failed).query(points)[0]
    to_good = KDTree(good).query(points)[0] if len(good) else np.sqrt(points.shape[1])
    return to_failed**4 / (to_failed**4 + to_good**4 + 1e-300)
