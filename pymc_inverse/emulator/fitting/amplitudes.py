"""The transform of a pooled output: a curve is its origin plus an amplitude times a shape.

The shape and the amplitude's logarithm are kriged together. Unlike a logarithm at each place, this
serves curves that start at zero or change sign, and keeps a curve linear in a few coefficients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..predictor.surface import MAX_EXPONENT
from .system import Hyperparameters, left_out_precision, solve

# Where the runs' amplitudes differ by less than this factor, there is little to take out.
LEAST_RANGE = 2.0
# An amplitude must cut the leave-one-out error to this share. On a dozen families of simulated
# curves, a smaller cut was worth little at new points, and an amplitude costs a component.
NEEDED_GAIN = 0.6
# Where the runs spread by less than this share of their widest spread, they are all at one level.
LEVEL = 0.05
# As shares of the greatest amplitude: the least, which a flat curve has, and the least unit. The
# second keeps every run's logarithm well below the predictor's `MAX_EXPONENT`.
FLOOR, LEAST_UNIT = 1e-24, 1e-12


@dataclass(frozen=True, eq=False)
class Amplitude:
    """A curve's weighted distance from the `origin`, which is about 1 for a typical run."""

    origin: np.ndarray  # (G,)
    metric: np.ndarray  # (G,)
    floor: float

    @classmethod
    def about(cls, level: float, curves: np.ndarray, root: np.ndarray) -> "Amplitude":
        """For runs (N, G) whose values have the weights root², and are not all the same."""
        # A value that no run changes is predicted exactly.
        origin = np.where(np.ptp(curves, axis=0) > 0, level, curves[0])
        metric = root / np.abs(root * (curves - origin)).max()
        sizes = cls(origin, metric, FLOOR)(curves)
        unit = max(np.exp(np.log(sizes).mean()), LEAST_UNIT)
        return cls(origin, metric / unit, FLOOR / unit)

    def __call__(self, curves: np.ndarray) -> np.ndarray:
        return np.hypot(np.linalg.norm(self.metric * (curves - self.origin), axis=-1), self.floor)

    def logarithm(self, curves: np.ndarray) -> np.ndarray:
        return np.log(self(curves))

    def shapes(self, curves: np.ndarray) -> np.ndarray:
        """In the curves' own units."""
        return (curves - self.origin) / self(curves)[..., None]

    def columns(self, logarithm: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Side by side, in units in which an error of any column is a relative one of the curve."""
        return np.column_stack([logarithm, self.metric * shapes])

    def split(self, curves: np.ndarray) -> np.ndarray:
        """The `columns` of these curves."""
        return self.columns(self.logarithm(curves), self.shapes(curves))

    def added_squares(
        self, curves: np.ndarray, of_shapes: np.ndarray, of_logarithm: np.ndarray
    ) -> np.ndarray:
        """What its own error adds to each value's r'K⁻¹r, from the runs' weights K⁻¹r.

        With the amplitude exp(a), a shape s errs by δs + s δa. This is 2 s cov(δs, δa) + s² var(δa)
        on average over the runs' shapes.
        """
        shapes, logarithm = self.shapes(curves), self.logarithm(curves)
        cross, own = of_shapes @ logarithm, of_logarithm @ logarithm
        return 2 * shapes.mean(axis=0) * cross + (shapes**2).mean(axis=0) * own


def exponential(logarithm: np.ndarray) -> np.ndarray:
    """Capped as the compiled predictor's gain is."""
    return np.exp(np.minimum(logarithm, MAX_EXPONENT))


def best_amplitude(
    z: np.ndarray,
    trend: np.ndarray,
    curves: np.ndarray,
    root: np.ndarray,
    learn: Callable[[np.ndarray], Hyperparameters],
    needed_gain: float = NEEDED_GAIN,
) -> tuple[Amplitude | None, Hyperparameters]:
    """The amplitude with which each run is best predicted from the others, if any is needed.

    `learn` fits a kernel to weighted columns.
    """
    best: tuple[Amplitude | None, Hyperparameters] = None, learn(root * curves)
    if not (candidates := list(_candidates(curves, root))):
        return best
    to_beat = needed_gain * left_out_error(z, trend, curves, root, *best)
    for amplitude in candidates:
        hyper = learn(amplitude.split(curves))
        if (error := left_out_error(z, trend, curves, root, amplitude, hyper)) < to_beat:
            best, to_beat = (amplitude, hyper), error
    return best


def left_out_error(
    z: np.ndarray,
    trend: np.ndarray,
    curves: np.ndarray,
    root: np.ndarray,
    amplitude: Amplitude | None,
    hyper: Hyperparameters,
) -> float:
    """In the curves' own units. It is a geometric mean, so the largest runs do not decide alone."""
    columns = root * curves if amplitude is None else amplitude.split(curves)
    weights, whiten = solve(z, columns - columns.mean(axis=0), trend, hyper)
    errors = weights[: len(columns)] / left_out_precision(whiten, len(columns))[:, None]
    if amplitude is not None:
        left_out = columns - errors
        predicted = exponential(left_out[:, :1]) * left_out[:, 1:] / amplitude.metric
        errors = root * (amplitude.origin + predicted - curves)
    sizes = np.linalg.norm(errors / np.abs(curves).max(), axis=1)
    return float(np.exp(np.log(sizes + 1e-300).mean()))


def _candidates(curves: np.ndarray, root: np.ndarray) -> Iterator[Amplitude]:
    """About zero, and about a level that all the runs start from or return to."""
    spread = np.ptp(curves, axis=0)
    if not spread.any():
        return
    levels, calmest = [0.0], curves[:, spread.argmin()]
    if spread.min() < LEVEL * spread.max() and np.abs(calmest).min() > spread.min():
        levels.append(float(np.median(calmest)))
    for level in levels:
        amplitude = Amplitude.about(level, curves, root)
        sizes = amplitude(curves)
        if sizes.max() > LEAST_RANGE * sizes.min():
            yield amplitude
