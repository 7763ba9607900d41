"""Find the runs that returned a failure code, by how far they stand from the other runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...problem import InverseProblem
from ...problem.runs import label_of
from ..kriging import Kriging
from .codes import (
    FAR,
    SMALL_CODES,
    evident_codes,
    is_among,
    is_round,
    is_telltale,
    peaks,
    stated_codes,
)

# How the message of a run that was set aside begins.
SET_ASIDE = "Set aside"
STATED = f"{SET_ASIDE} for a stated failure code"
FOUND = f"{SET_ASIDE} for a likely failure code"

# The leap that makes a candidate of a round or repeated value, and of any value; and the leap that
# needs no further evidence.
FLAT_LEAP, ANY_LEAP, ABSURD_LEAP = 100.0, 1e6, 1e15
# The surprise needed, in sds: after a leap; without one; and then on the scale of squares.
AFTER_LEAP, WITHOUT_LEAP, IN_SQUARES = 4.0, 5.0, 1.5
# The fewest other runs that can speak against a value, after a leap and without one.
FEW_WITNESSES, MORE_WITNESSES = 3, 5
MAX_WITNESSES = 100
# An observation this many noise sds from a value shows that the value occurs.
OBSERVED_WITHIN = 4.0


def in_short(problem: InverseProblem, outputs: np.ndarray, emulator: Kriging) -> np.ndarray:
    """From flat runs to (N, p), as the functions here take them. A curve is judged by its peak."""
    stated, p = stated_codes(emulator.failure_codes), len(problem.output_names)
    return peaks(
        outputs.reshape(len(outputs), problem.grid_size or 1, p), () if stated is None else stated
    )


def find_codes(
    problem: InverseProblem, emulator: Kriging, points: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    """Which of the `outputs`, (N, p), are failure codes, given the emulator's `failure_codes`."""
    if (stated := stated_codes(emulator.failure_codes)) is not None:
        return is_among(outputs, stated)
    if not len(points):
        return np.zeros(outputs.shape, dtype=bool)
    unit = problem.to_unit(points)[:, problem.lower < problem.upper]
    with np.errstate(over="ignore"):
        return np.column_stack([output.codes(unit) for output in _outputs(problem, outputs)])


def objection(problem: InverseProblem, emulators: Sequence[Kriging]) -> str:
    """What to tell a user whose fitted emulators include failure codes; empty if they have none."""
    for e, (part, emulator) in enumerate(zip(problem.parts, emulators, strict=False)):
        if text := _objection(part, emulator):
            label = label_of(problem, e)
            return text if label is None else f"Experiment {label!r}: {text}"
    return ""


def _objection(problem: InverseProblem, emulator: Kriging) -> str:
    points, outputs = emulator.X_train_, in_short(problem, emulator.y_train_, emulator)
    codes = find_codes(problem, emulator, points, outputs)
    rows = np.flatnonzero(codes.any(axis=1))
    if not rows.size:
        return ""
    named = [f"run {k}, {describe(problem, points[k], outputs[k], codes[k])}" for k in rows]
    return (
        f"The emulator was fitted to what seem to be failure codes, which ruin it: {listing(named)}"
        f". Fit it again with pmi.Kriging(failure_codes={np.unique(outputs[codes]).tolist()}); if "
        "they are true outputs, pass an empty list."
    )


def doubtful(problem: InverseProblem, outputs: np.ndarray) -> np.ndarray:
    """Which outputs a user should look at first, if the emulator is poor."""
    return np.column_stack([output.doubtful() for output in _outputs(problem, outputs)])


def describe(
    problem: InverseProblem, point: np.ndarray, outputs: np.ndarray, chosen: np.ndarray
) -> str:
    """Some of a run's outputs, as "depth = -9999 (at k = 75.2, q = 130)"."""
    values = (f"{problem.output_names[j]} = {outputs[j]:.7g}" for j in np.flatnonzero(chosen))
    where = (f"{name} = {x:.4g}" for name, x in zip(problem.point_names, point, strict=True))
    return f"{', '.join(values)} (at {', '.join(where)})"


