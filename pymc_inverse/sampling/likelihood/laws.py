"""The log-density of entries whose noise is Student's t or censored, in standard units.

z is the gap over its scale, and `side` is -1 or 1 where it is known only to lie that way of z.
"""

import numpy as np
from scipy import special

from ..._compiled.numerics import LOG_2PI


def log_density(
    gap: np.ndarray, total: np.ndarray, side: np.ndarray, df: float | None
) -> np.ndarray:
    """0 where the gap is NaN. `total` is the squared scale."""
    z = gap / np.sqrt(total)
    value = _log_pdf(z, df) - np.log(total) / 2
    if side.any():
        side = np.broadcast_to(side, z.shape)
        value[side != 0] = _log_cdf(-(side * z)[side != 0], df)
    return np.where(np.isnan(gap), 0.0, value)


def slopes(
    gap: np.ndarray, total: np.ndarray, side: np.ndarray, df: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of `log_density`, in the mean and in `total`."""
    z = gap / np.sqrt(total)
    score = z.copy() if df is None else (df + 1) * z / (df + z**2)
    if (cut := side != 0).any():
        score[cut] = side[cut] * _hazard(-(side * z)[cut], df)
    pull, widen = score / np.sqrt(total), (score * z - ~cut) / (2 * total)
    return np.where(np.isnan(gap), 0.0, pull), np.where(np.isnan(gap), 0.0, widen)


def weight(z: np.ndarray, side: np.ndarray, df: float | None) -> np.ndarray:
    """Roughly, the share of a normal measurement's information that each holds."""
    z = np.nan_to_num(z)
    share = np.ones(z.shape) if df is None else (df + 1) / (df + 2 + z**2)
    if (cut := side != 0).any():
        inside = np.clip(-(side * z)[cut], -30, 30)
        share[cut] = _hazard(inside, None) * (_hazard(inside, None) + inside)
    return share


def _log_pdf(z: np.ndarray, df: float | None) -> np.ndarray:
    if df is None:
        return -(z**2 + LOG_2PI) / 2
    return -(df + 1) / 2 * np.log1p(z**2 / df) - special.betaln(0.5, df / 2) - np.log(df) / 2


def _log_cdf(z: np.ndarray, df: float | None) -> np.ndarray:
    return special.log_ndtr(z) if df is None else np.log(special.stdtr(df, z) + 1e-300)


def _hazard(z: np.ndarray, df: float | None) -> np.ndarray:
    return np.exp(_log_pdf(z, df) - _log_cdf(z, df))
