"""The problems on which emulators and designs are compared. All are simulated, except the river.

Curves are given as wide tables. Defaults are chosen on `TUNING`, with the seeds from 100;
`HELD_OUT` is for reports alone.
"""

import numpy as np

import pymc_inverse as pmi

from .problems import four_inputs, garonne, paper_toy, river, springs


def _simulated(simulator, seed, inputs, noise, n=30, conditions=None, relative=False):
    """Each input is (low, high, true mean, true sd). The expert's means are about an sd off."""
    rng = np.random.default_rng([seed, len(inputs), n])
    low, high, mean, sd = np.array(list(inputs.values()), dtype=float).T
    x = rng.normal(mean, sd, (20 * n, mean.size))
    x = x[((x > low) & (x < high)).all(axis=1)][:n]
    d = {name: rng.uniform(*span, n) for name, span in (conditions or {}).items()}
    y = smooth(simulator)(x, np.reshape(list(d.values()), (len(d), n)).T)
    y = y + noise * (y if relative else 1) * rng.standard_normal(y.shape)
    guess = np.clip(mean + sd * rng.standard_normal(mean.size), low + sd, high - sd)
    problem = pmi.InverseProblem(
        y,
        conditions=d or None,
        noise_sd=noise * y if relative else noise,
        bounds={name: values[:2] for name, values in inputs.items()},
        prior=pmi.NIWPrior.from_expert(guess, 1.25 * sd),
    )
    return problem, simulator


def smooth(simulator):
    """Without its numerical noise."""
    return getattr(simulator, "smooth", simulator)


def _roughened(function, sd):
    """Noise that is a fixed function of the point, as a mesh's is."""

    def simulator(x, d):
        y = function(x, d)
        phase = 1e5 * np.log(x).sum(axis=-1, keepdims=True) * np.sqrt(2 + np.arange(y.shape[-1]))
        return y + sd * np.sqrt(2) * np.sin(phase)

    simulator.smooth = function
    return simulator


def _columns(x):
    return np.moveaxis(x, -1, 0)


def _drug(x, d):
    times = np.array([0.5, 1, 2, 5, 12, 24])
    out, absorbed, clearance = np.exp(_columns(x))[..., None]
    fall = np.exp(-out * times) - np.exp(-absorbed * times)
    return 4.5 * out * absorbed / (clearance * (absorbed - out)) * fall


def drug(seed):
    inputs = {
        "e": (-3.5, -1.5, -2.45, 0.13),
        "a": (-1.2, 3, 0.45, 0.5),
        "c": (-4.4, -2.2, -3.2, 0.22),
    }
    return _simulated(_drug, seed, inputs, 0.2)


def _weir(x, d):
    (gate, crest), level = _columns(x), d[..., 0]
    return gate * np.sqrt(level) + 3 * np.maximum(level - crest, 0)


def weir(seed):
    """A kink, where the water tops the crest."""
    inputs = {"gate": (0.5, 3, 1.5, 0.15), "crest": (1, 3, 2.1, 0.15)}
    return _simulated(_weir, seed, inputs, 0.05, 40, {"level": (0.5, 3.2)})


def _cooling(x, d):
    (fast, slow, share), times = _columns(x)[..., None], np.linspace(0.2, 8, 26)
    return 80 * (share * np.exp(-times / fast) + (1 - share) * np.exp(-times / slow))


def cooling(seed):
    """Curves."""
    inputs = {"fast": (0.2, 2, 0.7, 0.1), "slow": (2, 12, 5, 0.7), "share": (0.1, 0.9, 0.55, 0.06)}
    return _simulated(_cooling, seed, inputs, 0.5, 15)


def _orifice(x, d):
    (area, loss), head = _columns(x), d[..., 0]
    return np.stack([area * np.sqrt(head / (1 + loss)), head * loss / (1 + loss)], axis=-1)


def orifice(seed):
    """A noisy solver."""
    inputs = {"area": (0.5, 3, 1.4, 0.15), "loss": (0.1, 2.5, 0.9, 0.15)}
    return _simulated(_roughened(_orifice, 0.02), seed, inputs, 0.03, 30, {"head": (1, 5)})


