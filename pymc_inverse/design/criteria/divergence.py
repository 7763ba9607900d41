"""Kullback-Leibler divergences between normal-inverse-Wishart laws, and between samples."""

import numpy as np
from scipy.spatial import KDTree


def niw_divergence(
    mu: np.ndarray,
    scale: np.ndarray,
    other_mu: np.ndarray,
    other_scale: np.ndarray,
    a: float,
    nu: float,
) -> np.ndarray:
    """KL(first ‖ other) for two laws that share `a` and `nu`, over leading axes."""
    gap = (mu - other_mu)[..., None]
    inverse = np.linalg.inv(scale)
    ratio = inverse @ other_scale
    wishart = np.einsum("...kk", ratio) - np.linalg.slogdet(ratio)[1] - mu.shape[-1]
    return nu / 2 * (wishart + a * (gap.mT @ inverse @ gap)[..., 0, 0])


def neighbour_divergence(sample: np.ndarray, other: np.ndarray) -> float:
    """The estimate of Wang, Kulkarni and Verdú, on coordinates standardised by `other`."""
    sample, other = sample / other.std(axis=0), other / other.std(axis=0)
    across = KDTree(other).query(sample)[0]
    within = KDTree(sample).query(sample, k=2)[0][:, 1]
    return sample.shape[1] * np.log(across / within).mean() + np.log(len(other) / (len(sample) - 1))
