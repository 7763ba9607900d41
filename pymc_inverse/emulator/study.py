"""A problem with the H that stands in for its simulator: what everything downstream works from."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from sklearn.base import clone

from .._checks import choice
from ..problem import InverseProblem, check_problem
from ..problem.scales import Scale, to_working
from .kriging import Kriging
from .labels import places
from .predictor import Predictor, covariance
from .response import Emulated, Exact, Response, Simulator

# The most observations whose joint error can be held in full.
MAX_DENSE_ROWS = 500


class Study:
    """Checks that a fitted emulator or a vectorised simulator suits the problem.

    Attributes
    ----------
    problem : InverseProblem
    emulator : Kriging or None
    response : Response
        H, as a function of working points.
    space : Space
        The problem's, with the conditions on the scales that H takes. It defines working points.
    joint : bool
        Whether the emulator's error couples the observations.
    """

    def __init__(
        self,
        problem: InverseProblem,
        emulator: Kriging | Simulator,
        emulator_error: str = "marginal",
    ) -> None:
        check_problem(problem)
        self.problem, self.emulator = problem, None
        self.joint = is_joint(emulator_error) and isinstance(emulator, Kriging)
        if isinstance(emulator, Kriging):
            self.emulator = matched(problem, emulator)
            self.space = replace(problem.space, scales=self.emulator.scales_)
            self.response: Response = Emulated(self.emulator.predictor_)
            return
        if not callable(emulator):
            raise TypeError(
                f"emulator is a {type(emulator).__name__}; pass a fitted pmi.Kriging or a "
                "vectorised function simulator(x, d)."
            )
        # Conditions stay as they are, so that the simulator gets them to the last digit.
        scales = problem.input_scales + ("linear",) * len(problem.condition_names)
        self.space = replace(problem.space, scales=scales)
        self.response = Exact.of(problem, self.space, emulator)
        # A count that matches no other axis exposes a function that indexes x[0] for x[..., 0].
        width = self.space.lower.size
        unit = np.linspace(0.3, 0.7, width + len(problem.output_names) + 1)[:, None] * np.ones(
            width
        )
        self.response.moments(self.space.to_working(self.space.from_unit(unit)))

    @property
    def predictor(self) -> Predictor:
        assert self.emulator is not None
        return self.emulator.predictor_

    @cached_property
    def conditions(self) -> np.ndarray:
        """Each row's, (n, q2), on the working scale."""
        return self.working_conditions(self.problem.conditions)

    def working_conditions(self, conditions: np.ndarray) -> np.ndarray:
        return to_working(conditions, self.space.scales[len(self.problem.input_names) :])

    def points(self, x: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """Working points from the varying inputs (..., q) and working conditions that broadcast."""
        low = self.space.working_box[0]
        points = np.empty((*x.shape[:-1], low.size))
        points[...] = low  # which is the value of a fixed input
        points[..., self.problem.varying] = x
        points[..., len(self.problem.input_names) :] = conditions
        return points

    def row_points(self, X: np.ndarray) -> np.ndarray:
        """Pair the cases' inputs (..., cases, q) with each row's conditions: (..., n, columns)."""
        return self.points(X[..., self.problem.case_index, :], self.conditions)

    def draw_outputs(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Outputs (B, p) with a draw of the emulator's error, which the points share if `joint`."""
        mean, variance = self.response.moments(points)
        normal = rng.standard_normal(mean.shape)
        if not self.joint:
            return mean + np.sqrt(variance) * normal
        # Not Cholesky: without noise the covariance is often singular.
        values, vectors = np.linalg.eigh(covariance(self.predictor, points, points))
        return mean + np.einsum("jab,jb->aj", vectors, np.sqrt(values.clip(0)) * normal.T)


def matched(problem: InverseProblem, emulator: Kriging) -> Kriging:
    """The emulator, checked against the problem, and refitted to its scales and outputs' order."""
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
    if places(names, problem.point_names) != list(range(len(names))):
        raise ValueError(
            f"emulator was fitted on the columns {list(names)}; order them as "
            f"{list(problem.point_names)}."
        )
    labels = getattr(emulator, "output_names_in_", None)
    if (order := places(labels, problem.output_names)) is None:
        raise ValueError(
            f"emulator was fitted to the outputs {list(labels or ())}; label them "
            f"{list(problem.output_names)}."
        )
    if emulator.scales_[: len(problem.input_names)] == problem.input_scales:
        if order == sorted(order):
            return emulator
        return clone(emulator).fit(emulator.X_train_, emulator.y_train_[:, order])
    return for_problem(problem, emulator).fit(emulator.X_train_, emulator.y_train_[:, order])


def for_problem(problem: InverseProblem, template: Kriging) -> Kriging:
    """An unfitted copy of `template` that knows the problem's box and scales.

    The inputs' scales define the population, so they are the problem's. A condition keeps the scale
    that the template gave it.
    """
    template.check_parameters(len(problem.point_names))
    scales: list[Scale] = list(problem.scales)
    stated = list(template.scales or ())[len(problem.input_names) :]
    scales[len(problem.input_names) : len(problem.input_names) + len(stated)] = stated
    box = np.column_stack([problem.lower, problem.upper]).tolist()
    return clone(template).set_params(bounds=box, scales=tuple(scales))


def is_joint(emulator_error: str) -> bool:
    return choice(emulator_error, "emulator_error", ("joint", "marginal")) == "joint"
