"""The Matérn correlation for any smoothness ν, differentiable in ν. It runs on NumPy and JAX arrays alike.

It is a mixture of Gaussians, ``ρ(r) = E exp(−r² / 2G)`` with G ~ Gamma(ν, rate ν), which the trapezoid rule in
log G sums to rounding. That takes hundreds of terms, so it only fills a table: ``log(−log ρ)`` is a
smooth function of log r, and short polynomials interpolate it. Both ρ and 1 − ρ follow without cancellation.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from jaxfields.numerics.arrays import Array, matmul, namespace
from jaxfields.numerics.cache import cached
from jaxfields.numerics.special import horner

MAX_SMOOTHNESS = 50.0  # the step below resolves the peak of the Gamma law up to here
_FIRST, _PIECES, _WIDTH = -24.0, 64, 0.5  # the table's pieces, in log r
STEP = 0.125  # in log G
_LOG_MIXING = np.arange(-54, 14, STEP)  # covers the squares in the table, with a margin
_SHIFT = round(2 * _WIDTH / STEP)  # from one piece to the next, the Gaussians move along by this many
_OFFSETS = np.arange(1 - len(_LOG_MIXING), _SHIFT * (_PIECES - 1) + 1)


@cached()
def _gaussians(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A piece's nodes, and ``1 − exp(−r² / 2G)`` and ``exp(−r² / 2G)`` there, for each offset of r² from G."""
    nodes = chebyshev.chebpts1(terms)
    rates = np.exp(2 * _FIRST + _WIDTH * (nodes[:, None] + 1) - _LOG_MIXING[0] + STEP * _OFFSETS) / 2
    return nodes, -np.expm1(-rates), np.exp(-rates)


def _table(smoothness: Array, dtype: np.dtype) -> Array:
    """Polynomial coefficients, ``(terms, pieces)``."""
    xp = namespace(smoothness)
    nodes, *gaussians = _gaussians(7 if dtype == np.float32 else 13)
    weights = xp.exp(smoothness * (_LOG_MIXING - np.expm1(_LOG_MIXING)).astype(dtype))
    # The first node stands for all those before it, a geometric series.
    weights = xp.where(_LOG_MIXING[0] == _LOG_MIXING, weights / -xp.expm1(-smoothness * STEP), weights)
    index = _SHIFT * xp.arange(_PIECES) - _OFFSETS[:, None]
    shifted = xp.pad(weights / weights.sum(), 1)[xp.clip(index + 1, 0, len(weights) + 1)]
    product = np.matmul if xp is np else matmul
    lost, kept = (product(part.astype(dtype), shifted) for part in gaussians)
    near = lost < 0.5
    # Keeps the logarithm and its derivative finite where ρ underflows.
    floor = math.sqrt(np.finfo(dtype).tiny) * 100
    values = xp.log(xp.where(near, -xp.log1p(-xp.where(near, lost, 0)), -xp.log(xp.where(near, 1, kept + floor))))
    # Fitting the differences from the middle value keeps the rounding of the inverse matrix small.
    middle = values[len(nodes) // 2][None]
    coefficients = product(np.linalg.inv(np.vander(nodes, increasing=True)).astype(dtype), values - middle)
    return xp.concatenate([coefficients[:1] + middle, coefficients[1:]])


def decay(smoothness: Array, squares: Array) -> Array:
    """``−log ρ`` at positive squared distances, where ``ρ = 2^(1−ν) z^ν K_ν(z) / Γ(ν)`` and ``z = √(2ν) r``."""
    xp = namespace(smoothness, squares)
    place = (xp.log(squares) / 2 - _FIRST) / _WIDTH
    inside = xp.clip(place, 0, _PIECES)
    piece = xp.clip(xp.nan_to_num(inside).astype(np.int32), 0, _PIECES - 1)
    table = xp.asarray(_table(smoothness, squares.dtype))
    logarithm = horner([row[piece] for row in table], 2 * (inside - piece.astype(squares.dtype)) - 1)
    # Before the table it is a power law.
    return xp.exp(logarithm + 2 * xp.minimum(smoothness, 1) * _WIDTH * xp.minimum(place, 0))


def decay_near_zero(smoothness: Array, squares: Array) -> Array:
    """``−log ρ`` to second order in the squared distance. The term of order k exists only if ν > k."""
    xp = namespace(smoothness, squares)
    first, second = (
        xp.where(smoothness > k, smoothness / (2 * k * xp.where(smoothness > k, smoothness - k, 1)), 0) for k in (1, 2)
    )
    return first * squares * (1 + (first / 2 - second) * squares)
