"""Simulated studies, stated as a newcomer would state them.

Each has no prior, a guess of the noise that is wrong by a factor of two, the textbook's inputs on
linear scales, and a box that is off-centre and 5 to 20 times the population's width of four sds.
Defaults may be chosen on `TUNING`; `HELD_OUT` is for reports alone.

Only the public names of 0.2.0 are used here, so that the release can run them too.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

import pymc_inverse as pmi

RUNS_PER_COLUMN = 10  # for each input and condition, as the manual advises
REPEATS = 3  # of each case, where there are conditions
NOISE_LOG_SD = 1.0


class Input(NamedTuple):
    low: float
    high: float
    mean: float
    sd: float


class Data(NamedTuple):
    inputs: np.ndarray  # (cases, q), hidden from the package
    conditions: np.ndarray  # (cases, repeats, conditions)
    observed: np.ndarray  # (cases, repeats, outputs or places)
    noise_guess: np.ndarray


@dataclass(frozen=True)
class FirstTry:
    field_of_work: str
    traits: str
    simulator: Callable  # vectorised over leading axes; NaN where its solver fails
    inputs: dict[str, Input]
    noise: float | tuple[float, ...]  # the true sd of each output
    n_cases: int = 25
    correlation: float = 0.0  # of the first two inputs
    conditions: dict[str, tuple[float, float]] = field(default_factory=dict)
    places: np.ndarray | None = None  # of a curve
    misfit: Callable | None = None  # (outputs, rng) -> what the simulator misses
    mirror: float | None = None  # the first input explains the data equally on either side of this
    runs: int | None = None

    @property
    def budget(self):
        return self.runs or RUNS_PER_COLUMN * (len(self.inputs) + len(self.conditions))

    def simulate(self, seed):
        rng = np.random.default_rng([seed, zlib.crc32(self.field_of_work.encode())])
        repeats = REPEATS if self.conditions else 1
        low, high = np.reshape(list(self.conditions.values()), (-1, 2)).T
        conditions = rng.uniform(low, high, (self.n_cases, repeats, low.size))
        inputs = self._draw_inputs(rng)
        exact = self.simulator(inputs[:, None], conditions)
        observed = exact + np.multiply(self.noise, rng.standard_normal(exact.shape))
        if self.misfit is not None:
            observed += self.misfit(exact, rng)
        guess = np.multiply(self.noise, rng.choice([0.5, 2.0]))
        return Data(inputs, conditions, observed, guess)

    def problem(self, seed):
        data = self.simulate(seed)
        _, repeats, n_values = data.observed.shape
        stated = {
            "bounds": {name: (one.low, one.high) for name, one in self.inputs.items()},
            "noise_sd": pmi.NoisePrior(data.noise_guess, NOISE_LOG_SD),
        }
        if self.places is not None:
            groups = np.arange(self.n_cases).repeat(n_values)
            along = np.tile(self.places, self.n_cases)
            return pmi.InverseProblem(data.observed.ravel(), groups=groups, along=along, **stated)
        if self.conditions:
            columns = np.concatenate(data.conditions).T
            stated["conditions"] = dict(zip(self.conditions, columns, strict=True))
            stated["groups"] = np.arange(self.n_cases).repeat(repeats)
        return pmi.InverseProblem(np.concatenate(data.observed), **stated)

    def _draw_inputs(self, rng):
        _, _, mean, sd = np.transpose(list(self.inputs.values()))
        correlation = np.eye(mean.size)
        correlation[0, 1] = correlation[1, 0] = self.correlation
        root = np.linalg.cholesky(correlation)
        return mean + sd * (rng.standard_normal((self.n_cases, mean.size)) @ root.T)


def _columns(x):
    """Each input or condition, with a last axis for the outputs or the places."""
    return np.moveaxis(np.asarray(x, dtype=float), -1, 0)[..., None]


# Tuning

CRACK_LENGTHS = np.array([*range(11, 36, 2), 37.8, 41.8, 49.8])  # mm
NOTCH, PANEL_WIDTH, STRESS_RANGE = 9.0, 152.4, 48.26  # mm, mm, MPa: as in Virkler's tests
GAUSS_NODES = np.array([-1, 1]) / np.sqrt(3)


def cycles_to_length(x, d=None):
    """Paris' law, da/dN = C ΔK^n, for a centre crack; two Gauss points between lengths."""
    log_c, exponent = _columns(x)[..., None]
    edges = np.append(NOTCH, CRACK_LENGTHS) / 1000
    half_steps = np.diff(edges) / 2
    lengths = edges[:-1, None] + half_steps[:, None] * (1 + GAUSS_NODES)
    secant = 1 / np.cos(np.pi * lengths / (PANEL_WIDTH / 1000))
    intensity = STRESS_RANGE * np.sqrt(np.pi * lengths * secant)
    slowness = np.exp(-log_c - exponent * np.log(intensity))
    return np.cumsum(half_steps * slowness.sum(axis=-1), axis=-1)


