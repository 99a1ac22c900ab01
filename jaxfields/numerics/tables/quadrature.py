"""Quadrature and interpolation tables, built on the host."""

import numpy as np
import scipy

from jaxfields.numerics.cache import cached


@cached()
def tanh_sinh(density: int, reach: float, steepness: float = np.pi) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1] that tolerate power-law cusps at both ends.

    The rule has ``density`` nodes for each unit of its parameter, out to ``±reach``. A lower ``steepness`` leaves
    more of them in the middle, for an integrand that oscillates there.
    """
    half_count = round(reach * density)
    t = np.arange(-half_count, half_count + 1) / density
    nodes = scipy.special.expit(steepness * np.sinh(t))
    weights = np.cosh(t) * nodes * nodes[::-1]
    return nodes, weights / weights.sum()


@cached()
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = scipy.special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def chebyshev_interpolation(count: int, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``count`` Chebyshev nodes in [−1, 1], and the matrix that carries values there to ``targets``."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    degrees = np.arange(count)
    to_series = np.cos(np.outer(degrees, angles)) * np.where(degrees == 0, 1, 2)[:, None] / count
    return np.cos(angles), np.cos(np.outer(np.arccos(np.clip(targets, -1, 1)), degrees)) @ to_series
