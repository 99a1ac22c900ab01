"""Processes on lines, with the spectrum that a density has along each line's direction.

Frequencies are in radians per line's length. The short waves are drawn on a circle, and the long ones, which would
wrap round it, one by one. Waves too long to bend along the line become a slope, and those too short for its
steps become white noise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.models.base import DensityModel
from jaxfields.models.transform import beyond, ray_masses, rays
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.cache import cached
from jaxfields.numerics.fourier import torus_field
from jaxfields.numerics.special import cos_sin_twice, versine
from jaxfields.numerics.white_noise import Noise

# The long waves are summed at this many steps and joined by straight lines: the shortest has 80 steps a period.
COARSE = 1024
# In log frequency. Interpolating a density as steep as the fifth power then errs by 1e-3.
_STEP = 0.02
# The circle is 1.5 lines long, and takes over across this width of frequency. Its covariance then falls to
# exp(−(width / 4)²) = 1e-4 before it wraps.
_HANDOVER, _WIDTH = 40.0, 12.0
_LOWEST, _HIGHEST = 0.01, 80.0  # of the long waves
_WAVES = round(math.log(_HIGHEST / _LOWEST) / _STEP)
# The two tails matter only by their sums, which long steps give. Geometric series continue them.
_TAIL_STEP, _TAIL = 0.2, 80


class Spectra(NamedTuple):
    """Variances, with a row for each line."""

    cells: jax.Array  # in cells of log frequency, from the lowest long wave up to the steps' Nyquist frequency
    slope: jax.Array
    white: jax.Array

    def waves(self) -> jax.Array:
        return self.cells[..., :_WAVES] * as_float(1 - _circle_share(_wave_frequencies()))


class LineCircle(NamedTuple):
    """How the cells fall on the frequencies of the circle's half spectrum. All the lines share it."""

    places: jax.Array
    weights: jax.Array

    @classmethod
    def of(cls, spectra: Spectra, steps: int) -> "LineCircle":
        index = jnp.arange(circle_pairs(steps), dtype=spectra.cells.dtype)
        frequencies = jnp.maximum(index, 1) * (2 * math.pi / 1.5)
        places = jnp.clip(jnp.log(frequencies / _LOWEST) / _STEP - 0.5, 0, spectra.cells.shape[-1] - 1.001)
        share = jax.scipy.special.erfc((_HANDOVER - frequencies) / _WIDTH) / 2
        return cls(places, jnp.where(index == 0, 0, share / (2 * _STEP * jnp.maximum(index, 1))))

    @property
    def size(self) -> int:
        return 2 * (len(self.places) - 1)

    def variances(self, line: Spectra) -> jax.Array:
        """One line's variance at each frequency, for each of its two signs."""
        cell = self.places.astype(np.int32)
        below, above = (line.cells.at[cell + shift].get(mode="promise_in_bounds") for shift in (0, 1))
        return (below + (self.places - cell) * (above - below)) * self.weights + line.white / self.size


def _circle_share(frequencies: np.ndarray) -> np.ndarray:
    return scipy.special.erfc((_HANDOVER - frequencies) / _WIDTH) / 2


@cached()
def _wave_frequencies() -> np.ndarray:
    return _LOWEST * np.exp(_STEP * (np.arange(_WAVES) + 0.5))


def circle_pairs(steps: int) -> int:
    return 3 * steps // 4 + 1


def wave_pairs(count: int) -> int:
    return count * (_WAVES + 1)


