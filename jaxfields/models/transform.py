"""From any spectral density to its variogram, ``v(x) = ∫ (1 − cos x·ξ) f(ξ) dξ``.

The density is cut into masses along rays, evenly in log frequency. Each mass stands for a narrow Gaussian band,
whose variogram is known, so the sum is itself a valid variogram. One matrix product tabulates each ray's sum against
the log of the lag's projection. All terms are positive, so float32 keeps its relative precision at every scale.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, Numbers, as_float, matmul, namespace
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.batching import map_rows

# From frequencies (..., d), the log of their cells' volume, and the cells' width, to density × volume.
Mass = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]

# In the plane these give 2e-4 at H = 0.2, where the integrand's cusp is sharpest; in space, 1e-3.
RAYS = {1: 1, 2: 512, 3: 2048}
_HALF_SPHERE = {1: 1.0, 2: math.pi, 3: 2 * math.pi}
# In log frequency. A single ray can afford the finer step, which keeps more of the ringing after a cut-off.
_STEP, _SINGLE_STEP = 0.04, 0.02
_FREQUENCY_RANGE = 20.0  # e-folds each side of one over the longest lag; geometric series stand for the rest
_LAG_RANGE = 14.0  # e-folds below the longest lag; a power law stands for the rest
_TERMS_AT_ONCE = 2**17


def rays(ndim: int, count: int) -> tuple[np.ndarray, float]:
    """Unit vectors ``(count, ndim)`` spread evenly over half the sphere, and the share of the whole that each has."""
    index = np.arange(1 if ndim == 1 else count)
    if ndim == 3:
        height, turn = (index + 0.5) / count, index * math.pi * (3 - math.sqrt(5))  # Fibonacci's spiral
        units = np.stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height], axis=1)
        # Half a spiral is lopsided by 1 / count, which a smooth field would show. Stretching it evens that out.
        for _ in range(8 * (count > 3)):
            units = units @ (1.5 * np.eye(3) - 1.5 * units.T @ units / count)
            units /= np.linalg.norm(units, axis=1, keepdims=True)
    else:
        # A ray square to a lag errs upward, and one half a step away errs downward; a sixth of a step errs least.
        turn = math.pi * (index + 1 / 6) / count
        units = np.stack([np.cos(turn), np.sin(turn)], axis=1) if ndim == 2 else np.ones((1, 1))
    return units, 2 * _HALF_SPHERE[ndim] / len(units)


def beyond(terms: Array, span: int) -> Array:
    """The sum of the geometric series that continues ``terms`` past their last; NaN if they do not fall.

    Its ratio is read over the last ``span`` terms, since rounding would swamp that of two neighbours.
    """
    xp = namespace(terms)
    last, earlier = terms[..., -1], terms[..., -1 - span]
    # Terms this small have lost their digits to underflow, and count for nothing.
    gone = (xp.abs(last) < 1e-34) | (xp.abs(last) <= 1e-30 * xp.abs(terms).max(-1))
    divide = np.divide if xp is np else safe.divide
    rate = xp.log(abs(divide(xp.where(gone, 2, earlier), xp.where(gone, 1, last)))) / span
    return xp.where(gone, 0, last / xp.where(rate > 0, xp.expm1(rate), xp.nan))


def ray_masses(mass: Mass, units: np.ndarray, share: float, log_radii: Array, step: float) -> jax.Array:
    """The masses ``(rays, radii)`` of cells that are ``step`` long in log frequency."""
    radii = jnp.exp(log_radii)
    log_volumes = units.shape[1] * log_radii + math.log(share * step)
    return mass(as_float(units)[:, None] * radii[None, :, None], log_volumes[None], step * radii[None])


def _rule(ndim: int, count: int | None) -> tuple[np.ndarray, float, float]:
    units, share = rays(ndim, count or RAYS[ndim])
    return units, share, _SINGLE_STEP if len(units) == 1 else _STEP


def _log_radii(step: float, length: Numbers) -> tuple[jax.Array, jax.Array]:
    """Frequencies round one over ``length``, and its log. They snap to one lattice, so that all calls agree."""
    log_length = jax.lax.stop_gradient(step * jnp.ceil(jnp.log(as_float(length)) / step))
    reach = round(_FREQUENCY_RANGE / step)
    return as_float(step * np.arange(-reach, reach + 1)) - log_length, log_length


def moment(mass: Mass, ndim: int, length: Numbers, power: int, count: int | None = None) -> jax.Array:
    """``∫ ‖ξ‖^power f dξ`` for a density whose scales are near ``length``; NaN if the integral diverges."""
    units, share, step = _rule(ndim, count)
    log_radii, _ = _log_radii(step, length)

    def weighted(frequencies: jax.Array, log_volumes: jax.Array, widths: jax.Array) -> jax.Array:
        return mass(frequencies, log_volumes + power * log_radii[None], widths)

    terms, span = ray_masses(weighted, units, share, log_radii, step), round(1 / step)
    return (terms.sum(1) + beyond(terms, span) + beyond(terms[:, ::-1], span)).sum()


@cached()
def _kernel(ndim: int, step: float, fine: int) -> np.ndarray:
    """The variogram of a band of unit mass, at frequency × lag from the least to the most, ``step / fine`` apart."""
    reach, depth = round(_FREQUENCY_RANGE / step) * fine, round(_LAG_RANGE / step) * fine
    z = np.exp(step / fine * np.arange(-reach - depth, reach + 3))
    small = np.minimum(z, 0.1)
    series = -sum((-(small**2) / 4) ** k / math.factorial(k) / scipy.special.poch(ndim / 2, k) for k in range(1, 7))
    wave = np.cos(z) if ndim == 1 else scipy.special.j0(z) if ndim == 2 else np.sin(z) / z
    fading = -((step * z) ** 2) / 2
    return np.where(z < 0.1, series, 1 - wave) * np.exp(fading) - np.expm1(fading)


def _sharpened(masses: jax.Array, ndim: int, step: float) -> jax.Array:
    """The masses whose bands add up to these, to fourth order. At a jump they keep their sign, not their order."""
    before, here, after = masses[:, :-2], masses[:, 1:-1], masses[:, 2:]
    sharp = here - (after - 2 * here + before) / 2 + (ndim - 2) * step / 4 * (after - before)
    lost = jnp.where(sharp * jnp.sign(before + here + after) < 0, sharp, 0)
    # What a cell cannot pay, its neighbours do, so that no mass appears.
    shares = safe.divide(lost, jnp.where(lost == 0, 1, before + after))
    padded = jnp.pad(shares, ((0, 0), (2, 2)))
    return jnp.concatenate([masses[:, :1], sharp - lost, masses[:, -1:]], 1) + masses * (padded[:, :-2] + padded[:, 2:])


def mass_variogram(mass: Mass, lags: jax.Array, count: int | None = None, length: Numbers = 1.0) -> jax.Array:
    """The variogram at ``lags`` ``(..., d)``. With a ``count`` of one ray, the density is taken to be isotropic.

    ``length`` is any length of the model. It sets the range of the tables only if every lag is 0.
    """
    ndim = lags.shape[-1]
    units, share, step = _rule(ndim, count)
    single, span = len(units) == 1, round(1 / step)
    kernel_ndim, fine = (ndim, 2) if single else (1, 1)
    longest = jnp.max(jnp.abs(lags), initial=0, where=jnp.isfinite(lags))
    log_radii, log_length = _log_radii(step, jnp.where(longest > 0, math.sqrt(ndim) * longest, length))

    masses = ray_masses(mass, units, share, log_radii, step)
    lowest = masses[:, span::-1] * as_float(np.exp(2 * step * np.arange(span, -1, -1)))[None]
    masses = _sharpened(masses, kernel_ndim, step)
    masses = masses.at[:, 0].add(beyond(lowest, span)).at[:, -1].add(beyond(masses, span))
    size = round(_LAG_RANGE / step) * fine + 3
    # Without the barrier XLA would work this matrix out while compiling, which takes seconds.
    kernel = jax.lax.optimization_barrier(as_float(_kernel(kernel_ndim, step, fine)))
    table = matmul(masses, kernel[fine * jnp.arange(masses.shape[1])[:, None] + jnp.arange(size)[None]])

    def evaluate(lags: jax.Array) -> jax.Array:
        squares = (lags**2).sum(1, keepdims=True) if single else matmul(lags, as_float(units.T)) ** 2
        return _interpolate(table, squares, step / fine).sum(1)

    scaled = lags.reshape(-1, ndim) * jnp.exp(-log_length)
    return map_rows(evaluate, scaled, _TERMS_AT_ONCE // len(units)).reshape(lags.shape[:-1])


def _interpolate(table: jax.Array, squares: jax.Array, step: float) -> jax.Array:
    """Each ray's row of ``table``, by cubics in the log of the projections whose ``squares`` are ``(n, rays)``."""
    count, size = table.shape
    zero = squares == 0
    place = (jnp.log(jnp.where(zero, 1, squares)) / 2 + _LAG_RANGE) / step
    cell = jnp.clip(jnp.nan_to_num(place).astype(np.int32), 1, size - 3)
    t = jnp.maximum(place, 0) - cell.astype(place.dtype)
    rows = jnp.arange(count, dtype=np.int32)[None] * size
    a, b, c, d = (table.ravel().at[rows + cell + shift].get(mode="promise_in_bounds") for shift in (-1, 0, 1, 2))
    values = b + t * ((c - a) / 2 + t * ((a + c) / 2 - b) + (t * t - 1) * ((d - a) / 6 + (b - c) / 2))
    empty = table[:, 0] == 0
    growth = jnp.log(jnp.abs(safe.divide(jnp.where(empty, 1, table[:, 8]), jnp.where(empty, 1, table[:, 0])))) / 8
    values = values * jnp.exp(growth[None] * jnp.minimum(place, 0))
    # At lag 0 a parabola gives a smooth field's second derivatives.
    return jnp.where(zero, table[None, :, 0] * squares * math.exp(2 * _LAG_RANGE), values)


def density_variogram(density: Callable[[jax.Array], jax.Array], lags: jax.Array) -> jax.Array:
    """`mass_variogram` for a plain even function of frequencies ``(..., d)``, of either sign."""
    return mass_variogram(lambda frequencies, log_volumes, _: density(frequencies) * jnp.exp(log_volumes), lags)
