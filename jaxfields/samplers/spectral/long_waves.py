"""The lowest frequencies, which a torus would wrap round, in any dimension.

Their frequencies along each axis are evenly spaced far from 0 and crowd geometrically toward it, where a fractal's
density has its pole. On the product of those axes, the sum of all the waves is one matrix product for each axis. Waves
far longer than the grid look like a plane, so they are drawn as a random level and slope.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.domains import Grid
from jaxfields.models.spectra.base import SpectrumModel
from jaxfields.models.transform import beyond, ray_masses, rays
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul, to_device
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.special import versine
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.torus import LOW_REACH, low_window

_FLAT = 0.06  # frequency × the grid's diagonal, below which a wave is a plane to within 3e-4 of its variogram
_STEP, _SPAN = 0.125, 8  # of the plane's rule in log frequency, and its steps in one e-fold
_LONGEST_TABLE = 4096  # a longer axis is folded in two, so that its table stays small

Variances = tuple[jax.Array, jax.Array, jax.Array]  # of the waves, of the slope along each ray, and of the level


def _axis_rule(top: float, widest: float, narrowest: float, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """Positive frequencies and their widths. The map from evenly spaced numbers is analytic, so the sum is sharp."""
    ratio = min(narrowest / widest, 1)
    count = math.ceil(math.asinh(math.sinh(min(growth * top / widest, 600)) / ratio) / growth)
    count += max(0, math.ceil((growth * top / widest - 600) / growth))
    s = growth * (np.arange(count) + 0.5)
    capped = np.minimum(s, 300)  # past here the map is a straight line, and sinh would overflow
    frequencies = widest / growth * (np.arcsinh(ratio * np.sinh(capped)) + s - capped)
    return frequencies, widest * ratio * np.cosh(capped) / np.hypot(1, ratio * np.sinh(capped))


class LongWaves(Pytree):
    """Lengths are in units of the grid's finest spacing. The last axis holds only positive frequencies."""

    frequencies: list[jax.Array]
    widths: list[jax.Array]
    phases: list[tuple[jax.Array, ...]]  # e^{iξx} at (point, frequency); or at the starts of blocks and within them
    positions: list[jax.Array]  # from the grid's centre
    top: jax.Array
    flat: jax.Array
    log_unit: jax.Array

    def __init__(self, grid: Grid, periods: np.ndarray, top: float, growth: float) -> None:
        steps = np.array(grid.spacing) / min(grid.spacing)
        flat = _FLAT / np.linalg.norm(steps * grid.shape)
        self.frequencies, self.widths, self.phases, self.positions = [], [], [], []
        for axis, (size, step, period) in enumerate(zip(grid.shape, steps, periods, strict=True)):
            along, widths = _axis_rule(top, 2 * math.pi / period, flat * min(growth, 0.4), growth)
            if axis < grid.ndim - 1:
                along, widths = np.append(-along[::-1], along), np.append(widths[::-1], widths)
            positions = step * (np.arange(size) - (size - 1) / 2)
            block = math.isqrt(size) + 1
            parts = [positions] if size <= _LONGEST_TABLE else [positions[::block], step * np.arange(block)]
            self.phases.append(tuple(to_device(np.exp(1j * np.outer(part, along))) for part in parts))
            for tables, table in ((self.frequencies, along), (self.widths, widths), (self.positions, positions)):
                tables.append(to_device(table))
        self.top, self.flat, self.log_unit = map(to_device, (top, flat, math.log(min(grid.spacing))))

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.frequencies))

    @property
    def _rays(self) -> tuple[np.ndarray, float]:
        return rays(len(self._shape), 96)

    @property
    def pairs(self) -> int:
        return math.prod(self._shape) + len(self._rays[0])

    def variances(self, model: SpectrumModel, log_variance: jax.Array) -> Variances:
        """In units of ``exp(log_variance)``."""
        ndim, inverse = len(self._shape), jnp.exp(-self.log_unit)

        def mass(frequencies: jax.Array, log_volumes: jax.Array, widths: jax.Array) -> jax.Array:
            log_density = model.log_density_at(frequencies * inverse, widths * inverse)
            return jnp.exp(log_density + log_volumes - (ndim * self.log_unit + log_variance))

        lattice = jnp.meshgrid(*self.frequencies, indexing="ij")
        widths = jnp.meshgrid(*self.widths, indexing="ij", sparse=True)
        radii = jnp.sqrt(sum(along**2 for along in lattice))
        log_volumes = functools.reduce(jnp.add, map(jnp.log, widths))
        cells = mass(jnp.stack(lattice, -1), log_volumes, functools.reduce(jnp.maximum, widths))
        # Each wave stands for its opposite too.
        waves = 2 * cells * low_window(radii, self.top)[0] * low_window(radii, LOW_REACH * self.flat)[1]

        below = np.arange(1.625, -16, -_STEP)
        log_radii = jnp.log(self.flat) + as_float(below)
        log_window = as_float(np.log(scipy.special.gammaincc(4, np.exp(2 * below))))

        def integral(log_factor: jax.Array) -> jax.Array:
            terms = ray_masses(lambda at, volumes, _: mass(at, volumes + log_factor, _), *self._rays, log_radii, _STEP)
            return terms.sum(1) + beyond(terms, _SPAN)

        stationary = model.has_variance(ndim)
        level = jnp.zeros(()) if stationary is False else integral(jnp.where(stationary, log_window, -jnp.inf)).sum()
        return waves, integral(log_window + 2 * log_radii), level

    def draw(self, deviations: Variances, noise: Noise, start: int) -> jax.Array:
        waves, slopes, level = deviations
        field = waves * noise.pairs(start, self._shape)
        for axis, (phases, positions) in enumerate(zip(self.phases, self.positions, strict=True)):
            last = axis == len(self._shape) - 1
            field = jnp.moveaxis(field, 0, -1)
            if len(phases) == 2:
                field = field[..., None, :] * jnp.expand_dims(phases[0], range(field.ndim - 1))
            table = phases[-1].T
            # Only the real part of the last product is needed, and it is by far the largest.
            field = matmul(field.real, table.real) - matmul(field.imag, table.imag) if last else matmul(field, table)
            if len(phases) == 2:
                field = field.reshape(*field.shape[:-2], -1)[..., : len(positions)]
        normals = noise.pairs(start + waves.size, slopes.shape)
        slope = matmul(slopes * normals.real, as_float(self._rays[0]))
        axes = jnp.meshgrid(*self.positions, indexing="ij", sparse=True)
        return field + sum(slope[axis] * along for axis, along in enumerate(axes)) + level * normals[0].imag

    def variogram(self, variances: Variances, lags: jax.Array) -> jax.Array:
        """At lags ``(n, d)``."""
        waves, slopes, _ = variances

        def total(lags: jax.Array) -> jax.Array:
            tilt = matmul(matmul(lags, as_float(self._rays[0].T)) ** 2, slopes) / 2
            return lattice_variogram(waves, self.frequencies, lags) + tilt

        return map_rows(total, lags, 2**20 // math.prod(self._shape[1:] or self._shape))


def lattice_variogram(variances: jax.Array, axes: list[jax.Array], lags: jax.Array) -> jax.Array:
    """Of waves on a product of frequencies. It uses ``1 − ab = (1 − a) + a (1 − b)``, so short lags do not cancel."""
    lost, kept = jnp.zeros((1, *variances.shape)) * 1j, variances[None] + 0j
    for along, frequencies in zip(lags.T, axes, strict=True):
        phase = along[:, None] * frequencies[None]
        gap = jax.lax.complex(versine(phase), -jnp.sin(phase))
        lost = lost.sum(1) + _contract(gap, kept)
        kept = _contract(1 - gap, kept)
    return lost.real


def _contract(factors: jax.Array, table: jax.Array) -> jax.Array:
    """``Σ_k factors[n, k] table[n, k, ...]``, where one table may serve every n."""
    if len(table) == 1:
        return jnp.tensordot(factors, table[0], 1, precision="highest")
    return jnp.einsum("nk,nk...->n...", factors, table, precision="highest")


def deviations(variances: Variances, factor: jax.Array) -> Variances:
    waves, slopes, level = (safe.sqrt(part) * factor for part in variances)
    return waves, slopes, level
