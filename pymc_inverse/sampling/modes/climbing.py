"""From any start to a peak of the posterior, with the inputs integrated out by Laplace's method.

A round is one of expectation-maximisation, as for nonlinear mixed effects (Lindstrom and Bates,
1990): a Gauss-Newton step in the inputs and in the globals that move the mean, then C and the noise
given each case's approximate posterior.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ...likelihood.noise import Slopes
from ..proposals.level_sets import INSIDE, case_modes
from ..proposals.mass import Curvature, Mass
from ..start import WIDEST, with_inputs
from ..target import Part, State, Target
from ..target.candidates import as_candidates, take
from ..target.conjugate import Collapsed

MOST_ROUNDS = 40
# In the first rounds the cases are still on their way, so their misfit says nothing of the noise.
APPROACH = 3
# A case has strayed if its squared gaps are this many variances. It gets so many new starts.
STRAY, PLACINGS = 16.0, 3
# A climb ends when two rounds together gain less than this in the log-density.
SMALL_GAIN = 0.2
# Peaks whose locations are within this many sds are one.
SAME = 3.0
# On a ridge: the dip of the score that chains cross with ease, and how far from half-way a climb
# may end, as a share of the whole way.
SHALLOW, MIDDLE = 1.0, 0.25
JOINT_LENGTHS = 0.3 ** np.arange(4)
CASE_SHARES = (0.0, 0.1, 0.3, 1.0)
# Chains start this many times as widely as the peak's posterior, and as its population.
DISPERSION = 1.5


def location(target: Target, state: State) -> np.ndarray:
    """What tells modes apart: m, and the globals such as shared inputs."""
    return np.append(state.m, state.values[target.unknowns.positions(Part.OTHER)])


@dataclass(eq=False)
class Peak:
    """A state whose inputs are at their mode, and the normal approximation around it."""

    target: Target
    state: State

    def __post_init__(self) -> None:
        self.local = self.target.linearise(self.state)
        self.curvature = Curvature(self.target, [])
        self.curvature.add(self.local, 1.0)
        self.precision = np.linalg.inv(self.state.C)
        self.mass = self.curvature.mass(self.precision)
        self.location = location(self.target, self.state)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the `location`."""
        q = self.target.q
        own = np.append(np.arange(q), q + self.target.unknowns.positions(Part.OTHER))
        return self.mass.inverse.corner[own[:, None], own]

    @cached_property
    def score(self) -> float:
        """The logarithm of the mode's mass, roughly and up to a constant."""
        state, given = self.state, self.local.given
        value = given.log_likelihood(state.x) - state.values @ state.values / 2
        value += given.population.log_density(as_candidates(state.x), state.m, state.C).sum()
        value += given.population.log_factors(state.m, state.C)
        value -= np.linalg.slogdet(self.mass.blocks)[1].sum() / 2
        value += np.linalg.slogdet(self.mass.inverse.corner)[1] / 2
        # Only what lies within the box counts.
        sd = np.sqrt(np.einsum("gkk->gk", self.mass.inverse.blocks))
        value += np.log(ndtr((1 - state.x) / sd) - ndtr(-state.x / sd)).sum()
        # The prior's density is wanted in the logarithms of the variances.
        value += np.log(state.C.diagonal()).sum()
        return float(value) if np.isfinite(value) else -np.inf

    @cached_property
    def doubt(self) -> float:
        """What `score` would gain if the emulator's error went, and left the fit as good.

        That is Σ log(|S + E| / |S|) / 2, for a case's covariance S and the error's E.
        """
        local, data = self.local, self.target.data
        with_error = local.given.noise.squared_scale(local.at.moments)
        without = local.given.noise.squared_scale(local.at.moments._replace(variance=np.zeros(1)))
        ratio = np.where(local.precision > 0, with_error / without, 1.0)

        def log_det(precision: np.ndarray) -> float:
            information = data.by_case((precision[..., None] * local.slope).mT @ local.slope)
            return np.linalg.slogdet(information + self.precision)[1].sum()

        narrowing = log_det(ratio * local.precision) - log_det(local.precision)
        return float(np.log(ratio).sum() - narrowing) / 2

    def reaches(
        self, locations: np.ndarray, C: np.ndarray | None = None, spread: np.ndarray | None = None
    ) -> np.ndarray:
        """Whether each is within `SAME` sds: of `spread` or its own, and of any population's C."""
        gaps, q = locations - self.location, self.target.q
        covariance = np.tile(
            self.covariance if spread is None else spread, (*gaps.shape[:-1], 1, 1)
        )
        covariance[..., :q, :q] += 0 if C is None else C
        return np.vecdot(gaps, np.linalg.solve(covariance, gaps[..., None])[..., 0]) < SAME**2

    def start(self, rng: np.random.Generator) -> State:
        """For a chain: a wider population, which is shifted by about its own sd.

        Cases may have branches that the climb never saw. Proposals learn of them only from chains
        that come to the posterior from all sides.
        """
        state = self.scattered(rng)
        sd = np.sqrt(state.C.diagonal())
        m = state.m + np.linalg.cholesky(state.C) @ rng.standard_normal(sd.size)
        growth = np.minimum(DISPERSION, np.maximum(WIDEST / sd, 1))
        wider = replace(state, m=_folded(m), C=state.C * np.outer(growth, growth))
        return with_inputs(self.target, wider, rng, widening=0)

    def scattered(self, rng: np.random.Generator) -> State:
        """A dispersed draw of the normal approximation, drawn in until it fits the data."""
        target, state, momenta = self.target, self.state, self.mass.draw(rng)
        step, shift = self.mass.solve(momenta.inputs, momenta.globals[target.q :])
        allowed = 2 * DISPERSION**2 * (state.x.size + state.values.size)
        least = self.local.given.log_likelihood(state.x) - allowed
        for length in DISPERSION * JOINT_LENGTHS:
            x = _folded(state.x + length * step)
            values = state.values + length * shift
            if target.given(values).log_likelihood(x) > least:
                m = state.m + (x - state.x).mean(axis=0)
                return State(x, _allowed(target, m), state.C, values)
        return state


