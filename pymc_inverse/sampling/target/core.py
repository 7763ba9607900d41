"""The target as a frozen record of its parts, with the box of X as the unit cube."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from ...likelihood.noise import Noise, Slopes
from ...likelihood.response import Linearised, SiteResponse
from ...likelihood.sites import Table
from ...problem.unknowns import Unknown
from .candidates import summed_by_case
from .conjugate import Collapsed
from .data import Data
from .population import Population


class Part(Flag):
    """What a state is made of. A move says which parts it changes."""

    INPUTS = auto()
    POPULATION = auto()  # m and C
    NOISE = auto()  # globals that scale the noise
    LENGTH = auto()  # the noise's correlation length
    WEIGHTS = auto()  # globals in which the mean is linear
    EFFECTS = auto()  # globals in which the population's mean is linear
    OTHER = auto()  # any other globals, which only trajectories move
    GLOBALS = NOISE | WEIGHTS | EFFECTS | OTHER


@dataclass(frozen=True, eq=False)
class State:
    x: np.ndarray  # (cases, q)
    m: np.ndarray
    C: np.ndarray
    values: np.ndarray  # of the globals, whose prior is standard normal


class Gradient(NamedTuple):
    """A log-density, and its gradients in the inputs and in the globals."""

    value: float
    likelihood: float  # its part of the value
    inputs: np.ndarray
    values: np.ndarray


class Pulls(NamedTuple):
    """What a global's own gradient is made from."""

    points: np.ndarray  # the sites'
    likelihood: Slopes
    means: np.ndarray  # (cases, q): the population's gradient in each case's mean


class Columns(NamedTuple):
    """The slopes of the entries' mean in some globals, of which k bear on each output."""

    slope: np.ndarray  # (J, k, sites, P)
    positions: np.ndarray  # (J, k): which values they are


@dataclass(frozen=True, eq=False)
class Local:
    """The likelihood at one state, to first order."""

    given: "Target"
    values: np.ndarray
    points: np.ndarray
    at: Linearised
    precision: np.ndarray  # (sites, entries): each one's information about its mean

    @classmethod
    def without_slopes(cls, given: "Target", state: State) -> "Local":
        """For what needs none in the points, at less than half the cost."""
        points = given.data.points_at(state.x)
        at = given.response.moments(points)
        precision = given.noise.precision(given.data.observed, at)
        return cls(given, state.values, points, Linearised(*at, points[:0], points[:0]), precision)

    @property
    def slope(self) -> np.ndarray:
        """In the inputs: (sites, entries, q)."""
        return self.at.slope[..., : self.given.q]

    @property
    def gap(self) -> np.ndarray:
        gap = self.given.data.observed - self.at.mean
        return np.where(np.isnan(gap), 0.0, gap)


class Global(ABC):
    """How one of the problem's unknowns enters the target. `normal` is its slice of the values."""

    part: ClassVar[Part] = Part.OTHER
    start_sd: ClassVar[float] = 0.0  # of its values where chains begin
    in_trace: ClassVar[bool] = True

    def __init__(self, unknown: Unknown) -> None:
        self.shape, self.prior = unknown.shape, unknown.prior
        self.size = int(np.prod(unknown.shape))

    @abstractmethod
    def given(self, target: "Target", normal: np.ndarray) -> "Target":
        """The target with this unknown held fixed."""

    @abstractmethod
    def gradient(self, given: "Target", pulls: Pulls, normal: np.ndarray) -> np.ndarray: ...

    def columns(self, local: Local, normal: np.ndarray) -> Columns | None:
        """If it moves the entries' mean."""
        return None

    def information(self, local: Local) -> np.ndarray | float:
        """Fisher's, of each value, from anything that it moves but a mean."""
        return 0.0

    def reported(self, target: "Target", normal: np.ndarray) -> np.ndarray:
        """As a trace has it."""
        return self.prior.from_normal(normal.reshape(self.shape))


class Unknowns:
    """A target's globals by name, laid end to end in `State.values`."""

    def __init__(self, rows: Mapping[str, Global]) -> None:
        self.rows, self.spans = dict(rows), {}
        self.size, self.parts = 0, Part(0)
        self._positions: dict[Part, np.ndarray] = {}
        for name, row in rows.items():
            self.spans[name] = slice(self.size, self.size + row.size)
            self.size += row.size
            self.parts |= row.part

    def each(self, values: np.ndarray) -> Iterator[tuple[Global, np.ndarray]]:
        return ((row, values[self.spans[name]]) for name, row in self.rows.items())

    def positions(self, parts: Part) -> np.ndarray:
        """Of the values that belong to any of these parts."""
        if parts not in self._positions:
            belongs = np.zeros(self.size, dtype=bool)
            for name, row in self.rows.items():
                belongs[self.spans[name]] = row.part in parts
            self._positions[parts] = np.flatnonzero(belongs)
        return self._positions[parts]

    def without(self, *names: str) -> "Unknowns":
        return Unknowns({name: row for name, row in self.rows.items() if name not in names})

    def columns(self, local: Local, parts: Part = Part.GLOBALS) -> Columns:
        """Those of all the globals among `parts`, side by side."""
        nothing = local.given.data.by_output(local.precision)[:, None][:, :0]
        slopes, positions = [nothing], [np.empty((len(nothing), 0), int)]
        for name, row in self.rows.items():
            span = self.spans[name]
            own = row.columns(local, local.values[span]) if row.part in parts else None
            if own is not None:
                slopes.append(own.slope)
                positions.append(span.start + own.positions)
        return Columns(np.concatenate(slopes, axis=1), np.concatenate(positions, axis=1))

    def restored(self, reported: Mapping[str, np.ndarray]) -> np.ndarray:
        """The values, from each unknown as a trace has it."""
        each = (row.prior.to_normal(reported[name]).ravel() for name, row in self.rows.items())
        return np.concatenate([np.empty(0), *each])