def spectra(model: DensityModel, ndim: int, count: int, length: float, steps: int) -> Spectra:
    """The spectra of ``count`` lines that have this ``length`` and so many ``steps``."""
    units, share = rays(ndim, count)
    if isotropic := model.quadrature_hints().isotropic:
        units = units[:1]

    def masses(start: float, step: float, cells: int, power: int = 0) -> jax.Array:
        log_frequencies = as_float(start + step * (np.arange(cells) + 0.5))

        def mass(frequencies: jax.Array, log_volumes: jax.Array, widths: jax.Array) -> jax.Array:
            return jnp.exp(model.log_density_at(frequencies, widths) + log_volumes + power * log_frequencies[None])

        return ray_masses(mass, units, share, log_frequencies - math.log(length), abs(step))

    def tail(start: float, step: float, power: int) -> jax.Array:
        terms = masses(start, step, _TAIL, power)
        # A numerical density ends in rounding errors, which need not fall.
        return terms.sum(1) + jnp.nan_to_num(beyond(terms, 5))

    low, nyquist = math.log(_LOWEST), math.log(math.pi * steps)
    cells = masses(low, _STEP, math.ceil((nyquist - low) / _STEP) + 1)
    found = Spectra(cells, tail(low, -_TAIL_STEP, 2), tail(nyquist, _TAIL_STEP, 0))
    return jax.tree.map(lambda part: jnp.repeat(part, count, axis=0), found) if isotropic else found


def total_variance(spectra: Spectra, steps: int) -> jax.Array:
    """That of all the lines together, without their slopes."""
    below = (math.log(math.pi * steps / _LOWEST) / _STEP - np.arange(spectra.cells.shape[1])).clip(0, 1)
    return matmul(spectra.cells, as_float(below)).sum() + spectra.white.sum()


def _phases(positions: jax.Array) -> jax.Array:
    # Without the barrier XLA would work the waves out while compiling, which takes seconds.
    return jax.lax.optimization_barrier(as_float(_wave_frequencies()))[:, None] * positions[None]


def draw_waves(spectra: Spectra, noise: Noise, start: int) -> tuple[jax.Array, jax.Array]:
    """The long waves ``(lines, COARSE + 1)``, less their values at the middle; and the sum of those values."""
    positions = jnp.arange(COARSE + 1, dtype=spectra.cells.dtype) / COARSE - 0.5
    normals, phases = noise.pairs(start, (len(spectra.cells), _WAVES + 1)), _phases(positions)
    weights = safe.sqrt(spectra.waves()) * normals[:, 1:]
    waves = matmul(weights.imag, cos_sin_twice(phases / 2)[1]) - matmul(weights.real, versine(phases))
    return waves + (safe.sqrt(spectra.slope) * normals[:, 0].real)[:, None] * positions[None], weights.real.sum()


def draw_line(circle: LineCircle, noise: Noise, spectra: Spectra, waves: jax.Array, start: jax.Array) -> jax.Array:
    """One line's values ``(steps,)``."""
    steps = 2 * circle.size // 3
    short = torus_field(safe.sqrt(circle.variances(spectra)), noise, start, (circle.size,))[:steps]
    between = jnp.arange(steps // COARSE, dtype=waves.dtype) / (steps // COARSE)
    return short + (waves[:-1, None] + jnp.diff(waves)[:, None] * between[None]).ravel()


def wave_variograms(spectra: Spectra) -> jax.Array:
    """The long waves' variograms over the squared lag, ``(lines, COARSE + 1)``, which is smooth down to lag 0."""
    lags = jnp.maximum(jnp.arange(COARSE + 1, dtype=spectra.cells.dtype), 0.01) / COARSE
    return matmul(spectra.waves(), versine(_phases(lags)) / lags[None] ** 2) + spectra.slope[:, None] / 2


def line_variogram(circle: LineCircle, spectra: Spectra, waves: jax.Array, lags: jax.Array) -> jax.Array:
    """One line's variogram at ``lags``, in steps, when it is read at the nearest step: the mean over positions."""
    steps = 2 * circle.size // 3
    covariance = jnp.fft.irfft(circle.variances(spectra), circle.size) * circle.size

    def at(whole: jax.Array) -> jax.Array:
        cell, part = jnp.divmod(whole, steps // COARSE)
        smooth = waves[cell] + (waves[cell + 1] - waves[cell]) * (part / (steps // COARSE))
        return covariance[0] - covariance[whole] + smooth * (whole / steps) ** 2

    whole = jnp.minimum(lags.astype(np.int32), steps - 2)
    return at(whole) + (lags - whole) * (at(whole + 1) - at(whole))
