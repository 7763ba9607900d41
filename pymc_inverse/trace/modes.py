"""Separate modes among a posterior's draws.

A connected posterior, however skewed, curved or heavy-tailed, leaves no nearly empty gap in any
projection. So the draws are projected on a few directions, cut at the deepest such gap, and each
side is examined again.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._compat import groups_of, make_trace
from .draws import Draws, posterior_of
from .layout import THINNED
from .scalars import scalars_of

# The parameters in which modes are sought.
KINDS = ("m", "sd", "corr", "shared")
# A gap is this many times less dense than the peaks beside it: two equal normals, 5 sds apart.
DEPTH = 12
# The share of the draws, and their least number, over which a density is measured.
GAP_SHARE, GAP_DRAWS = 0.005, 8
PEAK_SHARE, PEAK_DRAWS = 0.005, 20
# A peak must hold this share of its side: a thin, curved ridge makes narrow ones where it turns.
BODY_SHARE = 1 / 3
# A peak whose draws all lie within this share of one chain's length is one excursion into a tail.
EXCURSION = 0.25


class Gap(NamedTuple):
    depth: float
    below: np.ndarray  # whether each draw lies below it


class Mode(NamedTuple):
    members: np.ndarray  # (chains, draws): whether each belongs to it
    draws: Draws  # its own, as one chain

    @property
    def share(self) -> float:
        return float(self.members.mean())


def modes_of(draws: Draws) -> list[Mode]:
    """The largest first. Most posteriors have one, which holds `draws` itself."""
    sizes = posterior_of(draws.idata).sizes
    shape = sizes["chain"], sizes["draw"]
    columns = [scalar.unbounded for scalar in scalars_of(draws) if scalar.kind in KINDS]
    labels = label_modes(np.transpose(columns).reshape(*shape, len(columns)))
    if not labels.any():
        return [Mode(np.ones(shape, bool), draws)]
    members = [labels == k for k in range(labels.max() + 1)]
    return [Mode(own, _restricted(draws, own)) for own in members]


def label_modes(values: np.ndarray) -> np.ndarray:
    """The mode of each of (chains, draws, parameters), counted from 0 for the largest."""
    n_chains, length, width = values.shape
    flat = values.reshape(n_chains * length, width)
    if not width or not np.isfinite(flat).all():
        return np.zeros((n_chains, length), int)
    finder = _GapFinder(
        max(int(GAP_SHARE * len(flat)), GAP_DRAWS),
        max(int(PEAK_SHARE * len(flat)), PEAK_DRAWS),
        EXCURSION * length,
    )
    whole, pending = [], [np.arange(len(flat))]
    while pending:
        rows = pending.pop()
        if (gap := finder.deepest(flat[rows], rows)) is None:
            whole.append(rows)
        else:
            pending += [rows[gap.below], rows[~gap.below]]
    labels = np.empty(len(flat), int)
    for label, rows in enumerate(sorted(whole, key=len, reverse=True)):
        labels[rows] = label
    return labels.reshape(n_chains, length)


class _GapFinder(NamedTuple):
    """Densities are read from the width that so many neighbouring draws span."""

    gap_draws: int
    peak_draws: int
    excursion: float  # in draws

    def deepest(self, values: np.ndarray, times: np.ndarray) -> Gap | None:
        if len(values) <= 2 * self.peak_draws + self.gap_draws:
            return None
        gaps = [gap for line in _projections(values).T if (gap := self._along(line, times))]
        return max(gaps, key=lambda gap: gap.depth, default=None)

    def _along(self, line: np.ndarray, times: np.ndarray) -> Gap | None:
        order = np.argsort(line)
        ranked, few, many = line[order], self.gap_draws, self.peak_draws
        sparseness = (ranked[few:] - ranked[:-few]) / few
        peaks = (ranked[many:] - ranked[:-many]) / many
        # For each start of a gap, the densest stretch wholly below it and wholly above it.
        starts = np.arange(many, len(ranked) - many - few)
        lower = np.minimum.accumulate(peaks)[starts - many]
        upper = np.minimum.accumulate(peaks[::-1])[::-1][starts + few]
        depths = sparseness[starts] / np.maximum(lower, upper).clip(1e-100)
        if not depths.max() > DEPTH:
            return None
        start = starts[depths.argmax()]
        cut = start + 1 + np.diff(ranked[start : start + few + 1]).argmax()
        sides = [self._body(line[side], times[side]) for side in (order[:cut], order[cut:])]
        depth = sparseness[start] / max(*sides, 1e-100)
        return Gap(depth, line < ranked[cut]) if depth > DEPTH else None

    def _body(self, ranked: np.ndarray, times: np.ndarray) -> float:
        """The width per draw of one side's densest part; infinite if that is no mode.

        It is none if it is one excursion, or a single value at which a chain stood still.
        """
        size = max(self.peak_draws, int(BODY_SHARE * len(ranked)))
        widths = ranked[size:] - ranked[:-size]
        first = widths.argmin()
        early, late = np.quantile(times[first : first + size], [0.1, 0.9])
        is_mode = late - early > self.excursion and widths[first] > 0
        return widths[first] / size if is_mode else np.inf


def _projections(values: np.ndarray) -> np.ndarray:
    """Each parameter, and the directions in which two clusters that overlap in all of them part.

    For whitened draws z, those are E[|z|² z] if the clusters differ in size, and otherwise an
    eigenvector of E[|z|² z z'] (Peña, Prieto and Viladomat, 2010).
    """
    centred = values - values.mean(axis=0)
    scaled = centred / centred.std(axis=0).clip(1e-300)
    left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
    white = left[:, singular > 1e-10 * singular[0]]
    weighted = white.T * (white**2).sum(axis=1)
    directions = np.column_stack([weighted.sum(axis=1), np.linalg.eigh(weighted @ white)[1]])
    return np.hstack([scaled, white @ directions])


def _restricted(draws: Draws, members: np.ndarray) -> Draws:
    groups, posterior = groups_of(draws.idata), posterior_of(draws.idata)
    kept = {name: group for name, group in groups.items() if "draw" not in group.dims}
    chosen = {"posterior": members, "sample_stats": members}
    if THINNED in groups:  # it repeats the parameters of the draws that it holds
        name = "m" if "m" in posterior else "shared"
        thinned, own = groups[THINNED][name].to_numpy(), posterior[name].to_numpy()[members]
        chosen[THINNED] = np.isin(thinned[..., 0], own[..., 0])
    for name, mask in chosen.items():
        group = groups.get(name)
        if group is not None and mask.shape == (group.sizes["chain"], group.sizes["draw"]):
            chain, draw = np.nonzero(mask)
            bare = group.drop_vars(["chain", "draw"], errors="ignore")
            picked = bare.isel(chain=xr.Variable("draw", chain), draw=xr.Variable("draw", draw))
            if chain.size:
                kept[name] = picked.expand_dims("chain")
    return Draws(draws.study, make_trace(kept))
