"""What the data did, and did not do, to the prior."""

import numpy as np
import pandas as pd

from ..._compat import Trace
from ...problem import InverseProblem
from ...problem.weak_prior import WeakPrior
from ...trace.draws import draws_of
from ...trace.scalars import scalars_of
from ..fit import Finding, Fit
from ..residuals.wording import listed

# A posterior this wide, as a share of the prior's interquartile range, was hardly informed.
UNINFORMED = 0.7
# The prior probability, in either tail, below which a posterior median conflicts with it.
CONFLICT = 0.01
# The swings, in posterior sds, from which the prior's part is mentioned, and objected to. With 30
# well-measured cases, a sound expert's is about 0.7: `python -m benchmarks.findings`.
NOTABLE, DECISIVE = 0.75, 1.4
# The parameters that are the answer. The noise has a check of its own.
ANSWERS = ("m[", "sd[", "shared[", "effect[")
# An sd whose 90% interval starts below this share of its end may be zero; half-normal gives 0.03.
NEAR_ZERO = 0.1


def check(fit: Fit) -> list[Finding]:
    if fit.prior_sensitivity is None:
        return []  # the priors of the user's own model need not be the problem's
    uninformed, conflicting = compare_with_prior(fit.main_mode.idata, fit.problem)
    notable = _notable(fit, without=uninformed + conflicting)

    findings = []
    if uninformed:
        text = f"The data hardly informed {', '.join(uninformed)}, which rest on the prior."
        findings.append(Finding(False, text))
    if (notable["swing"] > DECISIVE).any():
        findings.append(Finding(False, _decided_text(fit.problem, notable)))
    if not findings:
        findings.append(Finding(True, _informed_text(fit, notable)))
    if conflicting:
        text = f"The data conflict with the prior of {', '.join(conflicting)}; check both."
        return [*findings, Finding(False, text)]
    return [*findings, Finding(True, "The prior and the data agree.")]


def _notable(fit: Fit, without: list[str]) -> pd.DataFrame:
    """The answers whose swing is notable and beyond Monte Carlo error, the largest first."""
    table = fit.prior_sensitivity
    assert table is not None
    table = table.loc[[k for k in table.index if k.startswith(ANSWERS) and k not in without]]
    real = table["swing"] - 2 * table["swing_error"] > NOTABLE / 2
    return table[real & (table["swing"] > NOTABLE)].sort_values("swing", ascending=False)


def _debts(notable: pd.DataFrame) -> str:
    return listed(
        [
            f"{name} ({np.clip(share, 0, 1):.0%} of its precision, a shift of {shift:+.1f} sds)"
            for name, shift, share in notable[["shift", "share"]].itertuples()
        ]
    )


def _decided_text(problem: InverseProblem, notable: pd.DataFrame) -> str:
    if isinstance(problem.prior, WeakPrior):
        cure = "State what you know in prior=, or add cases or another kind of measurement."
    else:
        cure = "Compare with a fit without prior=, or add cases or another kind of measurement."
    return f"The prior decides much of {_debts(notable)}. {cure}"


def _informed_text(fit: Fit, notable: pd.DataFrame) -> str:
    text = f"The data informed {'every input' if fit.problem.shared_names else 'every m and sd'}."
    sds = [scalar for scalar in scalars_of(fit.main_mode) if scalar.kind == "sd"]
    if small := [sd.name for sd in sds if _may_be_zero(sd.values)]:
        text += f" They give only an upper limit for {listed(small)}, which may be near zero."
    if len(notable):
        text += f" The prior still counts for {_debts(notable)}."
    return text


def _may_be_zero(sd: np.ndarray) -> bool:
    low, high = np.quantile(sd, [0.05, 0.95])
    return bool(low < NEAR_ZERO * high)


def compare_with_prior(idata: Trace, problem: InverseProblem) -> tuple[list[str], list[str]]:
    """The parameters that the data hardly informed, and those in conflict with their prior."""
    variance = draws_of(idata, problem, "sd") ** 2
    quartiles = np.array([0.25, 0.75])
    uninformed, conflicting = [], []
    for kind, names, draws, prior, scale in (
        ("m", problem.varying_names, draws_of(idata, problem, "m"), "m", np.asarray),
        ("sd", problem.varying_names, variance, "variance", np.log),
        ("shared", problem.shared_names, draws_of(idata, problem, "shared"), "shared", np.asarray),
    ):
        if not names:
            continue
        law = problem.prior_of(prior)
        # A vague prior holds no opinion to conflict with.
        vague = problem.shared.uniform if kind == "shared" else isinstance(problem.prior, WeakPrior)
        after = np.ptp(scale(np.quantile(draws, quartiles, axis=0)), axis=0)
        before = np.ptp(scale(law.ppf(quartiles[:, None])), axis=0)
        level = law.cdf(np.median(draws, axis=0))
        conflict = (np.minimum(level, 1 - level) < CONFLICT) & np.logical_not(vague)
        for k, name in enumerate(names):
            if conflict[k]:
                conflicting.append(f"{kind}[{name}]")
            elif after[k] > UNINFORMED * before[k] and 0.15 < level[k] < 0.85:
                uninformed.append(f"{kind}[{name}]")
    return uninformed, conflicting
