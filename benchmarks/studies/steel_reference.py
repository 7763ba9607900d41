"""The coupons' posterior under the true law, by a plain sampler that shares no code with ours."""

import numba
import numpy as np
from scipy import stats

R0 = 20.0
N_SWEEPS, N_TRIES, ADAPT_EVERY = 4000, 12, 100


@numba.njit(cache=True)
def menegotto_pinto(strains, inputs):
    """The same law for many inputs at once, which the reference posterior needs."""
    out = np.zeros((len(inputs), strains.size))
    for run in range(len(inputs)):
        fy, modulus, b, cR1, cR2, a1, a3 = inputs[run]
        at_yield, side = fy / modulus, 0.0
        least, most, strain, stress = -at_yield, at_yield, 0.0, 0.0
        turn, turn_stress, corner, corner_stress, power = 0.0, 0.0, 1.0, 0.0, R0
        for k in range(strains.size):
            if (strains[k] - strain) * side < 0 or (side == 0 and abs(strains[k]) > 2.3e-15):
                least, most, first = min(least, strain), max(most, strain), side == 0
                side, turn, turn_stress = np.sign(strains[k] - strain), strain, stress
                hardening = (a3 if side > 0 else a1) * ((most - least) / (2 * at_yield)) ** 0.8
                level = side * fy * (1 + (0 if first else hardening)) * (1 - b)
                corner = (level - turn_stress + modulus * turn) / (modulus * (1 - b))
                corner_stress = level + b * modulus * corner
                plastic = abs((most if side > 0 else least) - corner) / at_yield
                power = R0 * (1 - cR1 * plastic / (cR2 + plastic))
            strain = strains[k]
            ratio = (strain - turn) / (corner - turn)
            shape = b * ratio + (1 - b) * ratio / (1 + abs(ratio) ** power) ** (1 / power)
            out[run, k] = stress = turn_stress + shape * (corner_stress - turn_stress)
    return out


@numba.njit(cache=True)
def residuals(strains, stresses, x):
    natural = x.copy()
    natural[4] = np.exp(x[4])
    return stresses - menegotto_pinto(strains, natural[None])[0]


@numba.njit(cache=True)
def squares(r, rho):
    """Of the innovations of an autoregression."""
    return r[0] ** 2 + ((r[1:] - rho * r[:-1]) ** 2).sum() / (1 - rho**2)


@numba.njit(cache=True)
def walk(strains, stresses, x, steps, needed, m, precision, sd, rho, low, high):
    """Metropolis steps of one coupon's inputs, in place. Returns its residuals and acceptances."""
    r, accepted = residuals(strains, stresses, x), 0
    energy = squares(r, rho) / sd**2 + (x - m) @ precision @ (x - m)
    for k in range(len(steps)):
        trial = x + steps[k]
        if (trial > low).all() and (trial < high).all():
            own = residuals(strains, stresses, trial)
            new = squares(own, rho) / sd**2 + (trial - m) @ precision @ (trial - m)
            if new - energy < 2 * needed[k]:
                x[:], r, energy, accepted = trial, own, new, accepted + 1
    return r, accepted


def chain(problem, curves, rng):
    """Draws of m and log sd. `curves` are each coupon's strains and stresses."""
    prior, (low, high), n = problem.prior, problem.input_box, len(curves)
    laws = problem.noise_prior, problem.noise_length_prior
    centre = np.log([np.ravel(law.median)[0] for law in laws])
    spread, rows = [np.ravel(law.log_sd)[0] for law in laws], sum(len(y) for _, y in curves)

    def log_noise_density(values, left):
        rho = np.exp(-1 / np.exp(values[1]))
        fit = sum(squares(r, rho) for r in left) / np.exp(2 * values[0])
        fit += 2 * rows * values[0] + (rows - n) * np.log1p(-(rho**2))
        return -(fit + (((values - centre) / spread) ** 2).sum()) / 2

    x = prior.mu + 0.1 * (high - low) * rng.uniform(-1, 1, (n, low.size))
    roots, sizes = np.tile(np.diag((high - low) / 50), (n, 1, 1)), np.ones(n)
    noise, history, draws = centre, [], []
    for sweep in range(N_SWEEPS):
        mean, weight = x.mean(axis=0), prior.a + n
        scale = prior.scale + (x - mean).T @ (x - mean)
        scale += prior.a * n / weight * np.outer(mean - prior.mu, mean - prior.mu)
        unit = np.outer(high - low, high - low)
        C = unit * stats.invwishart.rvs(prior.nu + n, scale / unit, random_state=rng)
        m = (prior.a * prior.mu + n * mean) / weight
        m += np.linalg.cholesky(C / weight) @ rng.standard_normal(m.size)
        given = m, np.linalg.inv(C), np.exp(noise[0]), np.exp(-1 / np.exp(noise[1])), low, high
        left, tuning = [], sweep < N_SWEEPS // 4
        for g, curve in enumerate(curves):
            steps = sizes[g] * rng.standard_normal((N_TRIES, m.size)) @ roots[g].T
            r, accepted = walk(*curve, x[g], steps, rng.exponential(size=N_TRIES), *given)
            sizes[g] *= np.exp(0.3 * tuning * (accepted / N_TRIES - 0.25))
            left.append(r)
        value = log_noise_density(noise, left)
        # The data fix the innovations' size, sd² / length, far better than either.
        for step in rng.standard_normal((2, 2)) @ [[0.007, 0], [0.02, 0.04]]:
            if (new := log_noise_density(noise + step, left)) - value > -rng.exponential():
                noise, value = noise + step, new
        if not tuning:
            draws.append([*m, *np.log(C.diagonal()) / 2])
        elif len(history := [*history, x.copy()]) % ADAPT_EVERY == 0:
            recent = np.swapaxes(history[len(history) // 2 :], 0, 1)
            floor = np.diag((1e-4 * (high - low)) ** 2)
            roots = np.linalg.cholesky([np.cov(own.T) + floor for own in recent])
            sizes[:] = 0.8
    return np.array(draws)