def _borehole(x, d):
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = _columns(x)
    log = np.log(reach / radius)
    shaft = 2 * length * upper / (log * radius**2 * conductivity)
    flow = 2 * np.pi * upper * (upper_head - lower_head) / (log * (1 + shaft + upper / lower))
    return np.stack([flow, flow / (np.pi * radius**2) / 50, upper_head - flow * log / lower], -1)


def borehole(seed):
    """Eight inputs: the flow of Harper and Gupta (1983), its speed and a head."""
    inputs = {
        "radius": (0.05, 0.15, 0.09, 0.01),
        "reach": (100, 50_000, 20_000, 4000),
        "upper": (63_070, 115_600, 90_000, 5000),
        "upper_head": (990, 1110, 1060, 12),
        "lower": (63.1, 116, 85, 5),
        "lower_head": (700, 820, 750, 12),
        "length": (1120, 1680, 1450, 55),
        "conductivity": (9855, 12_045, 10_800, 220),
    }
    return _simulated(_borehole, seed, inputs, 1.0)


def _decay(x, d):
    return 100 * np.exp(-x[..., 0] * d[..., 0])


def decay(seed):
    """An output over four decades, with 5% noise."""
    inputs, times = {"rate": (0.15, 0.7, 0.4, 0.04)}, {"time": (0.5, 24)}
    return _simulated(_decay, seed, inputs, 0.05, 15, times, relative=True)


def _yielding(x, d):
    (modulus, strength), strain = _columns(x), d[..., 0]
    return np.minimum(modulus * strain, 0.95 * strength + 0.05 * modulus * strain)


def yielding(seed):
    """A kink: a bar that yields."""
    inputs = {"modulus": (120, 280, 205, 12), "strength": (250, 650, 420, 30)}
    return _simulated(_yielding, seed, inputs, 5.0, 40, {"strain": (0.5, 4)})


def _beam(x, d):
    (modulus, depth, density), load = _columns(x), d[..., 0]
    sag = 4000 * (load + 0.1 * density * depth) / (modulus * depth**3)
    return np.stack([sag, depth * np.sqrt(modulus / density)], axis=-1)


_BEAM = {"modulus": (20, 90, 45, 5), "depth": (3, 8, 5.2, 0.3), "density": (1.5, 4, 2.5, 0.2)}


def beam(seed):
    """A cantilever's sag and frequency."""
    return _simulated(_beam, seed, _BEAM, [0.05, 0.2], 30, {"load": (1, 6)})


def _reactor(x, d):
    (rate, barrier), warmth = _columns(x), d[..., 0]
    speed = rate * np.exp(barrier * (1 - 1 / warmth))
    return np.stack([speed / (1 + speed), 1 - np.exp(-speed / 3)], axis=-1)


def reactor(seed):
    """A noisy solver: the conversion in a stirred tank and in a tube."""
    inputs = {"rate": (0.3, 4, 1.5, 0.25), "barrier": (2, 12, 6, 0.8)}
    return _simulated(_roughened(_reactor, 0.004), seed, inputs, 0.01, 30, {"warmth": (0.8, 1.3)})


def _growth(x, d):
    (size, middle, width), days = _columns(x)[..., None], np.linspace(10, 90, 26)
    return size / (1 + np.exp((middle - days) / width))


def growth(seed):
    """Curves."""
    inputs = {"size": (8, 35, 19, 2.5), "middle": (35, 75, 54, 3), "width": (4, 15, 8.5, 0.8)}
    return _simulated(_growth, seed, inputs, 0.3, 15)


def _pendulum(x, d):
    (frequency, damping), times = _columns(x)[..., None], np.array([1.0, 2.2, 3.5])
    return np.exp(-damping * times) * np.cos(frequency * times)


def pendulum(seed):
    """It oscillates, so no transform should help."""
    inputs = {"frequency": (0.8, 3, 1.7, 0.18), "damping": (0.02, 0.5, 0.2, 0.04)}
    return _simulated(_pendulum, seed, inputs, 0.02)


# Each problem's budget.
TUNING = {
    paper_toy: 10,
    garonne: 20,
    springs: 25,
    four_inputs: 20,
    river: 12,
    drug: 14,
    weir: 20,
    cooling: 14,
    orifice: 20,
}
HELD_OUT = {borehole: 26, decay: 20, yielding: 20, beam: 16, reactor: 20, growth: 14, pendulum: 12}
PROBLEMS = {make.__name__: (make, runs) for make, runs in (TUNING | HELD_OUT).items()}
