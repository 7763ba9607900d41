"""The options of a problem, and rows of them in which every allowed pair meets."""

from functools import partial
from itertools import combinations, product

import numpy as np

import pymc_inverse as pmi

N_ROWS, GRID = 12, np.linspace(0, 1, 9)
CASE = np.arange(4).repeat(3)
_rng = np.random.default_rng(0)
LOAD, PLACE = _rng.random(4)[CASE], _rng.random(N_ROWS)

# Each factor's levels, as arguments of InverseProblem; the first is the plain one.
FACTORS = {
    "H": {"marginal": {}, "joint": {}, "simulator": {}},
    "transforms": {"untransformed": {}, "transformed": {}},
    "layout": {
        "rows": {"conditions": PLACE},
        "groups": {"conditions": PLACE, "groups": CASE},
        "curves": {"conditions": LOAD, "groups": CASE, "along": PLACE, "grid": GRID},
    },
    "experiments": {"one": {}, "experiments": {"experiments": np.tile(["u", "u", "v"], 4)}},
    "gaps": {"complete": {}, "missing": {}},
    "prior": {
        "expert": {},
        "weak": {"prior": pmi.WeakPrior()},
        "diagonal": {"prior": pmi.WeakPrior(correlated=False)},
    },
    "scales": {"linear": {}, "log": {"scales": {"a": "log", "c": "log"}}},
    "truncated": {"whole": {}, "truncated": {"truncated": True}},
    "noise_sd": {"known": {}, "unknown_noise": {"noise_sd": pmi.NoisePrior([0.1, 0.2], 0.4)}},
    "relative_noise": {
        "absolute": {},
        "relative": {"relative_noise": [0.1, 0.05]},
        "unknown_relative": {"relative_noise": pmi.NoisePrior(0.1, 0.6)},
    },
    "noise_df": {"normal": {}, "student": {"noise_df": 4}},
    "censored": {
        "uncensored": {},
        "censored": {"censored_below": [0.9, np.nan], "censored_above": [np.nan, 1.3]},
    },
    "noise_length": {
        "white": {},
        "length": {"noise_length": 0.3},
        "unknown_length": {"noise_length": pmi.NoisePrior(0.3, 0.5)},
    },
    "shared": {
        "varying": {},
        "shared": {"shared": ["c"]},
        "shared_normal": {"shared": {"c": (0.3, 0.4)}},
    },
    "covariates": {
        "alike": {},
        "covariates": {"covariates": {"a": np.array([0.0, 1, 2, 4])[CASE]}},
    },
    "discrepancy": {"sound": {}, "discrepancy": {"discrepancy": pmi.Discrepancy(0.1, 1.0)}},
}
PLAIN = {factor: next(iter(levels)) for factor, levels in FACTORS.items()}
FACTOR_OF = {level: factor for factor, levels in FACTORS.items() for level in levels}
LENGTHS = ("length", "unknown_length")
# The pairs that the package refuses, with the two arguments that its message must name.
REFUSED = {
    ("truncated", "covariates"): "covariates.*truncated",
    **{(layout, k): "noise_length.*along" for layout in ("rows", "groups") for k in LENGTHS},
    **{
        (law, length): f"noise_length.*{FACTOR_OF[law]}"
        for law in ("relative", "unknown_relative", "student", "censored")
        for length in LENGTHS
    },
}


def row_with(*levels):
    """All the levels of a row that is otherwise plain."""
    base = PLAIN | ({"layout": "curves"} if set(levels) & set(LENGTHS) else {})
    return tuple((base | {FACTOR_OF[level]: level for level in levels}).values())


def allowed_pairs():
    each = (product(*two) for two in combinations(FACTORS.values(), 2))
    return {pair for pairs in each for pair in pairs} - set(REFUSED)


def _covering_rows():
    """Greedily, the best of some random rows each time."""
    rng, left, rows = np.random.default_rng(0), allowed_pairs(), []
    while left:
        levels = [list(own) for own in FACTORS.values()]
        trials = [tuple(own[rng.integers(len(own))] for own in levels) for _ in range(300)]
        trials = [row for row in trials if REFUSED.keys().isdisjoint(combinations(row, 2))]
        rows.append(max(trials, key=lambda row: len(left.intersection(combinations(row, 2)))))
        left.difference_update(combinations(rows[-1], 2))
    return rows


# Each way that the emulator's error meets the noise takes three options, so those have rows too.
_ERRORS = product(("marginal", "joint"), ("groups", "curves"), ("normal", "student"))
_TRIPLES = [*_ERRORS, ("transformed", "marginal", "curves"), ("transformed", "joint", "curves")]
_TRIPLES += [("transformed", "joint", "curves", "student"), ("transformed", "joint", "experiments")]
ROWS = list(dict.fromkeys([*(row_with(*levels) for levels in _TRIPLES), *_covering_rows()]))


def name_of(row):
    return "-".join(level for level in row if level not in PLAIN.values()) or "plain"


def respond(rate, x, d, place=0.5):
    a, b, c = np.moveaxis(x, -1, 0)
    first = a + np.sin(rate * b * (place + d[..., 0])) * c
    return np.stack([first, np.exp(a * b * place) + c**2 * d[..., 0] / rate], axis=-1)


def respond_on_grid(rate, x, d):
    return respond(rate, x[..., None, :], d[..., None, :], GRID)


def make(row):
    """The problem, and its simulators in the order of its experiments."""
    rng = np.random.default_rng(1)
    y = rng.normal([1.0, 1.2], 0.2, (N_ROWS, 2))
    if "missing" in row:
        y[1, 0] = y[4, 1] = y[9, 1] = np.nan
    options = {
        "noise_sd": rng.uniform(0.1, 0.2, y.shape),
        "bounds": dict.fromkeys("abc", (0.2, 1.5)),
    }
    q = 3 if "varying" in row else 2
    options["prior"] = pmi.NIWPrior.from_expert([0.3] * q, [0.3] * q, a=2)
    for level in row:
        options |= FACTORS[FACTOR_OF[level]][level]
    simulator = respond_on_grid if "curves" in row else respond
    rates = (2.0, 3.0) if "experiments" in row else (2.0,)
    problem = pmi.InverseProblem(y, condition_bounds={"d": (0, 1)}, **options)
    return problem, [partial(simulator, rate) for rate in rates]
