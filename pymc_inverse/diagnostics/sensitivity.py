"""How much each parameter owes to the prior, by power scaling (Kallioinen et al., 2024).

Write the prior as p₀ exp(α s), where p₀ holds no opinion and α = 1 is what was stated. For any f,

    d E[f] / dα = Cov(f, s),

so the posterior's own draws say how it would begin to change if the opinion s were withdrawn.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from ..problem.prior import NIWPrior
from ..problem.unknowns import KINDS
from ..trace.draws import Draws
from ..trace.log_prior import Covariances, log_prior, weak_log_density
from ..trace.scalars import scalars_of

# The weak prior of a box this many times as wide has no opinion on the size of an sd.
FAR_WIDER = 1000
# Beyond this share, the data say too little for a first-order figure to be extrapolated.
MOST_SHARE = 0.9
INTERVAL_END = special.ndtri(0.95)
COLUMNS = ["shift", "share", "swing", "swing_error"]


def prior_sensitivity(draws: Draws, ess: float) -> pd.DataFrame:
    """With z a parameter's normal scores, `shift` is Cov(z, s) and `share` is -Cov(z², s)."""
    scalars, opinion = scalars_of(draws), _opinion(draws)
    # Draws that the problem's prior rules out came from a hand-written model with another.
    if not scalars or not np.isfinite(opinion).all():
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    ranks = stats.rankdata([scalar.values for scalar in scalars], axis=1).T
    scores = special.ndtri((ranks - 0.5) / len(ranks))
    opinion = opinion - opinion.mean()
    # The linear part of s only shifts the posterior, and would add noise to the shares.
    curved = opinion - scores @ np.linalg.lstsq(scores, opinion)[0]
    terms = np.array([scores * opinion[:, None], (1 - scores**2) * curved[:, None]])
    shift, share = terms.mean(axis=1)
    shift_error, share_error = terms.std(axis=1) / np.sqrt(np.fmin(ess, len(ranks)))

    swing = _swing(shift, share)
    # Taken towards zero, where the extrapolation is tame.
    lower = _swing((np.abs(shift) - shift_error).clip(0), share - share_error)
    figures = np.column_stack([shift, share, swing, swing - lower])
    return pd.DataFrame(figures, [scalar.name for scalar in scalars], COLUMNS)


def _swing(shift: np.ndarray, share: np.ndarray) -> np.ndarray:
    """How far an end of the 90% interval moves at α = 0, if prior and likelihood are normal.

    The precision falls to 1 - share, and the mean moves by shift / (1 - share).
    """
    left = 1 - share.clip(0, MOST_SHARE)
    return np.abs(shift) / left + INTERVAL_END * (left**-0.5 - 1)


def _opinion(draws: Draws) -> np.ndarray:
    """s at each draw. An expert is set against the weak prior, and any other prior against flat.

    A discrepancy is left out: it is part of the model, and has its own check.
    """
    problem, terms = draws.problem, log_prior(draws.idata, draws.problem)
    stated = [term for name, term in terms.items() if name not in KINDS or KINDS[name].reported]
    opinion = np.sum(stated, axis=0)
    if not (problem.varying.size and isinstance(problem.prior, NIWPrior)):
        return opinion
    widths = FAR_WIDER * np.ptp(problem.input_box, axis=0)
    return opinion - weak_log_density(Covariances.of(draws.C), widths, correlated=True)