def on_one_ridge(first: Peak, second: Peak) -> bool:
    """Whether a short climb from half-way between them stays there, and is as high as they."""
    pairs = zip(astuple(first.state), astuple(second.state), strict=True)
    peak = Peak(first.target, State(*(np.mean(pair, axis=0) for pair in pairs)))
    for _ in range(APPROACH):
        peak = Peak(peak.target, _with_population(peak, _stepped(peak, _damped(peak))))
    span = second.location - first.location
    across = np.linalg.solve(first.covariance + second.covariance, span)
    share = (peak.location - first.location) @ across / (span @ across)
    return abs(share - 0.5) < MIDDLE and peak.score > min(first.score, second.score) - SHALLOW


def climb(
    target: Target, state: State, known: Sequence[Peak], rng: np.random.Generator
) -> Peak | None:
    """None if the climb comes to one of the `known` peaks, and is no higher."""
    best = peak = Peak(target, state)
    scores = []
    for done in range(MOST_ROUNDS):
        state = _stepped(peak, _damped(peak) if done < APPROACH else peak.mass)
        if APPROACH <= done < APPROACH + PLACINGS:
            state = _gathered(target, _with_strays_placed(peak, state, rng))
        if done > APPROACH:
            state = replace(state, values=state.values + _noise_step(peak))
        peak = Peak(target, _with_population(peak, state))
        scores.append(peak.score)
        if done < APPROACH or peak.score > best.score:
            best = peak
        if any(other.reaches(peak.location) and peak.score <= other.score for other in known):
            return None
        if done >= APPROACH + PLACINGS and not scores[-1] - scores[-3] > SMALL_GAIN:
            break
    return best


def _damped(peak: Peak) -> Mass:
    """A mass under which the cases move at least as far as m does.

    Otherwise the first steps slide m along any ridge to where H is steepest, since the least
    scatter of the inputs explains the data there.
    """
    return peak.curvature.mass(peak.precision, held_by=peak.target.n_cases)


def _stepped(peak: Peak, mass: Mass) -> State:
    """A step of everything together, shortened until it gains."""
    target, state = peak.target, peak.state
    law = Collapsed.given(target.population.prior.niw, state.C)
    moving = np.ones(state.values.size)
    moving[target.unknowns.positions(Part.NOISE)] = 0
    now = target.gradient(state.x, state.values, law)
    step, shift = mass.solve(now.inputs, moving * now.values)
    for length in JOINT_LENGTHS / np.abs(shift).max(initial=1):
        x = np.clip(state.x + length * step, INSIDE, 1 - INSIDE)
        trial = replace(state, x=x, values=state.values + length * moving * shift)
        if target.gradient(trial.x, trial.values, law).value > now.value:
            return trial
        trial = _case_by_case(target, trial, state.x)
        if target.gradient(trial.x, trial.values, law).value > now.value:
            return trial
    return state


