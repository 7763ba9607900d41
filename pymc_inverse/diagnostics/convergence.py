"""Whether chains have converged: by R-hat and ESS, and by the paper's rule."""

import numpy as np

from .._checks import count, positive_number
from .._compat import Trace, groups_of
from ..sampling.stopping import MONITORED, Convergence, convergence_of, stacked
from ..trace.draws import own_draws, own_parameters, posterior_of


def check_convergence(idata: Trace) -> Convergence:
    """Judge any trace by the standard that `sample` and `calibrate` hold themselves to."""
    stats = groups_of(idata).get("sample_stats")
    if stats is None or "mode" not in stats:
        return convergence_of(_monitored(idata))
    return convergence_of(_monitored(idata), stats["mode"].transpose("chain", "draw").to_numpy())


def brooks_gelman(
    idata: Trace, *, threshold: float = 1.05, every: int = 50, hold: int = 3000
) -> int | None:
    """The paper's rule: the draw from which the Brooks-Gelman statistic stays below `threshold`.

    The statistic is the width of the pooled 95% interval over the chains' mean width, at its worst
    over m and sd, on the second half of the draws so far. It is checked every `every` draws and
    must hold for `hold` more. Returns None if that never happens.
    """
    threshold, every = positive_number(threshold, "threshold"), count(every, "every", 4)
    hold, draws = count(hold, "hold", 0), stacked(_monitored(idata))
    if len(draws) < 2:
        raise ValueError("idata has 1 chain; the Brooks-Gelman statistic needs at least 2.")
    since = None
    for end in range(every, draws.shape[1] + 1, every):
        recent = draws[:, end // 2 : end]
        pooled = np.ptp(np.quantile(recent, [0.025, 0.975], axis=(0, 1)), axis=0)
        within = np.ptp(np.quantile(recent, [0.025, 0.975], axis=1), axis=0).mean(axis=0)
        since = (since or end) if (pooled < threshold * within).all() else None
        if since is not None and end - since >= hold:
            return since
    return None


def _monitored(idata: Trace) -> dict[str, np.ndarray]:
    if own_parameters(idata):
        return own_draws(idata)
    posterior = posterior_of(idata)
    arrays = {
        name: posterior[name].transpose("chain", "draw", ...).to_numpy()
        for name in MONITORED
        if name in posterior
    }
    if "sd" not in arrays and "C" in posterior:
        arrays["sd"] = np.sqrt(np.einsum("...kk->...k", posterior["C"].to_numpy()))
    if not {"m", "sd"} <= set(arrays) and "shared" not in arrays:
        raise ValueError(f"idata has the variables {list(posterior)}; keep m, and sd or C.")
    return arrays
