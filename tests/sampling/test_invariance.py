"""Each move alone must pass Geweke's test. Each is also broken, to show that the test notices."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.likelihood.noise import NormalNoise
from pymc_inverse.likelihood.segment_sites import EmulatedSites
from pymc_inverse.sampling import moves
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.moves import dense_sweep, hamiltonian, particles, single_cases, transport
from pymc_inverse.sampling.moves.weights import OVERRELAXED
from pymc_inverse.sampling.proposals.frozen import FrozenError
from pymc_inverse.sampling.proposals.mass import Curvature, Mass, Momenta
from pymc_inverse.sampling.target import Part, Target, conjugate, population
from pymc_inverse.sampling.target.dense import DenseError
from pymc_inverse.sampling.target.population import HalfTPrior, Population
from tests.sampling.geweke import on_curves, on_rows

pytestmark = pytest.mark.any_stack

LIMIT = 4.2  # a false alarm in 1 test of 2,500, over 15 statistics


def gibbs(experiment):
    return Chain.draw_population


def paper_step(experiment):
    return single_cases.PaperStep().step


def site(experiment):
    return moves.SingleCases(experiment.mixture, 4).step


def particle(experiment):
    return moves.Particles(experiment.mixture, experiment.proposal).step


def carried(experiment):
    # The data change with every replicate, so this linearisation is a poor one.
    return moves.Transport(experiment.tuned_on, experiment.history, experiment.history).step


def relinearised(experiment):
    """For each replicate's own data, though at other states, so that the noise gets to move."""
    history = experiment.history
    return lambda chain: moves.Transport(chain.target, history[:2], history).step(chain)


def trajectory(experiment, frozen=False):
    target, states = experiment.tuned_on, experiment.history
    mass = Curvature(target, states).mass(35 * np.eye(target.q))
    move = moves.Hamiltonian(mass, FrozenError(target, states) if frozen else None)
    move.first_step = 0.45
    return move.step


def given_spread(experiment):
    curvature = Curvature(experiment.tuned_on, experiment.history)
    move = moves.GivenSpread(curvature, np.eye(experiment.target.q) / 35)
    move.first_step = 0.5
    return move.step


def stretch(experiment):
    return moves.Stretch(experiment.target.population.prior, np.ones(3)).step


def untuned(kind):
    return lambda experiment: lambda chain: kind().step(chain)


def penalty(m, C):
    return -0.5 * ((m[0] - 0.4) / 0.1) ** 2


def wrapped(owner, name, change):
    """A fault: `change` gets the original and its arguments."""
    original = getattr(owner, name)
    return owner, name, lambda *arguments: change(original, *arguments)


def wrong_count(draw, mu, a, scale, nu, *rest):
    return draw(mu, a, scale, nu + 2, *rest)


def unchecked(chain, proposal, correction=0.0):
    chain.state = proposal
    return True


def cold_globals(draw, *arguments):
    momenta = draw(*arguments)
    return momenta._replace(globals=0.3 * momenta.globals)


def unlinearised(propose, *arguments):
    pools, log_weight, *rest = propose(*arguments)
    return pools, 0 * log_weight, *rest


def halved_effects(step, move, chain):
    step(move, chain)
    positions = chain.target.unknowns.positions(Part.EFFECTS)
    chain.set_values(positions, chain.state.values[positions] / 2)


def unshifted(log_density, law, *arguments):
    return log_density(replace(law, shift=0 * law.shift), *arguments)


