"""Whether the prior suits the inputs and their bounds."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .prior import NIWPrior, restricted
from .scales import Scale
from .weak_prior import WeakPrior


def read_prior(prior: Any, inputs: Sequence[str], varying: Sequence[str]) -> NIWPrior | WeakPrior:
    """The prior of the `varying` inputs, in their order, from one of those or of all `inputs`."""
    if prior is None or isinstance(prior, WeakPrior):
        return prior or WeakPrior()
    if not varying:
        raise ValueError(
            "prior describes a population, but every input is shared or fixed; drop it, and state "
            "priors as shared={name: (mean, sd)}."
        )
    if not isinstance(prior, NIWPrior):
        raise TypeError(
            f"prior={prior!r} is not an NIWPrior; see NIWPrior.from_expert, or pass None."
        )
    if prior.mu.size not in (len(inputs), len(varying)):
        raise ValueError(
            f"prior describes {prior.mu.size} inputs and bounds has {len(inputs)}; describe those "
            f"that vary between cases, {list(varying)}."
        )
    return restricted(prior, inputs if prior.mu.size == len(inputs) else varying, varying)


def check_within(
    prior: NIWPrior,
    names: Sequence[str],
    scales: Sequence[Scale],
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Object to a prior outside the working box, as one in the wrong units or order is."""
    law = prior.marginal("X")
    inside = law.cdf(high) - law.cdf(low)
    for k, (name, scale) in enumerate(zip(names, scales, strict=True)):
        where = f"mean {prior.mu[k]:.4g} for {name!r}, whose bounds are"
        box = f"({low[k]:.4g}, {high[k]:.4g})"
        if scale != "linear" and not low[k] <= prior.mu[k] <= high[k]:
            raise ValueError(
                f"prior has the {where} {box} on its {scale!r} scale; state the prior "
                "on that scale (see pmi.delta_method), and the bounds in natural units."
            )
        if scale != "linear" and inside[k] < 0.5:
            warnings.warn(
                f"prior has only {inside[k]:.0%} of its mass for {name!r} inside the bounds; "
                f"its sd belongs on the {scale!r} scale too (see pmi.delta_method).",
                stacklevel=3,
            )
        elif inside[k] < 0.05:
            warnings.warn(
                f"prior has the {where} {box}, and only {inside[k]:.1%} of its mass inside "
                "them; check the units and the order of the inputs.",
                stacklevel=3,
            )
