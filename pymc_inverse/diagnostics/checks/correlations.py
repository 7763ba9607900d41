"""Strong correlations, which the table does not show. They are facts, and no objection."""

from itertools import combinations

import numpy as np

from ...trace.scalars import Scalar, scalars_of
from ..fit import Finding, Fit
from ..residuals.wording import listed

# Between inputs: the least size of the posterior median, and of the nearer end of its 90% interval.
STRONG, SURELY = 0.7, 0.4
# Between estimates: from here, knowing one would leave under half of the other's sd.
TRADE_OFF = 0.9
LOCATIONS = ("m", "shared", "effect")


def check(fit: Fit) -> list[Finding]:
    scalars = scalars_of(fit.main_mode)
    strong = [scalar for scalar in scalars if scalar.kind == "corr" and _is_strong(scalar.values)]
    strong.sort(key=lambda scalar: -abs(np.median(scalar.values)))
    where = " in the largest mode" if len(fit.modes) > 1 else ""

    findings = []
    if strong:
        text = (
            f"The inputs vary together{where}: {listed([_describe(pair) for pair in strong])}. "
            "So m and sd alone do not describe the population; take new cases from draw_inputs."
        )
        findings.append(Finding(True, text))
    if pairs := _trade_offs(scalars, explained={scalar.subject for scalar in strong}):
        text = (
            f"These estimates are strongly correlated{where}, so the data fix a combination far "
            f"better than either: {listed(pairs)}."
        )
        findings.append(Finding(True, text))
    return findings


def _is_strong(correlation: np.ndarray) -> bool:
    median = np.median(correlation)
    return bool(abs(median) > STRONG and np.quantile(np.sign(median) * correlation, 0.05) > SURELY)


def _describe(correlation: Scalar) -> str:
    low, median, high = map(_text, np.quantile(correlation.values, [0.05, 0.5, 0.95]))
    return f"{correlation.name} is {median} (90% from {low} to {high})"


def _text(correlation: float) -> str:
    return f"{correlation:.{2 if abs(correlation) < 0.99 else 3}f}"


def _trade_offs(scalars: list[Scalar], explained: set[str]) -> list[str]:
    """The means of inputs that vary together are correlated too, which is no news."""
    found = []
    for one, other in combinations([s for s in scalars if s.kind in LOCATIONS], 2):
        correlation = np.corrcoef(one.values, other.values)[0, 1]
        if abs(correlation) > TRADE_OFF and f"{one.subject}, {other.subject}" not in explained:
            found.append(
                (-abs(correlation), f"{one.name} with {other.name} ({_text(correlation)})")
            )
    return [text for _, text in sorted(found)]