def _case_by_case(target: Target, trial: State, before: np.ndarray) -> State:
    """Each case takes the best of its trial, that trial brought back to its curved level set, where
    it was, and short steps from there. So no one case blocks the rest."""
    given = target.given(trial.values)
    m = _allowed(target, target.population.prior.niw.given(trial.x - given.population.shift).mu)
    between = [before + share * (trial.x - before) for share in CASE_SHARES]
    on_level_set = case_modes(given, m, trial.C, trial.x)[0]
    return replace(trial, x=_best_of([*between, on_level_set], given, m, trial.C))


def _gathered(target: Target, state: State) -> State:
    """Cases on another branch join the majority, if that explains them as well.

    A few left behind would make a low peak of their own, and hide the real one.
    """
    given = target.given(state.values)
    middle = np.median(state.x - given.population.shift, axis=0)
    start = np.clip(middle + given.population.shift, INSIDE, 1 - INSIDE)
    nearest = case_modes(given, middle, state.C, start)[0]
    return replace(state, x=_best_of([state.x, nearest], given, middle, state.C))


def _best_of(inputs: list[np.ndarray], given: Target, m: np.ndarray, C: np.ndarray) -> np.ndarray:
    """For each case, the one that has the highest density."""
    candidates = np.stack(inputs).T.copy()
    fit = given.case_log_likelihood(candidates) + given.population.log_density(candidates, m, C)
    return take(candidates, np.nan_to_num(fit, nan=-np.inf).argmax(axis=1))


def _with_strays_placed(peak: Peak, state: State, rng: np.random.Generator) -> State:
    """Cases that are stuck far from their data, where H turns back, look for another branch."""
    target, local = peak.target, peak.local
    misfit = target.data.by_case((local.precision * local.gap**2).mean(axis=1))
    if not target.q or misfit.max() < STRAY * target.data.n_sites / target.n_cases:
        return state
    anywhere = with_inputs(target, replace(state, C=WIDEST**2 * np.eye(target.q) / 4), rng)
    candidates = np.stack([state.x, anywhere.x]).T.copy()
    fit = target.given(state.values).case_log_likelihood(candidates)
    return replace(state, x=take(candidates, 1 * (fit[:, 1] > fit[:, 0] + STRAY)))


def _with_population(peak: Peak, state: State) -> State:
    """m and C, given the inputs and the doubt that is left about each case's."""
    target = peak.target
    law = target.population.prior.niw.given(state.x - target.given(state.values).population.shift)
    C = (law.scale + peak.mass.inverse.blocks.sum(axis=0)) / law.nu
    C = np.diag(C.diagonal()) if law.diagonal else C
    return replace(state, m=_allowed(target, law.mu), C=C)


def _noise_step(peak: Peak) -> np.ndarray:
    """Fisher's scoring of the noise, with each squared gap averaged over its case's inputs."""
    target, state, local = peak.target, peak.state, peak.local
    step, positions = np.zeros(state.values.size), target.unknowns.positions(Part.NOISE)
    if not positions.size:
        return step
    covariance = peak.mass.inverse.blocks[target.data.case]
    spread = np.vecdot(local.slope @ covariance, local.slope)
    expected_gap = np.copysign(np.sqrt(local.gap**2 + spread), local.gap)
    expected = local.at._replace(mean=local.at.mean + local.gap - expected_gap)

    def likelihood(given: Target, points: np.ndarray) -> Slopes:
        return given.noise.slopes(given.data.observed, expected)

    law = Collapsed.given(target.population.prior.niw, state.C)
    pull = target.gradient(state.x, state.values, law, likelihood).values
    step[positions] = np.clip(pull / (1 + peak.curvature.own), -1, 1)[positions]
    return step


def _folded(x: np.ndarray) -> np.ndarray:
    """Into the unit cube. Unlike clipping, this leaves no two cases on one face."""
    return np.abs((x + 1) % 2 - 1)


def _allowed(target: Target, m: np.ndarray) -> np.ndarray:
    return m if target.population.prior.allows(m) else m.clip(INSIDE, 1 - INSIDE)