WRONG_COUNT = wrapped(conjugate, "draw_population", wrong_count)
UNTRUNCATED = population, "rejected_draws", lambda m, C, n, rng: np.empty((0, 2))
UNCHECKED = Chain, "accept", unchecked
STALE = HalfTPrior, "conjugate", lambda prior, C, rng: prior.niw._replace(scale=np.eye(len(C)) / 10)
ALWAYS_MOVE = wrapped(single_cases, "choose_each", lambda choose, w, u: choose(w, 1e-9 * u))
ALWAYS_IN_TURN = wrapped(dense_sweep, "_sweep", lambda sweep, *a: sweep(*a[:-1], 1e-9 * a[-1]))
NO_POPULATION = Population, "log_density", lambda self, x, m, C: np.zeros(x.shape[1:])
NO_SHIFT = wrapped(Population, "log_density", unshifted)
NO_DENSITY = particles, "log_density", lambda mixture, x: 0.0
UNCOUPLED = DenseError, "coupling", lambda *_: 0.0
UNCUT = wrapped(particles, "_move", lambda move, *a: move(*a[:4], False, *a[5:]))
UNSHIFTED_POOL = particles, "as_candidates", lambda shift: 0.0
UNLINEARISED = wrapped(transport, "_propose", unlinearised)
NO_TAILS = HalfTPrior, "tail_power", 0.0
TILTED_NOISE = transport, "_of_noise", lambda given, values: -4 * values.sum()
HOT = wrapped(Mass, "draw", lambda draw, *a: Momenta(*(1.5 * part for part in draw(*a))))
COLD_GLOBALS = wrapped(Mass, "draw", cold_globals)
ALWAYS = hamiltonian, "probability", lambda change: float(np.isfinite(change))
NO_PRIOR = HalfTPrior, "log_density", lambda self, C: 0.0
NO_LIKELIHOOD = wrapped(Target, "log_likelihood", lambda *_: 0.0)
TOO_PRECISE = wrapped(NormalNoise, "precision", lambda precision, *a: 4 * precision(*a))
SHIFTED_RESPONSE = wrapped(EmulatedSites, "draw_response", lambda draw, *a: draw(*a) + 0.2)

UNKNOWN, PRECISE = {"noise_sd": pmi.NoisePrior(0.17, 0.7)}, {"noise_sd": 0.05}
TRUNCATED, EXTRA = {"truncated": True}, {"extra": penalty}
LENGTH = UNKNOWN | {"noise_length": pmi.NoisePrior(0.3, 0.7)}
WEAK, DIAGONAL = {"prior": None}, {"prior": pmi.WeakPrior(correlated=False)}
COVARIATE = {"covariates": {"a": np.repeat([0.0, 1, 2, 4], 3)}}
GLOBALS = {"shared": ["c"], "discrepancy": pmi.Discrepancy(0.2, 1.0)} | COVARIATE
LAW = {"relative_noise": pmi.NoisePrior(0.1), "noise_df": 4, "censored_below": 0.5} | UNKNOWN
BASIS, DENSE, SIMULATOR = ({"form": form} for form in ("basis", "dense", "simulator"))

