"""The covariance of quadratic variations on a grid too small for blocks, if the field is Gaussian and isotropic.

By Isserlis' theorem, with C_ab(z) the covariance of the increments at offsets a and b that start z apart,

    Cov(v̂(a), v̂(b)) = Σ_z pairs_ab(z) C_ab(z)² / (2 n_a n_b).

For a power law that depends on H alone. So it is summed on the host, and a traced H interpolates it.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxfields.analysis.variograms.increments import COEFFICIENTS
from jaxfields.numerics.arrays import as_float, matmul

# In spans of the longest increment, by dimension and order. Second-order increments have little memory beyond.
_REACH = {(1, 1): 12, (1, 2): 12, (2, 1): 3, (2, 2): 2}
# Second-order increments have this covariance for H up to 2, so an estimate past 1 has an error too.
_LOWEST, _HIGHEST = 0.02, {1: 0.98, 2: 1.5}
_NODES = 16  # of the interpolation, which is then good to 1e-4


def power_law_covariance(
    hurst: float | jax.Array, shape: tuple[int, ...], offsets: np.ndarray, order: int
) -> np.ndarray | jax.Array:
    """``Cov(v̂(a), v̂(b)) / (E v̂(a) · E v̂(b))`` for offsets ``(n, d)``, on a complete series or image."""
    centre, half = (_HIGHEST[order] + _LOWEST) / 2, (_HIGHEST[order] - _LOWEST) / 2
    if not isinstance(hurst, jax.Array):
        return _summed(np.clip(hurst, _LOWEST, _HIGHEST[order]), shape, offsets, order)
    nodes = chebyshev.chebpts1(_NODES)
    table = [_summed(centre + half * node, shape, offsets, order).ravel() for node in nodes]
    # The arc cosine's slope is infinite at the very ends.
    angle = jnp.arccos(jnp.clip((hurst - centre) / half, -1 + 1e-6, 1 - 1e-6))
    series = as_float(chebyshev.chebfit(nodes, table, _NODES - 1))
    return matmul(jnp.cos(angle * np.arange(_NODES)), series).reshape(len(offsets), -1)


def _summed(hurst: float, shape: tuple[int, ...], offsets: np.ndarray, order: int) -> np.ndarray:
    hurst = 0.9999 if abs(hurst - 1) < 1e-4 else hurst  # where second differences of the law vanish
    spans = order * np.abs(offsets)
    reach, margin = np.minimum(_REACH[len(shape), order] * spans.max(), shape), spans.max(0)
    squares = np.ix_(*(np.arange(-size, size + 1.0) ** 2 for size in reach + 2 * margin))
    law = np.asarray(sum(squares)) ** hurst
    # Each increment's points, counted from the first corner of its bounding box.
    points = np.arange(order + 1)[:, None] * offsets[:, None] - order * np.minimum(offsets, 0)[:, None]

    def difference(array: np.ndarray, corners: np.ndarray, size: np.ndarray) -> np.ndarray:
        parts = (array[tuple(map(slice, corner, corner + size))] for corner in corners)
        return np.asarray(sum(weight * part for weight, part in zip(COEFFICIENTS[order], parts, strict=True)))

    along = [difference(law, margin + corners, 2 * (reach + margin) + 1) for corners in points]
    extents = np.subtract(shape, spans)
    covariance, means = np.zeros((len(offsets),) * 2), np.zeros(len(offsets))
    for a, b in itertools.combinations_with_replacement(range(len(offsets)), 2):
        terms = difference(along[b], margin - points[a], 2 * reach + 1)
        means[a] += (a == b) * terms[tuple(reach)]
        terms = terms**2
        for own, other, most in zip(extents[a], extents[b], reach, strict=True):
            gaps = np.arange(-most, most + 1)
            terms = (np.minimum(own, other - gaps) - np.maximum(0, -gaps)).clip(0) / (own * other) @ terms
        covariance[a, b] = covariance[b, a] = 2 * terms
    return covariance / np.outer(means, means)