def listing(items: list[str], most: int = 6) -> str:
    return "; ".join(items[:most]) + (f"; and {len(items) - most} more" * (len(items) > most))


@dataclass(frozen=True)
class _Output:
    """One output's values in the runs, and its observations."""

    y: np.ndarray
    observed: np.ndarray
    noise: np.ndarray

    @cached_property
    def centre(self) -> float:
        return float(np.median(self.observed))

    @cached_property
    def width(self) -> float:
        """Half the observations' range, about, but never less than their noise."""
        spread = np.quantile(np.abs(self.observed - self.centre), 0.9, method="lower")
        return float(spread + np.median(self.noise))

    @cached_property
    def leaps(self) -> np.ndarray:
        """The largest factor between sorted distances from the observations, up to each run's."""
        distance = np.abs(self.y - self.centre)
        order = np.argsort(distance)
        ladder = np.maximum(np.concatenate([[0], distance[order]]), self.width)
        return np.maximum.accumulate(ladder[1:] / ladder[:-1])[np.argsort(order)]

    def doubtful(self) -> np.ndarray:
        odd = is_among(self.y, SMALL_CODES)
        odd[odd] = [not self._occurs(value) for value in self.y[odd]]
        return odd | (self.leaps > FAR)

    def codes(self, unit: np.ndarray) -> np.ndarray:
        y, leaps = self.y, self.leaps
        _, group, size = np.unique(y, return_inverse=True, return_counts=True)
        usual = is_among(y, SMALL_CODES) | is_telltale(y)
        flat = usual | is_round(y)
        for k in np.flatnonzero(size > 1):
            # Replicates repeat a value honestly, and so do runs that share the input that sets it.
            flat[group == k] |= (np.ptp(unit[group == k], axis=0) > 0).all()

        codes = evident_codes(y, self.centre + self.width * np.array([-1, 1]))
        # If every run is that far from the observations, their units are more likely at fault.
        codes |= (leaps > ABSURD_LEAP) & (leaps.min() < ANY_LEAP)
        leapt = leaps > np.select([usual, flat], [FAR, FLAT_LEAP], ANY_LEAP)
        leapt &= ~is_among(y, [0, -1])  # an honest floor can lie any distance away
        leapt |= self._is_lone_reversal(~(codes | leapt | usual))
        clean = ~(codes | leapt | usual)
        if clean.sum() < FEW_WITNESSES or _is_discrete(y[clean]):
            return codes
        for k in np.unique(group[~clean & ~codes]):
            runs = group == k
            trial = _Trial(unit[clean], y[clean], unit[runs], y[runs][0])
            if leapt[runs].all():
                codes[runs] = self._is_code_after_leap(trial, flat[runs].all())
            else:
                codes[runs] = self._is_code_without_leap(trial)
        return codes

    def _is_lone_reversal(self, among: np.ndarray) -> np.ndarray:
        """Marks a single run with the wrong sign after a leap, such as -9999 in other units."""
        reversed_ = among & (np.sign(self.y) != np.sign(self.centre))
        if reversed_.sum() != 1 or abs(self.centre) < self.width:
            return np.zeros_like(among)
        largest = np.abs(self.y[among & ~reversed_]).max(initial=abs(self.centre))
        return reversed_ & (np.abs(self.y) > FLAT_LEAP * largest)

    def _is_code_after_leap(self, trial: "_Trial", flat: bool) -> bool:
        if trial.is_interior or trial.rises_to_a_face():
            return False
        # Exponential growth is smooth on this scale.
        if not trial.surprises(lambda v: np.arcsinh((v - self.centre) / self.width), AFTER_LEAP):
            return False
        # A pole or a resonance is smooth on the next, but gives no round or repeated value.
        back = trial.y.min() if trial.side > 0 else trial.y.max()
        span = max(np.ptp(trial.y), self.width)
        return flat or trial.surprises(lambda v: -1 / (span + np.abs(v - back)), AFTER_LEAP)

    def _is_code_without_leap(self, trial: "_Trial") -> bool:
        value = trial.value
        nearest = self.observed[np.abs(self.observed - value).argmin()]
        # An observation between the value and the other runs shows a way from them to it.
        approached = abs(nearest - value) < np.abs(trial.y - nearest).min()
        return (
            len(trial.y) >= MORE_WITNESSES
            and not (approached or self._occurs(value))
            and trial.surprises(np.asarray, WITHOUT_LEAP)
            # A response that meets its floor like a square root is smooth on this scale.
            and trial.surprises(lambda v: (v - value) * np.abs(v - value), IN_SQUARES)
        )

    def _occurs(self, value: float) -> bool:
        return bool((np.abs(self.observed - value) < OBSERVED_WITHIN * self.noise).any())


