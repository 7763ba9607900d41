"""Can the data tell unknown noise from the inputs' spread?"""

import numpy as np

from ...trace.draws import draws_of, own_parameters
from ..fit import Finding, Fit
from ..residuals.split import Split

# An output's noise hardly matters if the other outputs leave less than this of its spread open.
MOST_SEEN_ALONE = 0.25


def check(fit: Fit) -> list[Finding]:
    idata, problem = fit.main_mode.idata, fit.problem
    if problem.noise_prior is None or not problem.varying.size or own_parameters(idata):
        return []
    log_noise = np.log(draws_of(idata, problem, "noise_sd"))
    log_sd = np.log(draws_of(idata, problem, "sd"))
    p = log_noise.shape[1]
    trade_off = np.corrcoef(log_noise.T, log_sd.T)[:p, p:].min(axis=1) < -0.4
    unlearned = log_noise.std(axis=0) > 0.7 * problem.noise_prior.log_sd
    if problem.noise_law is not None and problem.noise_law.relative.any():
        unlearned[:] = False  # it may simply be too small to matter
    for j in np.flatnonzero(unlearned).tolist():
        unlearned[j] = _seen_alone(fit, j) > MOST_SEEN_ALONE
    names = np.array(problem.output_names)[trade_off | unlearned].tolist()
    if not names:
        return []
    repeated = len(problem.case_labels) < len(problem.observed)
    more = (
        "Measure each case more often" if repeated else "Repeat measurements on each case (groups=)"
    )
    text = (
        f"The data cannot tell the noise of {names} apart from the inputs' spread C, so the priors "
        f"decide the split. {more}, or state noise_sd."
    )
    return [Finding(False, text)]


def _seen_alone(fit: Fit, j: int) -> float:
    """The share of the variance that the inputs give output j, which the others do not reveal."""
    try:
        whole = fit.residuals.split
    except (ArithmeticError, ValueError):
        return 1.0
    tangents, is_own = whole.tangents, np.arange(whole.used.shape[1]) == j
    revealed = Split(tangents.without(is_own), whole.parameters).information[tangents.cases.index]
    loading = tangents.slope[:, j] @ whole.parameters.root
    known = np.einsum("nk,nkh,nh->", loading, revealed, loading)
    return float(1 - known / max((loading**2).sum(), 1e-300))
