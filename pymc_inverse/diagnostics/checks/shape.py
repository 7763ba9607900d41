"""Is the population normal, or skewed, heavy-tailed or in clusters?

The cases' estimated inputs are projected on a few directions. Their L-skewness and L-kurtosis are
compared with those of simulated cases, which the bounds and H's curvature distort alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..residuals import Residuals, Verdict
from ..residuals.wording import chance, emulator_caveat, listed

LEVEL = 0.025
MIN_CASES = 12
# Smaller differences in L-skewness and L-kurtosis pass however many cases there are.
TOLERATED = np.array([0.05, 0.035])
# The share of a direction's variance that the data must reveal, on average over the cases.
MIN_REVEALED = 0.15
# Directions whose estimates correlate beyond this are tested as one.
SAME = 0.95
N_SAMPLES, MAX_SAMPLE = 300, 100


class Direction(NamedTuple):
    names: list[str]  # the inputs that it stands for
    observed: np.ndarray  # (cases,), standardised
    simulated: np.ndarray  # (copies × cases,)


def judge(residuals: Residuals) -> Verdict | None:
    cases = np.flatnonzero(residuals.split.seen.any(axis=1))
    if (
        not residuals.normal_population
        or cases.size < MIN_CASES
        or not (directions := _directions(residuals, cases))
    ):
        return None
    rng = np.random.default_rng(0)
    gap, z = np.array([_compare(direction, rng) for direction in directions]).swapaxes(0, 1)
    z = np.where(np.abs(gap) > TOLERATED, z, 0)
    k = np.abs(z).max(axis=1).argmax()
    p_value = 2 * special.ndtr(-np.abs(z[k]).max()) * z.size
    if not p_value < LEVEL:
        return Verdict(1.0, True, "a population that looks normal")
    labels = residuals.problem.case_labels[cases]
    text = _text(directions[k], z[k, 0], z[k, 1], [str(label) for label in labels], p_value)
    text += emulator_caveat(residuals.emulator_share[residuals.split.used].mean(), 0.5)
    return Verdict(p_value, False, text)


def _directions(residuals: Residuals, cases: np.ndarray) -> list[Direction]:
    """Each input; each given the others; and the main axis, on which clusters tend to lie."""
    split, copies, names = residuals.split, residuals.replicates, residuals.problem.varying_names
    root = split.parameters.root
    scaled = root / np.linalg.norm(root, axis=1, keepdims=True)
    left, _, right = np.linalg.svd(scaled)
    main = [names[k] for k in np.flatnonzero(np.abs(left[:, 0]) > 0.5 * np.abs(left[:, 0]).max())]
    vectors = np.vstack([scaled, np.linalg.inv(scaled).T, right[:1]])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    score = np.concatenate([split.score[None], copies.score])[:, cases]
    information = np.concatenate([split.information[None], copies.information])[:, cases]

    found: list[Direction] = []
    for vector, own in zip(vectors, [*([name] for name in names * 2), main], strict=True):
        revealed = information.reshape(*score.shape[:2], -1) @ np.outer(vector, vector).ravel()
        if revealed.mean() < MIN_REVEALED:
            continue
        values = score @ vector / np.sqrt(revealed.clip(1e-12))
        simulated = values[1:].ravel()
        for other in found:
            if abs(np.corrcoef(simulated, other.simulated)[0, 1]) > SAME:
                if len(own) == 1 and own[0] not in other.names:
                    other.names.extend(own)
                break
        else:
            found.append(Direction(list(own), values[0], simulated))
    return found


def _compare(direction: Direction, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The excess of L-skewness and L-kurtosis, as it is and in standard errors."""
    n, pool = direction.observed.size, direction.simulated
    size = min(n, MAX_SAMPLE)
    error = l_ratios(rng.choice(pool, (N_SAMPLES, size))).std(axis=0)
    gap = l_ratios(direction.observed) - l_ratios(pool)
    return gap, gap / (error * np.sqrt(size / n + 2 * size / pool.size))


def l_ratios(samples: np.ndarray) -> np.ndarray:
    """L-skewness and L-kurtosis along the last axis; `scipy.stats.lmoment` is slow on stacks."""
    n = samples.shape[-1]
    b1, b2, b3 = np.cumprod([(np.arange(n) - k) / (n - 1 - k) for k in range(3)], axis=0)
    weights = np.array([2 * b1 - 1, 6 * b2 - 6 * b1 + 1, 20 * b3 - 30 * b2 + 12 * b1 - 1])
    moments = np.sort(samples, axis=-1) @ weights.T
    return moments[..., 1:] / moments[..., :1].clip(1e-300)


def _text(direction: Direction, skew: float, tails: float, labels: list[str], p: float) -> str:
    order = np.argsort(direction.observed)
    values, n = direction.observed[order] - direction.observed.mean(), order.size
    # The cut that leaves the least variance on its two sides.
    below = np.arange(1, n)
    separated = values.cumsum()[:-1] ** 2 * n / (below * (n - below)) / (values @ values)
    cut = separated.argmax() + 1
    if -tails > abs(skew) or separated.max() > 0.8:
        fewer = order[:cut] if cut < n / 2 else order[cut:][::-1]
        members = listed([labels[g] for g in fewer])
        form = f"it is flat or has two clusters, one with the cases {members}"
        cure = "Pass what sets these cases apart in covariates=, or write a mixture for model=."
    elif abs(skew) > tails:
        far = (order[::-1] if skew > 0 else order)[:3]
        side = "high" if skew > 0 else "low"
        form = f"it is skewed to {side} values, as in the cases {listed([labels[g] for g in far])}"
        cure = "Try another scale for it (scales=), or write a skewed population for model=."
    else:
        far = order[np.argsort(-np.abs(values))[:3]]
        form = f"it has heavy tails, as in the cases {listed([labels[g] for g in far])}"
        cure = "Check those cases, or write a heavy-tailed population for model=."
    return (
        f"The population of {' or '.join(map(repr, direction.names))} is not normal: {form} "
        f"({chance(p)}). So m and sd describe it poorly, and predictions will mislead. {cure}"
    )