# By name: the move, the problem and its options, and the fault.
CASES = {
    "gibbs": (gibbs, on_rows, {}, WRONG_COUNT),
    "gibbs-truncated": (gibbs, on_rows, TRUNCATED, UNTRUNCATED),
    "gibbs-extra": (gibbs, on_rows, EXTRA, UNCHECKED),
    "gibbs-weak": (gibbs, on_curves, WEAK | COVARIATE, STALE),
    "gibbs-diagonal": (gibbs, on_curves, DIAGONAL, STALE),
    "paper": (paper_step, on_rows, {}, ALWAYS_MOVE),
    "paper-dense": (paper_step, on_rows, DENSE, ALWAYS_IN_TURN),
    "site-simulator": (site, on_rows, SIMULATOR, NO_POPULATION),
    "site-basis": (site, on_rows, BASIS, NO_POPULATION),
    "site-law": (site, on_curves, GLOBALS | LAW, NO_SHIFT),
    "site-dense": (site, on_rows, DENSE | EXTRA, NO_POPULATION),
    "particle": (particle, on_rows, {}, NO_DENSITY),
    "particle-dense": (particle, on_rows, DENSE | PRECISE, UNCOUPLED),
    "particle-basis": (particle, on_rows, BASIS, NO_DENSITY),
    "particle-truncated": (particle, on_rows, SIMULATOR | TRUNCATED, UNCUT),
    "particle-extra": (particle, on_rows, EXTRA, UNCHECKED),
    "particle-globals": (particle, on_curves, GLOBALS | DIAGONAL, UNSHIFTED_POOL),
    "transport": (carried, on_rows, {}, UNLINEARISED),
    "transport-basis": (carried, on_rows, BASIS | TRUNCATED, UNLINEARISED),
    "transport-extra": (carried, on_rows, SIMULATOR | EXTRA, UNCHECKED),
    "transport-globals": (carried, on_curves, GLOBALS | WEAK, NO_TAILS),
    "transport-noise": (carried, on_rows, UNKNOWN, TILTED_NOISE),
    "transport-noise-curves": (relinearised, on_curves, UNKNOWN, TILTED_NOISE),
    "hamiltonian": (trajectory, on_rows, {}, HOT),
    "hamiltonian-dense": (trajectory, on_rows, DENSE, HOT),
    "hamiltonian-noise": (trajectory, on_rows, SIMULATOR | UNKNOWN, HOT),
    "hamiltonian-basis": (trajectory, on_rows, BASIS | UNKNOWN, COLD_GLOBALS),
    "hamiltonian-frozen": (partial(trajectory, frozen=True), on_rows, PRECISE, ALWAYS),
    "hamiltonian-frozen-basis": (
        partial(trajectory, frozen=True),
        on_rows,
        BASIS | PRECISE,
        ALWAYS,
    ),
    "hamiltonian-curves": (trajectory, on_curves, BASIS | GLOBALS | UNKNOWN, HOT),
    "hamiltonian-law": (trajectory, on_curves, GLOBALS | LAW | DIAGONAL, HOT),
    "hamiltonian-simulator": (trajectory, on_curves, SIMULATOR | GLOBALS | LENGTH, HOT),
    "given_spread": (given_spread, on_curves, GLOBALS | WEAK, HOT),
    "stretch": (stretch, on_curves, WEAK | COVARIATE, NO_PRIOR),
    "stretch-diagonal": (stretch, on_curves, DIAGONAL, NO_PRIOR),
    "effects": (
        untuned(moves.Effects),
        on_curves,
        COVARIATE,
        wrapped(moves.Effects, "step", halved_effects),
    ),
    "weights": (lambda _: moves.Weights(OVERRELAXED).step, on_rows, BASIS | UNKNOWN, TOO_PRECISE),
    "weights-curves": (untuned(moves.Weights), on_curves, BASIS | GLOBALS, TOO_PRECISE),
    "noise-dense": (untuned(moves.NoiseWalk), on_rows, DENSE | UNKNOWN, NO_LIKELIHOOD),
    "noise-law": (untuned(moves.NoiseWalk), on_curves, LAW, NO_LIKELIHOOD),
    "noise_length": (untuned(moves.NoiseLength), on_curves, LENGTH | GLOBALS, SHIFTED_RESPONSE),
}


def test_every_move_has_a_case():
    names = {name.split("-")[0] for name in CASES}
    assert {move.name for move in moves.CONDITIONAL + moves.CARRIERS} <= names


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_move_preserves_the_joint_law(name):
    move, make, options, _ = CASES[name]
    assert make(**options).worst_z(move) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_deliberate_error_is_caught(name, monkeypatch):
    move, make, options, fault = CASES[name]

    def broken(experiment):
        step = move(experiment)

        def faulty(chain):
            # Only the move sees the fault; the statistics that judge it do not.
            with monkeypatch.context() as patch:
                patch.setattr(*fault)
                step(chain)

        return faulty

    assert make(**options).worst_z(broken, enough=1.5 * LIMIT) > LIMIT


def test_a_state_without_likelihood_raises_instead_of_freezing():
    experiment = on_rows()
    chain = experiment.draw()
    chain.state = replace(chain.state, x=chain.state.x * np.nan)
    with pytest.raises(FloatingPointError, match="log-likelihood of the chain's state"):
        site(experiment)(chain)
