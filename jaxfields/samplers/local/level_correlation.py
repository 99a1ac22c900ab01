"""How closely the levels of H are tied to each other, in the model and in samples.

In the model every frequency has a noise of its own. A sampler gives one noise to frequencies that it cannot tell
apart. That is exact at each H, but makes two levels too alike, since they weigh those frequencies differently.
For the lowest frequencies `LevelNoise` mends this. For those that a step aliases, `excess` says what remains.
"""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfields.models.fbf import unit_spectral_level
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Numbers, as_float, matmul
from jaxfields.numerics.tables.quadrature import gauss_legendre
from jaxfields.numerics.white_noise import Noise, pair_count

# The series is exact at this H, and converges more slowly away from it. Slopes matter most at high H.
_CENTRE = 0.75
_TERMS = 16  # the last then holds under 1e-3 of the variance, up to H = 0.97


def extra_pairs(slopes: int) -> int:
    return pair_count((_TERMS - 1) * slopes)


class LevelNoise(Noise):
    """The noise of one level: the same at every H, except in the slopes.

    A slope stands for ``∫ ξ^(½ − H) dW(ξ)`` up to the lowest resolved frequency. With a = 1 − H, two levels of it
    have the correlation ``2 √(a a′) / (a + a′)``. So has ``√(1 − r²) Σ rᵏ zₖ``, for independent normals zₖ and
    ``r = (a₀ − a) / (a₀ + a)``: the integrand's Laguerre series. The normals after z₀ begin at pair ``start``.
    """

    whole: Noise
    first_weight: jax.Array
    rest: jax.Array  # (slopes,)

    def __init__(self, whole: Noise, start: int, slopes: int, hurst: jax.Array) -> None:
        ratio = (hurst - _CENTRE) / (2 - hurst - _CENTRE)
        powers = jnp.stack([ratio**k for k in range(_TERMS)])
        # The last term takes all that the series leaves, so the variance is exactly 1.
        weights = powers * jnp.where(jnp.arange(_TERMS) < _TERMS - 1, jnp.sqrt(1 - ratio**2), 1)
        self.whole, self.first_weight = whole, weights[0]
        self.rest = matmul(weights[1:], whole.normals(start, (_TERMS - 1, slopes)))

    def at(self, counters: jax.Array) -> jax.Array:
        return self.whole.at(counters)

    def slopes(self, normals: jax.Array, numbers: ArrayLike) -> jax.Array:
        return self.first_weight * normals + self.rest[numbers]


def correlation(first: jax.Array, second: jax.Array, ndim: int) -> jax.Array:
    """Of the model's unit fields at one point and two Hurst indices."""
    levels = [unit_spectral_level(hurst, ndim) for hurst in (first, second, (first + second) / 2)]
    return jnp.sqrt(levels[0] * levels[1]) / levels[2]


def excess(first: jax.Array, second: jax.Array, ndim: int, step: Numbers, distance: Numbers) -> jax.Array:
    """About how much the covariance of two levels at two points is too large, for Hurst indices ``(n, 1)``.

    The field is drawn at this ``step``, and the origin is this ``distance`` from the nearest point. Aliases are
    taken to be spread evenly over a ball of frequencies with the volume of the lattice's own cell.
    """
    nodes, weights = map(as_float, gauss_legendre(16))
    mean, (surface, radius) = (first + second) / 2, ((2, math.pi), (2 * math.pi, 2 * math.sqrt(math.pi)))[ndim - 1]
    one, other, joint = (safe.power(nodes, -2 * hurst - ndim) + ndim / (2 * hurst) for hurst in (first, second, mean))
    gap = matmul(jnp.sqrt(one * other) - joint, weights * nodes ** (ndim - 1))[:, None]
    level = surface * jnp.sqrt(unit_spectral_level(first, ndim) * unit_spectral_level(second, ndim))
    # Off the grid, the value at the origin takes one normal at every level.
    unseen = (1 - correlation(first, second, ndim)) * safe.power(distance, 2 * mean)
    return level * gap * safe.power(step / radius, 2 * mean) + unseen