def _bow(size):
    """One bend that all cases share, and that no inputs give."""

    def misfit(exact, rng):
        position = np.linspace(0, 1, exact.shape[-1])
        return size * (np.cos(2 * np.pi * position**0.9) + 0.5 * (1 - position) ** 4)

    return misfit


def _bow_and_wander(exact, rng):
    """A real crack also speeds up and slows down by chance, most while it is short."""
    steps = 12_000 / CRACK_LENGTHS * rng.standard_t(4, exact.shape)
    return _bow(3000)(exact, rng) + steps.cumsum(axis=-1)


def cantilever(x, d):
    """The sag at the middle and the tip of a unit beam, in a clamp that gives."""
    (stiffness, clamp), (load,) = _columns(x), _columns(d)
    stations = np.array([0.5, 1.0])
    return load * (stations**2 * (3 - stations) / (6 * stiffness) + stations / clamp)


def spot_radius(x, d=None):
    """A Gaussian beam in five colours, in µm, at a screen that is `defocus` mm from its waist."""
    defocus, waist = _columns(x)
    wavelengths = np.array([0.405, 0.488, 0.633, 0.85, 1.064])
    return np.hypot(waist, 1000 * defocus * wavelengths / (np.pi * waist))


def pressure_drop(x, d=None):
    """Per metre of pipe, in kPa, at five flows. Friction jumps at a Reynolds number of 2,300."""
    viscosity, bore = _columns(x) / 1000
    density, flows = 900, np.array([0.02, 0.05, 0.1, 0.2, 0.3]) / 1000
    speed = flows / (np.pi * bore**2 / 4)
    reynolds = density * speed * bore / viscosity
    friction = np.where(reynolds < 2300, 64 / reynolds, 0.316 * reynolds**-0.25)
    return friction * density * speed**2 / (2 * bore) / 1000


def self_heating(x, d=None):
    """Semenov's steady excess temperature in five ovens. There is none if the batch runs away."""
    release, sensitivity = _columns(x)
    ovens = np.linspace(0, 20, 5)  # K above the reference
    semenov = release * sensitivity * np.exp(sensitivity * ovens)
    steady = -special.lambertw(-np.minimum(semenov, 0.999 / np.e)).real / sensitivity
    return np.where((semenov < 1 / np.e).all(axis=-1, keepdims=True), steady, np.nan)


RING_TIMES = np.linspace(0, 1.5, 16)


def ring_down(x, d=None):
    """A damped oscillator that is let go from rest."""
    amplitude, frequency, damping = _columns(x)
    damped = np.sqrt(1 - damping**2)
    phase = frequency * damped * RING_TIMES
    swing = np.cos(phase) + damping / damped * np.sin(phase)
    return amplitude * np.exp(-damping * frequency * RING_TIMES) * swing


TUNING = {
    "cracks": FirstTry(
        "Fatigue",
        "curves, a ridge, misfit",
        cycles_to_length,
        {"lnC": Input(-26, -18, -23.6, 0.25), "n": Input(2.2, 4.8, 3.06, 0.1)},
        noise=2000,
        correlation=-0.97,
        places=CRACK_LENGTHS,
        misfit=_bow(1500),
    ),
    "cantilever": FirstTry(
        "Structures",
        "poles near the box",
        cantilever,
        {"stiffness": Input(0.3, 12, 2.1, 0.15), "clamp": Input(1, 70, 9, 1)},
        noise=(0.01, 0.01),
        n_cases=20,
        conditions={"load": (5, 20)},
    ),
    "laser": FirstTry(
        "Optics",
        "two branches",
        spot_radius,
        {"defocus": Input(-4, 11.5, 2.5, 0.2), "waist": Input(8, 60, 20, 1)},
        noise=(0.3,) * 5,
        mirror=0.0,
    ),
    "pipe": FirstTry(
        "Hydraulics",
        "a step",
        pressure_drop,
        {"viscosity": Input(1, 20, 6, 0.4), "bore": Input(6, 20, 10, 0.25)},
        noise=(0.01, 0.02, 0.04, 0.2, 0.3),
    ),
    "runaway": FirstTry(
        "Process safety",
        "the solver fails",
        self_heating,
        {"release": Input(0.2, 4, 1.2, 0.08), "sensitivity": Input(0.01, 0.1, 0.05, 0.002)},
        noise=(0.02,) * 5,
    ),
    "ring_down": FirstTry(
        "Vibration",
        "curves that change sign",
        ring_down,
        {
            "amplitude": Input(1, 25, 6, 0.5),
            "frequency": Input(1, 12, 4.5, 0.25),
            "damping": Input(0.01, 0.8, 0.2, 0.02),
        },
        noise=0.08,
        n_cases=15,
        places=RING_TIMES,
    ),
}

# Held out

GAS_CONSTANT = 8.314e-3  # kJ / (mol K)


