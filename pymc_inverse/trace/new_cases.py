"""New cases from the fitted population."""

import warnings

import numpy as np
from scipy.special import ndtr

from .._compat import groups_of
from ..problem.box import draw_within
from .draws import Draws, draws_of, evenly, has_population, with_shared

# Covariates are warned of if the bounds cut off this share of an input, as the summary does for
# the population, and this much more than for the observed cases.
MAX_OUTSIDE, MAX_FURTHER = 0.1, 0.05
N_DRAWS = 64
# The group of a trace that holds new cases from the user's own model, if that is not N(m, C).
NEW_CASES = "new_cases"


def new_cases(
    draws: Draws,
    which: np.ndarray,
    size: int,
    rng: np.random.Generator,
    design: np.ndarray | None = None,
) -> np.ndarray:
    """The free inputs of `size` cases from each of the draws `which`: (len(which), size, inputs).

    `design` holds rows of `Covariates.design` that broadcast to the cases. Where it is NaN, or not
    given, a case takes the covariates of an observed one at random. If the trace has neither a
    normal population nor `NEW_CASES`, so do its inputs. A caller that passes single rows, one after
    the other, should first call `warn_if_pushed_out` on them all.
    """
    problem, shape = draws.problem, (which.size, size)
    observed = rng.integers(len(problem.case_labels), size=shape)
    if NEW_CASES in groups_of(draws.idata):
        return _of_own_model(draws, which, size, rng)
    if not has_population(draws.idata, problem):
        return draws.inputs[which[:, None], observed]
    m, C = (values[which].repeat(size, axis=0) for values in (draws.m, draws.C))
    if (covariates := problem.covariates) is not None:
        if (
            design is not None
            and design.ndim == 2
            and not np.array_equal(design, covariates.design)
        ):
            warn_if_pushed_out(draws, design)
        own = covariates.design[observed]
        own = own if design is None else np.where(np.isnan(design), own, design)
        m += covariates.shift(draws.globals()["effect"][which], own).reshape(m.shape)
    x = draw_within(m, C, *problem.input_box, rng) if m.size else m
    shared = draws_of(draws.idata, problem, "shared")[which]
    return with_shared(x.reshape(*shape, m.shape[1]), shared)


def _of_own_model(
    draws: Draws, which: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """From the stored population nearest to each draw, within the bounds."""
    group, (low, high) = groups_of(draws.idata)[NEW_CASES], draws.problem.input_box
    positions, stored = group["position"].to_numpy(), group["X"].to_numpy()
    nearest = np.searchsorted(positions, which).clip(max=positions.size - 1)
    is_inside = ((stored >= low) & (stored <= high)).all(axis=-1)
    inside_first = np.argsort(~is_inside, axis=1, kind="stable")
    rank = rng.integers(is_inside.sum(axis=1).clip(1)[nearest, None], size=(which.size, size))
    x = stored[nearest[:, None], inside_first[nearest[:, None], rank]].clip(low, high)
    return with_shared(x, draws_of(draws.idata, draws.problem, "shared")[positions[nearest]])


def warn_if_pushed_out(draws: Draws, design: np.ndarray) -> None:
    """Of rows of `Covariates.design` that move an input past its bounds, where none is drawn."""
    problem, covariates = draws.problem, draws.problem.covariates
    if covariates is None or not has_population(draws.idata, problem) or np.isnan(design).all():
        return
    some = evenly(len(draws.m), N_DRAWS)
    effects, m = draws.globals()["effect"][some], draws.m[some, None]
    sd = np.sqrt(np.diagonal(draws.C[some], axis1=1, axis2=2))[:, None]
    low, high = problem.input_box

    def share_outside(rows: np.ndarray) -> np.ndarray:
        """(rows, inputs), with a covariate that is left open at its average."""
        mean = m + covariates.shift(effects, np.nan_to_num(rows))
        return (ndtr((low - mean) / sd) + ndtr((mean - high) / sd)).mean(axis=0)

    limit = np.maximum(MAX_OUTSIDE, share_outside(covariates.design).mean(axis=0) + MAX_FURTHER)
    # The inputs that a stated covariate moves.
    is_moved = ~np.isnan(design) @ covariates.selector > 0
    shares = share_outside(design) * is_moved
    if (shares <= limit).all():
        return
    row, k = np.unravel_index((shares - limit).argmax(), shares.shape)
    column = problem.varying[k]
    warnings.warn(
        f"With the covariates {covariates.decode(design[row])}, the fitted population puts "
        f"{shares[row, k]:.0%} of {problem.varying_names[k]!r} outside its bounds, "
        f"({problem.lower[column]:g}, {problem.upper[column]:g}). Nothing is known of the "
        "simulator there, and drawn inputs stay inside. Widen the bounds and calibrate again, or "
        "keep the covariates nearer the observed ones.",
        stacklevel=4,
    )
