"""Find outlying measurements and cases, each judged by a fit that leaves it out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...likelihood.study import Study
from .split import M_WEIGHT, NOISE_WEIGHT, SIZE_WEIGHT, Refit, Split
from .tangents import Given, Tangents

# The chance of naming anything in sound data.
LEVEL = 0.025
# More outliers than this share of the data are the population's shape, or the noise's size.
MAX_SHARE = 0.2
MIN_MEASUREMENTS, MAX_ROUNDS = 6, 12


class Outlier(NamedTuple):
    case: int
    entry: tuple[int, int] | None  # the row and output, unless the whole case is out
    sds: float
    p_value: float  # allowing for the number of measurements and cases
    emulator_share: float  # of the variance that `sds` refers to


@dataclass(frozen=True)
class Suspects:
    """Each case's worst: one of its measurements, or the case as a whole."""

    split: Split
    p_value: np.ndarray  # (cases,), allowing for the number of tests
    whole: np.ndarray  # (cases,)
    entry: np.ndarray  # (cases, 2)
    sds: np.ndarray  # (cases,)

    @classmethod
    def of(cls, tangents: Tangents, fitted: Split, prior_weight: float) -> "Suspects":
        """Judge `tangents` by the parameters of `fitted`, allowing for their uncertainty."""
        split = fitted if tangents is fitted.tangents else Split(tangents, fitted.parameters)
        cases, used, q = split.cases, split.used, fitted.score.shape[1]
        m_covariance = np.linalg.inv(fitted.information.sum(axis=0) + M_WEIGHT * np.eye(q))
        df = _population_df(split, fitted, prior_weight)

        precision = np.where(used, split.precision, 1)
        share = ((split.lever**2).sum(axis=-1) / precision).clip(0, 1)
        noise_df = fitted.precision.sum(axis=0) + NOISE_WEIGHT
        row_df = 1 / (share**2 / df[cases.index, None] + (1 - share) ** 2 / noise_df)
        variance = precision + ((split.lever @ m_covariance) * split.lever).sum(axis=-1)
        z = split.residual / np.sqrt(variance)
        order = np.lexsort((-np.abs(z).ravel(), cases.index.repeat(z.shape[1])))
        first = np.unique(cases.index[order // z.shape[1]], return_index=True)[1]
        worst = np.unravel_index(order[first], z.shape)

        root = split.seen * np.sqrt(split.strength * split.left)
        between = split.seen * split.pull * split.left / np.where(split.seen, root, 1)
        loading = split.U * root[:, None]
        covariance = np.eye(q) + loading.mT @ m_covariance @ loading
        squared = (between * np.linalg.solve(covariance, between[..., None])[..., 0]).sum(axis=1)
        rank = split.seen.sum(axis=1).clip(1)
        by_case = special.fdtrc(rank, df, squared / rank)

        counts = cases.sum(used.sum(axis=1))
        kinds = 1 + (counts > 1).any()
        by_entry = 2 * special.stdtr(row_df[worst], -np.abs(z[worst])) * used.sum() * kinds
        by_case = np.where(counts > 1, by_case * (counts > 1).sum() * kinds, np.inf)
        # One measurement is the simpler story, if it accounts for as much.
        whole = (counts > 1) & (squared > z[worst] ** 2 + rank - 0.5)
        sds = np.where(whole, np.sqrt(squared), z[worst])
        return cls(split, np.minimum(by_case, by_entry), whole, np.column_stack(worst), sds)

    def entries(self, chosen: np.ndarray) -> np.ndarray:
        """The measurements, (n, p), that the suspects of the `chosen` cases cover."""
        mask, whole = np.zeros_like(self.split.used), self.whole[chosen]
        mask[np.isin(self.split.cases.index, chosen[whole])] = True
        mask[tuple(self.entry[chosen[~whole]].T)] = True
        return mask & self.split.used

    def outliers(self, chosen: np.ndarray) -> list[Outlier]:
        share = emulator_share(self.split)
        return [
            Outlier(g, None if whole else (i, j), self.sds[g], self.p_value[g], share[i, j])
            for g, whole, (i, j) in zip(chosen, self.whole[chosen], self.entry[chosen], strict=True)
        ]


def emulator_share(split: Split) -> np.ndarray:
    """(n, p): the part of each `z`'s variance that is the emulator's error."""
    return split.tangents.error * split.weight**2 * split.precision


def screen(study: Study, fitted: Split, refit: Refit) -> tuple[list[Outlier] | None, Split]:
    """The outliers, or None if the data are too few to tell; and the fit without them."""
    total = fitted.used.sum()
    if total < MIN_MEASUREMENTS:
        return None, fitted
    found: list[Outlier] = []
    for _ in range(MAX_ROUNDS):
        room = MAX_SHARE * total - (total - fitted.used.sum())
        if room < 1 or (confirmed := _confirm(fitted, refit)) is None:
            break
        suspects, chosen = confirmed
        found += suspects.outliers(chosen)
        tangents = fitted.tangents.without(suspects.entries(chosen))
        fitted = refit(_settle(study, tangents, refit, chosen[~suspects.whole[chosen]]))
    whole = {outlier.case for outlier in found if outlier.entry is None}
    return [one for one in found if one.entry is None or one.case not in whole], fitted


def _confirm(fitted: Split, refit: Refit) -> tuple[Suspects, np.ndarray] | None:
    """Leave out the worst 1, 2, 4... together, since outliers hide each other by widening C."""
    tangents = fitted.tangents
    first = Suspects.of(tangents, fitted, refit.prior_weight)
    order = np.argsort(first.p_value, kind="stable")
    most = min(order.size, max(MAX_SHARE * fitted.used.sum(), 1))
    size = int(np.clip((first.p_value < LEVEL).sum(), 1, most))
    while size <= most:
        chosen, needed = order[:size], size // 2 + 1
        # Sound data have about `needed` values below `needed`, so most refits can be spared.
        if first.p_value[order[needed - 1]] < 0.5 * needed:
            rest = tangents.without(first.entries(chosen))
            if rest.used.sum() < tangents.used.sum() / 2:
                break
            second = Suspects.of(tangents, refit(rest), refit.prior_weight)
            chosen = chosen[second.p_value[chosen] < LEVEL]
            if chosen.size >= needed:
                return second, chosen
        size *= 2
    return None


def _population_df(split: Split, fitted: Split, prior_weight: float) -> np.ndarray:
    """The degrees of freedom with which `fitted` knows C along what each case of `split` sees."""
    q = split.score.shape[1]
    flat = fitted.information.reshape(-1, q * q)
    fisher = (flat.T @ flat).reshape(q, q, q, q).swapaxes(1, 2).reshape(q * q, q * q)
    own = split.information.reshape(-1, q * q)
    size = np.outer(np.eye(q), np.eye(q)) / q
    fisher += prior_weight * (np.eye(q * q) - size) + SIZE_WEIGHT / q * size
    doubt = ((own @ np.linalg.inv(fisher)) * own).sum(axis=1)
    largest = (split.strength * split.left)[:, -1]
    return (((own**2).sum(axis=1) + 1e-30) / (doubt * largest**2 + 1e-36) - 1).clip(1, 1e6)


def _settle(study: Study, tangents: Tangents, refit: Refit, cases: np.ndarray) -> Tangents:
    """Move these cases' inputs back from where a wrong measurement dragged them."""
    cases = cases[tangents.cases.sum(tangents.used.sum(axis=1))[cases] > 0]
    (low, high), shift = study.problem.input_box, np.broadcast_to(tangents.shift, tangents.x.shape)
    for _ in range(6 if cases.size else 0):
        split, x = Split(tangents, refit.start), tangents.x.copy()
        step = refit.start.m + shift[cases] + split.score[cases] @ refit.start.root.T - x[cases]
        longest = np.abs(step / (high - low)).max(axis=1, keepdims=True)
        x[cases] = np.clip(x[cases] + step / np.maximum(longest / 0.3, 1), low, high)
        tangents = Tangents.at(
            study, x, Given(tangents.noise, tangents.length, shift), tangents.used
        )
        if longest.max() < 1e-3:
            break
    return tangents
