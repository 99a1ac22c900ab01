"""From a covariance that is given as a function to its spectral density, with digits to spare at high frequencies.

There the density is a tiny difference of large terms, which a plain quadrature would lose. So at each frequency
the covariance is tapered to 0 a few wavelengths from the origin. That leaves a smooth density as it is, and blurs
a peak by about 3% of its frequency. In units of the wavelength every frequency then has the same rule: a Hankel
transform for each harmonic of direction. The results fill a table against log frequency.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, as_float, namespace
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.batching import map_rows

# The table's log frequencies, in radians per unit of the function's argument. Power laws continue it.
_FIRST, _STEP, _ROWS = -12.0, 0.1, 260
# The highest harmonic of direction. It resolves an anisotropy of about 3 to 1 in the plane, and 2 to 1 in space.
_DEGREE = {1: 0, 2: 32, 3: 16}
# The taper's middle and width, in radians. It is 1 at the origin to 1e-8, and leaks exp(−width² / 4) = 1e-11.
_TAPER, _TAPER_WIDTH = 40.0, 10.0


class HankelRule(NamedTuple):
    radii: np.ndarray
    directions: np.ndarray  # on half the sphere
    radial: np.ndarray  # (degrees, radii)
    angular: np.ndarray  # (degrees, directions, basis functions)


def _basis(units: Array) -> Array:
    """Functions ``(n, size)`` of unit vectors ``(n, d)`` that span the even harmonics."""
    xp, degree = namespace(units), _DEGREE[units.shape[1]]
    if units.shape[1] == 1:
        return xp.ones_like(units)
    if units.shape[1] == 2:
        turns = xp.arctan2(units[:, 1:], units[:, :1]) * np.arange(0, degree + 1, 2)[None]
        return xp.concatenate([xp.cos(turns), xp.sin(turns[:, 1:])], axis=1)
    x, y, z = units.T
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return xp.stack([x**i * y**j * z ** (degree - i - j) for i, j in powers], axis=1)


@cached()
def _rule(ndim: int) -> HankelRule:
    # Even in log radius near the origin, where the covariance may have a cusp, and even in radius further out.
    parameter = np.arange(-24, 23, 0.1)
    radii, widths = 4 * np.logaddexp(0, parameter), 0.4 * scipy.special.expit(parameter)
    degrees = np.arange(0, _DEGREE[ndim] + 1, 2)[:, None]
    turns = np.pi * np.arange(_DEGREE[ndim] + 2) / (_DEGREE[ndim] + 2)
    if ndim == 1:
        directions, weights, waves = np.ones((1, 1)), np.full(1, 2.0), np.cos(radii)[None]
    elif ndim == 2:
        directions, weights = np.stack([np.cos(turns), np.sin(turns)], 1), np.full(len(turns), 2 * np.pi / len(turns))
        waves = np.where(degrees, 2, 1) * scipy.special.jv(degrees, radii)
    else:
        heights, rings = scipy.special.roots_legendre(len(turns))
        across = np.sqrt(1 - heights**2)[:, None]
        parts = np.broadcast_arrays(across * np.cos(turns), across * np.sin(turns), heights[:, None])
        directions, weights = np.stack(parts, -1).reshape(-1, 3), np.repeat(rings, len(turns)) * 2 * np.pi / len(turns)
        waves = (2 * degrees + 1) * scipy.special.spherical_jn(degrees, radii)
    zonal = scipy.special.eval_legendre if ndim == 3 else scipy.special.eval_chebyt
    harmonics = zonal(degrees[..., None], np.clip(directions @ directions.T, -1, 1)) * weights[:, None]
    taper = scipy.special.erfc((radii - _TAPER) / _TAPER_WIDTH) / 2
    radial = (-1) ** (degrees // 2) * waves * taper * radii ** (ndim - 1) * widths / (2 * np.pi) ** ndim
    return HankelRule(radii, directions, radial, harmonics @ np.linalg.pinv(_basis(directions)).T)


def density_table(covariance: Callable[[jax.Array], jax.Array], ndim: int) -> jax.Array:
    """The coefficients of ``‖ξ‖^d f(ξ)``, a row for each frequency. Call it within `in_float64`."""
    radii, directions, radial, angular = map(as_float, _rule(ndim))

    def rows(log_frequencies: jax.Array) -> jax.Array:
        values = covariance((jnp.exp(-log_frequencies)[:, None] * radii[None])[..., None, None] * directions)
        # A constant has no transform but for the rule's error, so the one that leaves the least is taken off.
        values = values - values[:, -1].mean(-1)[:, None, None]
        return jnp.einsum("rqn,lq,lnb->rb", values, radial, angular, precision="highest")

    # Without the barrier XLA would evaluate the covariance while compiling.
    return map_rows(rows, jax.lax.optimization_barrier(as_float(_FIRST + _STEP * np.arange(_ROWS))), 4)


def log_density(table: jax.Array, frequencies: jax.Array) -> jax.Array:
    """The density's logarithm at ``frequencies`` ``(..., d)``, from `density_table`."""
    ndim, tiny = frequencies.shape[-1], jnp.finfo(table.dtype).tiny

    def evaluate(frequencies: jax.Array) -> jax.Array:
        size = safe.norm(frequencies)
        flat = size < math.exp(_FIRST)  # the density is taken to be level below the table
        size = jnp.where(flat, math.exp(_FIRST), size)
        basis = _basis(jnp.where(flat[:, None], ndim**-0.5, frequencies / size[:, None]))
        place = (jnp.log(size) - _FIRST) / _STEP
        cell = jnp.clip(place.astype(np.int32), 1, _ROWS - 3)
        a, b, c, d = ((table[cell + shift] * basis).sum(1) for shift in (-1, 0, 1, 2))
        t = jnp.minimum(place, _ROWS - 1) - cell
        values = b + t * ((c - a) / 2 + t * ((a + c) / 2 - b) + (t * t - 1) * ((d - a) / 6 + (b - c) / 2))
        logs = [jnp.log(jnp.maximum(part, tiny)) for part in (values, a, d)]
        fall = jnp.minimum(logs[2] - logs[1], 0) / 3
        return logs[0] + fall * jnp.maximum(place - (_ROWS - 1), 0) - ndim * jnp.log(size)

    return map_rows(evaluate, frequencies.reshape(-1, ndim), 2**12).reshape(frequencies.shape[:-1])