class EmulatorError:
    """What ties the cases' likelihoods together: here, nothing.

    An error of low rank is this one, with weights among the globals. See `dense` for the other.
    """

    couples_cases: ClassVar[bool] = False

    def log_likelihood(self, given: "Target", points: np.ndarray) -> float:
        at = given.response.moments(points)
        return given.noise.log_density_by_site(given.data.observed, at).sum()

    def slopes(self, given: "Target", points: np.ndarray) -> Slopes:
        return given.noise.slopes(given.data.observed, given.response.linearise(points))

    def coupling(self, given: "Target", x: np.ndarray) -> float:
        """What the log-likelihood has beyond the sum of the cases' own."""
        return 0.0


# Like `EmulatorError.slopes`, of the likelihood or of anything close to it.
Likelihood: TypeAlias = Callable[["Target", np.ndarray], Slopes]


@dataclass(frozen=True, eq=False)
class Target:
    """Moves that leave the globals alone work with the target `given` them, which has none."""

    data: Data  # the measurements, as entries at sites
    response: SiteResponse  # H at each site's point
    error: EmulatorError  # what ties cases together
    noise: Noise  # the law of an entry around the response
    population: Population  # the law of X, with its covariates, truncation and prior
    unknowns: Unknowns  # those that belong to no case

    @property
    def q(self) -> int:
        return self.population.shift.shape[1]

    @property
    def n_cases(self) -> int:
        return self.population.shift.shape[0]

    def given(self, values: np.ndarray) -> "Target":
        target = self._without_unknowns
        for row, normal in self.unknowns.each(values):
            target = row.given(target, normal)
        return target

    def with_table(self, table: Table) -> "Target":
        """For other measurements or another noise, in the same rows."""
        sites = self.data.make_sites(table)
        data = replace(
            self.data, table=table, observed=sites.observed, discrepancy=sites.discrepancy
        )
        response = sites.response.rescaled(data.rescaling)
        return replace(self, data=data, response=response, noise=sites.noise)

    def log_likelihood(self, x: np.ndarray) -> float:
        """Of a target that has no globals left."""
        value = self.error.log_likelihood(self, self.data.points_at(x))
        return value + self.noise.leftover.total()

    def case_log_likelihood(self, candidates: np.ndarray) -> np.ndarray:
        """The same for each candidate alone, (cases, K), less what no input changes."""
        at = self.response.moments(self.data.points(candidates))
        by_site = self.noise.log_density_by_site(self.data.observed, at)
        return summed_by_case(candidates, self.data.case, by_site)

    def gradient(
        self,
        x: np.ndarray,
        values: np.ndarray,
        law: Collapsed,
        likelihood: Likelihood | None = None,
    ) -> Gradient:
        """Of the log-posterior up to a constant, with `law` for the inputs."""
        given = self.given(values)
        points = given.data.points_at(x)
        slopes = (likelihood or self.error.slopes)(given, points)
        value, on_means = law.log_density(x, given.population.shift)
        on_inputs = self.data.by_case(slopes.points[:, : x.shape[1]]) - on_means
        if not values.size:
            return Gradient(value + slopes.value, slopes.value, on_inputs, values)
        pulls = Pulls(points, slopes, on_means)
        each = [row.gradient(given, pulls, normal) for row, normal in self.unknowns.each(values)]
        fit = slopes.value + given.noise.leftover.total()
        value += fit - values @ values / 2
        return Gradient(value, fit, on_inputs, np.concatenate(each) - values)

    def linearise(self, state: State) -> Local:
        given = self.given(state.values)
        points = given.data.points_at(state.x)
        at = given.response.linearise(points)
        precision = given.noise.precision(given.data.observed, at.moments)
        return Local(given, state.values, points, at, precision)

    def reported(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The globals as a trace has them."""
        rows, spans = self.unknowns.rows, self.unknowns.spans
        return {k: row.reported(self, values[spans[k]]) for k, row in rows.items() if row.in_trace}

    @cached_property
    def _without_unknowns(self) -> "Target":
        return replace(self, unknowns=Unknowns({}))