def conversion(x, d=None):
    """Of a first-order reaction with Arrhenius' rate, after ten minutes at five temperatures."""
    log_a, energy = _columns(x)
    kelvin = np.linspace(330, 375, 5)
    return -np.expm1(-600 * np.exp(log_a - energy / (GAS_CONSTANT * kelvin)))


def throw(x, d):
    """The range on level ground, which is the same at 45° ± any angle, and the speed by radar."""
    (angle, speed), (charge,) = _columns(x), _columns(d)
    launch = speed * np.sqrt(charge)
    reach = launch**2 * np.sin(np.radians(2 * angle)) / 9.81
    return np.concatenate([reach, launch], axis=-1)


def slip(x, d=None):
    """A bolted joint's movement under five loads. Once friction gives, it takes up its play."""
    stiffness, grip = _columns(x)
    loads, play = np.array([10.0, 20.0, 45.0, 52.0, 60.0]), 0.3
    return loads / stiffness + np.where(loads > grip, play + (loads - grip) / 50, 0)


def far_voltage(x, d=None):
    """Per unit, at the end of a feeder under five loads. Beyond collapse there is no solution."""
    resistance, reactance = _columns(x)
    active = np.array([1.0, 0.8, 0.5, 0.3, 1.1])
    reactive = np.array([0.1, 0.3, 0.6, 0.8, 0.4])
    half = 0.5 - (resistance * active + reactance * reactive)
    discriminant = half**2 - (resistance**2 + reactance**2) * (active**2 + reactive**2)
    solved = ((discriminant > 0) & (half > 0)).all(axis=-1, keepdims=True)
    return np.where(solved, np.sqrt(np.abs(half + np.sqrt(np.abs(discriminant)))), np.nan)


PUMPING_DAYS = np.geomspace(0.005, 2, 12)


def drawdown(x, d=None):
    """Theis' solution, in metres, 60 m from a well that pumps 1,000 m³ a day."""
    transmissivity, storativity = _columns(x)
    u = 60**2 * storativity / (4 * transmissivity * PUMPING_DAYS)
    return 1000 / (4 * np.pi * transmissivity) * special.exp1(u)


def _leakage(exact, rng):
    """Water from the layer above flattens the late drawdown."""
    return -0.02 * exact * PUMPING_DAYS / PUMPING_DAYS[-1]


FISH_AGES = np.arange(1.0, 13)


def fish_length(x, d=None):
    """Von Bertalanffy's growth, in cm."""
    final_length, rate, start = _columns(x)
    return -final_length * np.expm1(-rate * (FISH_AGES - start))


HELD_OUT = {
    "kinetics": FirstTry(
        "Chemistry",
        "a ridge, plateaus",
        conversion,
        {"lnA": Input(8, 24, 13.5, 0.5), "energy": Input(45, 95, 60, 1.5)},
        noise=(0.005,) * 5,
        correlation=0.98,
    ),
    "throw": FirstTry(
        "Ballistics",
        "two branches",
        throw,
        {"angle": Input(5, 80, 27, 1.5), "speed": Input(10, 70, 25, 1)},
        noise=(0.4, 0.1),
        n_cases=20,
        conditions={"charge": (0.6, 1.4)},
        mirror=45.0,
    ),
    "joint": FirstTry(
        "Fasteners",
        "a step",
        slip,
        {"stiffness": Input(20, 300, 80, 6), "grip": Input(5, 100, 33, 2)},
        noise=(0.005,) * 5,
    ),
    "feeder": FirstTry(
        "Power grids",
        "the solver fails",
        far_voltage,
        {"resistance": Input(0.005, 0.25, 0.06, 0.005), "reactance": Input(0.01, 0.4, 0.12, 0.01)},
        noise=(0.001,) * 5,
    ),
    "well": FirstTry(
        "Groundwater",
        "curves, misfit",
        drawdown,
        {
            "transmissivity": Input(30, 1500, 250, 25),
            "storativity": Input(5e-5, 3e-3, 5e-4, 6e-5),
        },
        noise=0.02,
        n_cases=20,
        places=PUMPING_DAYS,
        misfit=_leakage,
    ),
    "fish": FirstTry(
        "Fisheries",
        "curves",
        fish_length,
        {
            "final_length": Input(30, 250, 85, 6),
            "rate": Input(0.03, 1.2, 0.25, 0.025),
            "start": Input(-5, 1, -0.6, 0.2),
        },
        noise=0.6,
        n_cases=20,
        correlation=-0.6,
        places=FISH_AGES,
    ),
}

# A study of the size, scatter and misfit of Virkler's, on few runs. It is reported on its own.
VIRKLER = replace(
    TUNING["cracks"],
    inputs={"lnC": Input(-26.5, -21, -23.617, 0.4946), "n": Input(2.1, 4.1, 3.06, 0.2)},
    n_cases=68,
    correlation=-0.9908,
    noise=1000,
    misfit=_bow_and_wander,
    runs=12,
)

TRIES = TUNING | HELD_OUT | {"virkler": VIRKLER}
