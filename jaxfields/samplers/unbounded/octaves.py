"""A density split into octaves. Octave j is white noise on a lattice of step 2ʲ, convolved with a short kernel."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.base import DensityModel
from jaxfields.models.spectra.folding import Folding, folded_density, torus_axes
from jaxfields.models.sums import Sum
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.spectral.long_waves import lattice_variogram
from jaxfields.samplers.spectral.periodic import log_step_variance

COUNT = 30  # the longest waves are then longer than the lattice's whole range
_WITH_ALIASES = 11  # in the coarser octaves they hold under 3e-4 of a step's variance
_EDGE, _ORDER = 0.21 * math.pi, 6  # of the low-pass filter that leaves the rest to the next octave
TAPS = 6  # on each side of a point that is interpolated


def midpoint_weights() -> np.ndarray:
    """Lagrange's, for the points ½, 1½, … away. They reproduce polynomials, so a fractal's long waves do not leak."""
    nodes = np.arange(-TAPS, TAPS) + 0.5
    return np.array([np.prod(np.delete(nodes, k) / (np.delete(nodes, k) - nodes[k])) for k in range(TAPS, 2 * TAPS)])


class Kernels(NamedTuple):
    kernels: jax.Array  # (octaves, *table), centred
    slopes: jax.Array  # (d, cells): a factor of the covariance of the slope that stands for all the longer waves
    unit: jax.Array  # of the values


class Octaves(Pytree):
    """All that decides which field a key gives. No window's shape is any part of it."""

    folding: Folding
    reach: int = eqx.field(static=True)  # of a kernel, in its own steps

    @property
    def ndim(self) -> int:
        return len(self.folding.ratios)

    def kernels(self, model: DensityModel) -> Kernels:
        size, ndim, folding = 2 * self.reach, self.ndim, self.folding
        axes, log_unit = torus_axes((size,) * self.ndim), _log_unit(model, folding)
        lattice = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)
        powers = ((lattice / _EDGE) ** 2).sum(-1) ** (_ORDER / 2)
        finest, band = -jnp.expm1(-powers), jnp.expm1(-powers / 2**_ORDER) - jnp.expm1(-powers)
        # A jump in the density is spread over a few cells, so that its kernel is short and its power is kept.
        softness = 2 * math.tau / size / folding.ratios.max()

        def folded(step: jax.Array) -> jax.Array:
            return (
                folded_density(model, folding, [along / step for along in axes], softness / step, log_unit) / step**ndim
            )

        def plain(step: jax.Array) -> jax.Array:
            inverse = jnp.exp(-folding.log_unit) / step
            frequencies = jnp.where(powers[..., None] > 0, lattice, 1) / folding.ratios * inverse
            log_cell = ndim * jnp.log(inverse) - jnp.log(folding.ratios).sum()
            return jnp.exp(_log_density(model, frequencies, softness * inverse) + log_cell - log_unit)

        steps = as_float(2.0 ** np.arange(COUNT))
        densities = jnp.concatenate([jax.vmap(folded)(steps[:_WITH_ALIASES]), jax.vmap(plain)(steps[_WITH_ALIASES:])])
        spectra = math.tau**ndim * (densities * band).at[0].set(densities[0] * finest)
        space = tuple(range(1, ndim + 1))
        kernels = jnp.fft.fftshift(jnp.fft.irfftn(safe.sqrt(spectra), (size,) * ndim, space), space)
        # The slopes' variances go on as a geometric series, whose ratio is 4^(h − 1).
        ratio = jnp.minimum(safe.divide(spectra[-1], jnp.where(spectra[-2] > 0, 4 * spectra[-2], np.inf)), 1 - 1e-5)
        tail = spectra[-1] * ratio / (1 - ratio) * _copies(size) / size**ndim
        return Kernels(kernels, (safe.sqrt(tail)[..., None] * lattice).reshape(-1, ndim).T, jnp.exp(log_unit / 2))

    def variogram(self, model: DensityModel, steps: jax.Array) -> jax.Array:
        """That of the kernels and the interpolation as they are, at whole ``steps`` ``(n, d)``."""
        (kernels, slopes, unit), size = self.kernels(model), 4 * self.reach
        axes, weights = torus_axes((size,) * self.ndim), as_float(midpoint_weights())

        def passed(along: jax.Array) -> jax.Array:
            """The power that the first two interpolations keep. The later ones keep all."""
            phases = along[None, :, None] * as_float(np.outer([1, 0.5], np.arange(TAPS) + 0.5))[:, None]
            return (0.5 + matmul(jnp.cos(phases), weights)).prod(0) ** 2

        kept = functools.reduce(jnp.multiply, jnp.meshgrid(*map(passed, axes), indexing="ij", sparse=True))

        def add(total: jax.Array, octave: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            kernel, step = octave
            spectrum = jnp.fft.rfftn(kernel, (size,) * self.ndim, range(self.ndim))
            masses = (
                (spectrum.real**2 + spectrum.imag**2) * jnp.where(step > 1, kept, 1) * _copies(size) / size**self.ndim
            )
            near = (jnp.abs(steps) <= size / 2 * step).all(1)
            lags = jnp.where(near[:, None], steps / step, 0)
            found = map_rows(
                functools.partial(lattice_variogram, masses, axes), lags, 2**20 // size ** max(self.ndim - 1, 1)
            )
            return total + jnp.where(near, found, masses.sum()), None

        scaled = steps / 2.0 ** (COUNT - 1)
        tilt = (matmul(scaled, matmul(slopes, slopes.T)) * scaled).sum(1) / 2
        return control.scan(add, tilt, (kernels, as_float(2.0 ** np.arange(COUNT))))[0] * unit**2


def _copies(size: int) -> jax.Array:
    """How many frequencies each one on the last axis of ``rfftn`` stands for."""
    return as_float(np.r_[1, np.full(size // 2 - 1, 2), 1])


def _log_density(model: DensityModel, frequencies: jax.Array, softness: jax.Array) -> jax.Array:
    """A sum's own goes through its density, which at these frequencies is beyond float32."""
    if not isinstance(model, Sum):
        return model.log_density_at(frequencies, softness)
    logs = [jnp.maximum(_log_density(term, frequencies, softness), -1e4) for term in model.density_terms()]
    return functools.reduce(jnp.logaddexp, logs)


def _log_unit(model: DensityModel, folding: Folding) -> jax.Array:
    if not isinstance(model, Sum):
        return log_step_variance(model, folding)
    return functools.reduce(jnp.maximum, [_log_unit(term, folding) for term in model.density_terms()])
