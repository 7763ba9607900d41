"""From a study to its target."""

import numpy as np

from ...likelihood.response import Rescaling
from ...likelihood.sites import Table
from ...likelihood.study import Study
from ...problem import InverseProblem
from ...problem.unknowns import unknowns_of
from ...problem.weak_prior import WeakPrior
from .conjugate import NIW
from .core import EmulatorError, Target, Unknowns
from .data import Data
from .population import ConjugatePrior, Cube, HalfTPrior, Population
from .unknowns import GLOBALS


def build_target(study: Study, seen: np.ndarray | None = None) -> Target:
    """With marginal error; `joint` adds the rest. Only the `seen` measurements count, if given."""
    problem = study.problem
    make_sites = study.sites if seen is None else study.sites_of(seen)
    table = Table.of(problem)
    sites, population = make_sites(table), _population(problem)

    # X comes first, in the unit cube. Every other column is a constant of its site.
    free, q = problem.free, problem.varying.size
    points = study.points(np.zeros((sites.rows.size, free.size)), sites.conditions)
    order = np.append(free, np.delete(np.arange(points.shape[1]), free))
    rescaling = Rescaling.none(order.size)._replace(order=order)
    rescaling.origin[:q], rescaling.unit[:q] = population.cube

    case = problem.case_index[sites.rows]
    data = Data(
        observed=sites.observed,
        discrepancy=sites.discrepancy,
        case=case,
        first_site=np.searchsorted(case, np.arange(len(problem.case_labels) + 1)),
        conditions=points[:, order[q:]].copy(),
        table=table,
        make_sites=make_sites,
        rescaling=rescaling,
    )
    rows = {name: GLOBALS[name](unknown) for name, unknown in unknowns_of(problem).items()}
    response = sites.response.rescaled(rescaling)
    return Target(data, response, EmulatorError(), sites.noise, population, Unknowns(rows))


def conjugate_prior(
    cube: Cube, mu: np.ndarray, a: float, scale: np.ndarray, nu: float
) -> ConjugatePrior:
    """From its parameters on the working scale."""
    mu, scale = cube.law_to_unit(mu, scale)
    return ConjugatePrior(NIW(mu, float(a), scale, float(nu)))


def _population(problem: InverseProblem) -> Population:
    low, high = problem.input_box
    cube, stated = Cube(low, high - low), problem.prior
    if not isinstance(stated, WeakPrior):
        prior = conjugate_prior(cube, stated.mu, stated.a, stated.scale, stated.nu)
    elif low.size:
        prior = HalfTPrior.of(low.size, diagonal=not stated.correlated)
    else:
        prior = conjugate_prior(cube, low, 1, np.empty((0, 0)), 1)  # no input varies

    shift = np.zeros((len(problem.case_labels), low.size))
    design = np.empty((0, *shift.shape))
    if problem.covariates is not None:
        design = problem.covariates.shift(np.diag(problem.covariates.scale)) / cube.width
    return Population(cube, prior, problem.truncated, design, shift)
