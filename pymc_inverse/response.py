"""One interface to H on the working scale, whether H is an emulator or the simulator itself."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone

from ._checks import choice
from .emulator import predictor as kriging
from .emulator.gradients import linearise
from .emulator.kriging import Kriging
from .problem import InverseProblem, check_problem
from .scales import to_natural

Simulator: TypeAlias = Callable[[np.ndarray, np.ndarray], Any]

MAX_JOINT_OBSERVATIONS = 500


@dataclass(frozen=True, eq=False)
class Emulated:
    problem: InverseProblem  # with its conditions on the scales that the emulator takes
    predictor: kriging.Predictor

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the error variance, both (B, p), at points (B, q + q2)."""
        return kriging.moments(self.predictor, points)

    def linearise(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """`moments`, then their gradients, (B, p, q + q2)."""
        return linearise(self.predictor, points)

    def rescaled(self, origin: np.ndarray, unit: np.ndarray) -> "Emulated":
        """The same response as a function of (point - origin) / unit."""
        old = self.predictor
        new = old._replace(offset=(old.offset - origin) / unit, stretch=old.stretch * unit)
        return replace(self, predictor=new)


@dataclass(frozen=True, eq=False)
class Exact:
    """A vectorised simulator, with the methods of `Emulated`. It is never run outside the box."""

    problem: InverseProblem  # with its conditions in natural units
    simulator: Simulator
    lower: np.ndarray  # (q,), in the coordinates of the points
    upper: np.ndarray
    origin: Any = 0.0
    unit: Any = 1.0

    @property
    def n_outputs(self) -> int:
        return len(self.problem.output_names)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, shape = len(self.lower), (len(points), self.n_outputs)
        inside = points.copy()
        np.clip(inside[:, :q], self.lower, self.upper, out=inside[:, :q])
        natural = to_natural(self.origin + self.unit * inside, self.problem.scales)
        try:
            values = np.array(
                self.simulator(natural[:, :q], natural[:, q:]), dtype=float, order="C"
            )
        except Exception as error:
            error.add_note(
                f"The simulator got x of shape {(shape[0], q)}. In place of an emulator it must be "
                "vectorised over leading axes (index x[..., 0])."
            )
            raise
        if values.shape != shape and (values.shape != shape[:1] or self.n_outputs > 1):
            raise ValueError(
                f"The simulator returned the shape {values.shape} for x of shape {(shape[0], q)}; "
                f"it must be vectorised over leading axes (index x[..., 0]) and return {shape}."
            )
        values = values.reshape(shape)
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values).all(axis=1))
            raise FloatingPointError(
                f"The simulator returned {values[row]} at x={natural[row, :q]}, "
                f"d={natural[row, q:]}; make it finite on the whole box, or narrow the bounds."
            )
        return values, np.zeros(shape)

    def linearise(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """By forward differences towards the middle of the box, in one call to the simulator."""
        q, (size, width) = len(self.lower), points.shape
        step = 1e-7 * (self.upper - self.lower)
        step = np.where(2 * points[:, :q] < self.lower + self.upper, step, -step)
        shifted = np.repeat(points[None], q + 1, axis=0)
        shifted[np.arange(1, q + 1), :, np.arange(q)] += step.T
        values = self.moments(shifted.reshape(-1, width))[0].reshape(q + 1, size, -1)
        d_mean = np.zeros((size, self.n_outputs, width))
        d_mean[..., :q] = (values[1:] - values[0]).transpose(1, 2, 0) / step[:, None]
        return values[0], np.zeros_like(values[0]), d_mean, np.zeros_like(d_mean)

    def rescaled(self, origin: np.ndarray, unit: np.ndarray) -> "Exact":
        q = len(self.lower)
        lower, upper = ((side - origin[:q]) / unit[:q] for side in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, origin=origin, unit=unit)


Response: TypeAlias = Emulated | Exact


def response_of(problem: InverseProblem, emulator: Kriging | Simulator) -> Response:
    """Check that an emulator or a vectorised simulator suits the problem, and wrap it."""
    check_problem(problem)
    if isinstance(emulator, Kriging):
        emulator = matched(problem, emulator)
        return Emulated(problem._rescaled(emulator._scales), emulator._predictor)
    if not callable(emulator):
        raise TypeError(
            f"emulator is a {type(emulator).__name__}; pass a fitted pmi.Kriging or a vectorised "
            "function simulator(x, d)."
        )
    problem = problem._rescaled(problem.input_scales + ("linear",) * len(problem.condition_names))
    (low, high), response = problem.working_box, Exact(problem, emulator, *problem.input_box)
    # A count that matches no other axis exposes a function that indexes x[0] instead of x[..., 0].
    size = len(low) + len(problem.output_names) + 1
    response.moments(low + np.linspace(0.3, 0.7, size)[:, None] * (high - low))
    return response


def matched(problem: InverseProblem, emulator: Kriging) -> Kriging:
    """The emulator, checked against the problem and refitted if its inputs' scales differ."""
    if not isinstance(emulator, Kriging):
        raise TypeError(f"emulator is a {type(emulator).__name__}; pass a fitted pmi.Kriging.")
    if not hasattr(emulator, "X_train_"):
        raise ValueError("emulator is not fitted; call emulator.fit(points, outputs) first.")
    names = tuple(getattr(emulator, "feature_names_in_", problem.point_names))
    shape = emulator.n_features_in_, emulator.y_train_.shape[1]
    if shape != (len(problem.point_names), len(problem.output_names)):
        raise ValueError(
            f"emulator maps {shape[0]} columns to {shape[1]} outputs; fit it on the columns "
            f"{list(problem.point_names)} and the outputs {list(problem.output_names)}."
        )
    if names != problem.point_names and set(names) & set(problem.point_names):
        raise ValueError(
            f"emulator was fitted on the columns {list(names)}; order them as "
            f"{list(problem.point_names)}."
        )
    if emulator._scales[: len(problem.input_names)] == problem.input_scales:
        return emulator
    return for_problem(problem, emulator).fit(emulator.X_train_, emulator.y_train_)


def for_problem(problem: InverseProblem, template: Kriging) -> Kriging:
    """An unfitted copy of `template` that knows the problem's box and scales."""
    box = np.column_stack([problem.lower, problem.upper]).tolist()
    return clone(template).set_params(bounds=box, scales=problem.scales)


def is_joint(problem: InverseProblem, emulator_error: str, emulated: bool = True) -> bool:
    """Whether the likelihood couples the observations, refusing a size that it cannot handle."""
    joint = choice(emulator_error, "emulator_error", ("joint", "marginal")) == "joint" and emulated
    if joint and len(problem.observed) > MAX_JOINT_OBSERVATIONS:
        raise ValueError(
            f"emulator_error='joint' is limited to {MAX_JOINT_OBSERVATIONS} observations and there "
            f"are {len(problem.observed)}; pass emulator_error='marginal'."
        )
    return joint


def row_points(problem: InverseProblem, X: np.ndarray) -> np.ndarray:
    """Pair inputs (..., cases, q) with each row's conditions, giving (..., n, q + q2)."""
    x = X[..., problem.case_index, :]
    d = np.broadcast_to(problem.working_conditions, x.shape[:-1] + problem.conditions.shape[1:])
    return np.ascontiguousarray(np.concatenate([x, d], axis=-1))


def draw_outputs(
    response: Response, points: np.ndarray, joint: bool, rng: np.random.Generator
) -> np.ndarray:
    """Outputs (B, p) with a draw of the emulator's error, shared between the points if `joint`."""
    mean, variance = response.moments(points)
    normal = rng.standard_normal(mean.shape)
    if not (joint and isinstance(response, Emulated)):
        return mean + np.sqrt(variance) * normal
    # Not Cholesky: without noise the covariance is often singular.
    values, vectors = np.linalg.eigh(kriging.covariance(response.predictor, points, points))
    return mean + np.einsum("jab,jb->aj", vectors, np.sqrt(values.clip(0)) * normal.T)


def unreachable(problem: InverseProblem, response: Response) -> list[str]:
    """The measurements that lie more than four sds beyond anything the box can produce."""
    q, (n, p) = len(problem.input_names), problem.observed.shape
    low, high = problem.input_box
    rng = np.random.default_rng(0)
    starts = low + (high - low) * rng.beta(0.3, 0.3, (int(np.clip(20_000 // n, 8, 256)), 1, q))
    noise = problem.noise_sd**2
    if problem.noise_prior is not None:
        noise = noise * np.exp(4 * problem.noise_prior.log_sd)

    def gaps(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        d = np.broadcast_to(
            response.problem.working_conditions[rows], (*x.shape[:2], len(problem.lower) - q)
        )
        points = np.concatenate([x, d], axis=-1).reshape(-1, len(problem.lower))
        mean, variance = (v.reshape(len(x), -1, p) for v in response.moments(points))
        return (problem.observed[rows] - mean) / np.sqrt(variance + noise[rows])

    first = gaps(np.repeat(starts, n, axis=1), np.arange(n))
    found = []
    for sign in (1, -1):
        rows, outputs = np.nonzero((sign * first).min(axis=0) > 4)
        if not rows.size:
            continue
        # Random search closes in on the extreme, which a coarse sample may have missed.
        each = np.arange(rows.size)
        best = starts[(sign * first).argmin(axis=0)[rows, outputs], 0]
        for radius in 0.5 * 0.75 ** np.arange(16):
            moves = radius * (high - low) * rng.standard_normal((16, rows.size, q))
            moves[0] = 0
            trials = np.clip(best + moves, low, high)
            gap = sign * gaps(trials, rows)[:, each, outputs]
            best = trials[gap.argmin(axis=0), each]
        found += list(zip(rows[gap.min(axis=0) > 4], outputs[gap.min(axis=0) > 4], strict=True))
    return [
        f"{problem.output_names[j]}[{problem.observation_labels[i]}] = {problem.observed[i, j]:g}"
        for i, j in sorted(found)
    ]


def convention(problem: InverseProblem) -> str:
    return (
        f"simulator(x, d) takes the arrays x = {list(problem.input_names)} and "
        f"d = {list(problem.condition_names)}, and returns {list(problem.output_names)}"
    )


def unreachable_message(problem: InverseProblem, names: list[str]) -> str:
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return (
        f"No input within the bounds reaches these observations: {', '.join(names[:10])}{more}. "
        f"Check their units, and that the simulator follows this order: {convention(problem)}. "
        "Otherwise widen the bounds, or raise noise_sd."
    )


def warn_unreachable(problem: InverseProblem, response: Response) -> None:
    if names := unreachable(problem, response):
        warnings.warn(unreachable_message(problem, names), stacklevel=3)