@dataclass(frozen=True)
class _Trial:
    """The runs `at` which one `value` was returned, against the others; all in the unit cube."""

    unit: np.ndarray
    y: np.ndarray
    at: np.ndarray
    value: float

    @property
    def side(self) -> float:
        return float(np.sign(self.value - np.median(self.y)))

    @property
    def is_interior(self) -> bool:
        return bool(self.y.min() < self.value < self.y.max())

    def rises_to_a_face(self) -> bool:
        """Whether the runs share a face of the box at which the response may have a pole."""
        face = 1.0 * (self.at > 0.999).all(axis=0) - (self.at < 0.001).all(axis=0)
        slope = (self.unit - self.unit.mean(axis=0)).T @ (self.y - self.y.mean())
        return bool((self.side * face * slope > 0).any())

    def surprises(self, scale: Callable[[np.ndarray], np.ndarray], needed: float) -> bool:
        """Whether the prediction from the other runs stays `needed` sds short of the value.

        A prediction that passes beyond the value is no surprise: an honest floor looks like that.
        """
        nearest = np.argsort(KDTree(self.at).query(self.unit)[0], kind="stable")[:MAX_WITNESSES]
        y, value, size = scale(self.y[nearest]), scale(np.array(self.value)), len(nearest)
        # With a nugget, a kink or a noisy solver widens the prediction rather than bending it.
        box = [(0, 1)] * self.unit.shape[1]
        emulator = Kriging(nugget=True, n_starts=1, bounds=box, failure_codes=())
        left_out, left_out_sd = emulator.fit(self.unit[nearest], y).leave_one_out()
        overconfidence = max(np.mean(((left_out - y) / left_out_sd) ** 2), 1)
        mean, sd = emulator.predict(self.at, return_std=True)
        # The last factor allows for the variance being estimated from few runs.
        sd = np.sqrt((sd**2 + emulator.nugget_) * overconfidence * (size + 2) / (size - 2))
        z = (value - mean) / sd
        z = np.abs(z) if self.is_interior else np.sign(value - np.median(y)) * z
        # One verdict for all the runs, of which those far from any other say little.
        return bool(z.max() > needed and np.median(z) > needed / 2)


def _outputs(problem: InverseProblem, outputs: np.ndarray) -> list[_Output]:
    found = []
    for y, observed, noise in zip(
        outputs.T, problem.observed.T, problem.typical_noise.T, strict=True
    ):
        rows = np.flatnonzero(~np.isnan(observed))
        if problem.along is not None:
            rows = rows[np.argsort(-np.abs(observed[rows]), kind="stable")]
            rows = rows[np.unique(problem.segments[0][rows], return_index=True)[1]]
        # An experiment that did not measure an output has only its runs to go by.
        known = (observed[rows], noise[rows]) if rows.size else (np.median(y)[None], noise[:1])
        found.append(_Output(y, *known))
    return found


def _is_discrete(y: np.ndarray) -> bool:
    """Among levels or small counts, a round or repeated value is like any other."""
    return bool(2 * len(np.unique(y)) <= len(y) or ((y % 1 == 0) & (np.abs(y) < 30)).all())
