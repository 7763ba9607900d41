"""A problem with the H that stands in for its simulator: what everything downstream works from."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._checks import choice
from ..emulator.kriging import Kriging
from ..emulator.matching import matched
from ..emulator.predictor.moments import Predictor
from ..problem import InverseProblem, check_problem
from ..problem.scales import to_working
from ..problem.segments import segments_of
from ..problem.series import by_experiment
from ..problem.setup import Subject
from .curves import EmulatedCurves, SimulatedCurves, experiments_in, row_columns
from .response import Emulated, Moments, Rescaling, Response, Simulator
from .segment_sites import EmulatedSites, SimulatedSites
from .simulated import Simulated, Vectorised
from .sites import RowSites, SiteMaker

# The most observations whose joint error can be held in full.
MAX_DENSE_ROWS = 500

# With experiments, a mapping from their labels.
Emulator: TypeAlias = Kriging | Simulator | Mapping[Any, Kriging | Simulator]


class Unstated(str):
    """Marks the default of `emulator_error`, which means "auto".

    It is still joint error, and equal to "joint" as the releases' signatures have it. Only a
    "joint" that the user wrote asks for all of it.
    """


UNSTATED = Unstated("joint")


class Study:
    """Checks that fitted emulators or vectorised simulators suit the problem.

    Attributes
    ----------
    problem : InverseProblem
    emulators : tuple of Kriging
        One for each experiment; none for a true simulator.
    response
        H, as a function of the rows' working points.
    space : Space
        The problem's, with the conditions on the scales that H takes. It defines working points.
    joint : bool
        Whether the emulator's error couples the observations.
    by_segment : bool
        Whether one evaluation of H serves several rows, or several outputs share one kernel. The
        rows' points then have the two further columns of `curves`.
    """

    def __init__(
        self, problem: InverseProblem, emulator: Emulator, emulator_error: str = "marginal"
    ) -> None:
        check_problem(problem)
        self.problem, joint = problem, is_joint(emulator_error)
        given = each_experiment(problem, emulator, "emulator")
        self.emulators: tuple[Kriging, ...] = ()
        self.by_segment, self.joint = not problem.is_plain, False
        self.emulator_error = "auto" if isinstance(emulator_error, Unstated) else emulator_error
        self.response: Response
        self._make_sites: Callable[..., SiteMaker] = RowSites
        if any(isinstance(one, Kriging) for one in given):
            self._emulate(given)
            self.joint = joint
        else:
            self._simulate(given)

    def _emulate(self, given: list[Any]) -> None:
        for e, (part, one) in enumerate(zip(self.problem.parts, given, strict=True)):
            with naming_experiment(self.problem, e):
                like = self.emulators[0] if e else None
                self.emulators += (matched(part, one, like),)
        first = self.emulators[0]
        self.space = replace(self.problem.space, scales=first.scales_)
        self.by_segment |= first.pooled_
        if self.by_segment:
            components = tuple(one.components_ for one in self.emulators)
            self.response = EmulatedCurves(components, len(self.problem.output_names))
            self._make_sites = EmulatedSites
        else:
            self.response = Emulated(first.predictor_)

    def _simulate(self, given: list[Any]) -> None:
        problem = self.problem
        # Conditions stay as they are, so that the simulator gets them to the last digit.
        scales = problem.input_scales + ("linear",) * len(problem.condition_names)
        self.space = replace(problem.space, scales=scales)
        calls = tuple(map(Vectorised, given, problem.parts))
        for e, (call, part) in enumerate(zip(calls, problem.parts, strict=True)):
            if not callable(call.simulator):
                raise TypeError(
                    f"emulator is a {type(call.simulator).__name__}; pass a fitted pmi.Kriging or "
                    "a vectorised function simulator(x, d)."
                )
            # A count that matches no other axis exposes a function that indexes x[0] for x[..., 0].
            width = part.lower.size
            count = width + len(part.output_names) + 1
            count += count in part.run_shape
            unit = np.linspace(0.3, 0.7, count)[:, None] * np.ones(width)
            with naming_experiment(problem, e):
                call(replace(part.space, scales=scales).from_unit(unit))
        self._curves = SimulatedCurves(calls)
        simulate: Callable[..., np.ndarray] = calls[0]
        width = self.space.lower.size
        if self.by_segment:
            simulate, width, self._make_sites = self._curves, width + 2, SimulatedSites
        sizes = len(problem.input_names), len(problem.output_names)
        self.response = Simulated(simulate, self.space, *sizes, Rescaling.none(width))

    def refresh(self) -> None:
        """Take up emulators that have been changed in place."""
        given, self.emulators = list(self.emulators), ()
        vars(self).pop("sites", None)
        self._emulate(given)

    def for_problem(self, problem: InverseProblem) -> "Study":
        """The same H for another problem with the same columns."""
        other = copy.copy(self)
        other.problem, other.space = problem, replace(problem.space, scales=self.space.scales)
        for of_the_rows in ("conditions", "sites"):
            vars(other).pop(of_the_rows, None)
        return other

    def without_error(self) -> "Study":
        """That of experiments' emulators, as if their means were the simulators."""
        assert isinstance(self.response, EmulatedCurves)
        other = self.for_problem(self.problem)
        exact = tuple(replace(own, sd=0 * own.sd) for own in self.response.components)
        other.response, other.joint = replace(self.response, components=exact), False
        return other

    @property
    def couples_sites(self) -> bool:
        """Whether joint error matters. It does not if each emulator serves one compressed curve."""
        if self.joint and self.by_segment:
            several = self.sites.rows.size > len(self.emulators)
            return several or (
                self.problem.noise_law is not None and self.problem.along is not None
            )
        return self.joint

    @property
    def predictor(self) -> Predictor:
        """Of a study that is not `by_segment`."""
        assert isinstance(self.response, Emulated)
        return self.response.predictor

    @cached_property
    def conditions(self) -> np.ndarray:
        """The columns of each row's point that follow the inputs."""
        working = self.working_conditions(self.problem.conditions)
        return np.hstack([working, row_columns(self.problem)]) if self.by_segment else working

    @cached_property
    def sites(self) -> SiteMaker:
        return self.sites_of(~np.isnan(self.problem.observed))

    def sites_of(self, seen: np.ndarray) -> SiteMaker:
        return self._make_sites(self.problem, self.conditions, self.response, seen)

    def working_conditions(self, conditions: np.ndarray) -> np.ndarray:
        """Any further columns pass through."""
        return to_working(conditions, self.space.scales[len(self.problem.input_names) :])

    def points(self, x: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """Working points from the `free` inputs (..., q) and the columns that follow them."""
        q = len(self.problem.input_names)
        points = np.empty((*x.shape[:-1], q + conditions.shape[-1]))
        points[..., :q] = self.space.working_box[0][:q]  # which is the value of a fixed input
        points[..., self.problem.free] = x
        points[..., q:] = conditions
        return points

    def row_points(self, X: np.ndarray) -> np.ndarray:
        """Pair the cases' inputs (..., cases, q) with each row's conditions: (..., n, columns)."""
        return self.points(X[..., self.problem.case_index, :], self.conditions)

    def natural(self, points: np.ndarray) -> np.ndarray:
        """Working points as runs, without any further columns."""
        return self.space.to_natural(points[..., : self.space.lower.size])

    def moments_at(self, x: np.ndarray, settings: np.ndarray) -> Moments:
        """Of each of the inputs (B, q) at each row like those of `conditions`: (B, rows, p)."""
        shape, response = (len(x), len(settings), len(self.problem.output_names)), self.response
        if not self.by_segment:
            points = self.points(x[:, None].repeat(len(settings), axis=1), settings)
            mean, variance = response.moments(points.reshape(-1, points.shape[-1]))
            return Moments(mean.reshape(shape), variance.reshape(shape))
        mean, variance = np.zeros((2, *shape))
        for _, own in experiments_in(segments_of(np.delete(settings, -2, axis=1))[0]):
            e, points = int(settings[own[0], -1]), self.points(x, settings[own[0], :-2])
            if isinstance(response, EmulatedCurves):
                mean[:, own], variance[:, own] = response.along(e, points, settings[own, -2])
            else:
                mean[:, own] = self._curves.along(e, self.natural(points), settings[own, -2])
        return Moments(mean, variance)


def each_experiment(problem: Subject, given: Any, name: str) -> list[Any]:
    """One value for a problem without experiments; otherwise a mapping's, in their order."""
    if problem.experiment_labels is not None:
        return by_experiment(given, problem.experiment_labels, name)
    if isinstance(given, Mapping):
        raise TypeError(f"{name} is a dict, but the problem has no experiments=; pass one.")
    return [given]


def as_given(problem: InverseProblem, values: Sequence[Any]) -> Any:
    """The inverse of `each_experiment`."""
    labels = problem.experiment_labels
    return values[0] if labels is None else dict(zip(labels.tolist(), values, strict=True))


@contextmanager
def naming_experiment(problem: Subject, e: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if problem.experiment_labels is not None:
            error.add_note(f"That is in the experiment {problem.experiment_labels.tolist()[e]!r}.")
        raise


def is_joint(emulator_error: str) -> bool:
    return choice(emulator_error, "emulator_error", ("auto", "joint", "marginal")) != "marginal"
