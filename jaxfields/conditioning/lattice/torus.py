"""The torus that holds a grid, and the gaps on it: the holes in the data, and the padding round them."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.analysis.spectra.filters import backward, forward
from jaxfields.conditioning.solver import Linear
from jaxfields.models.base import DensityModel
from jaxfields.models.spectra.folding import Folding, folded_density, torus_axes
from jaxfields.numerics.arrays import as_float, to_device, total_of
from jaxfields.numerics.programs import control
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.spectral.periodic import log_step_variance

_LEAST_PADDING, _MOST_PADDING = {1: 256, 2: 48, 3: 12}, 256  # in steps; between them it is an eighth of the side
_HALF_SPACE = {1: 2.0, 2: math.pi, 3: 4.2}  # these make the depth behind a straight edge twice the distance to it
_RIDGE = 4.0
_FINEST_BAND, _DEPTH_PER_BAND = 0.6, 6.0  # in steps, and in units of a band's own scale; both were found by trial


def convolve(gain: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.asarray(backward(gain * forward(values, values.shape), values.shape))


def eigenvalues(model: DensityModel, folding: Folding, torus: Sequence[int]) -> tuple[jax.Array, jax.Array]:
    """Those of the model's covariance on the torus, in the layout of ``rfftn``, and the log of their unit.

    The unit is about the variance of a step, so that they fit float32 for data in any unit.
    """
    axes, log_unit = torus_axes(torus), log_step_variance(model, folding)
    density = folded_density(model, folding, axes, math.tau / max(torus), log_unit) * math.tau ** len(torus)
    steps = sum(4 * jnp.sin(along / 2) ** 2 for along in jnp.meshgrid(*axes, indexing="ij", sparse=True))
    unit = jax.lax.stop_gradient((density * steps).mean() / len(torus))
    return density / unit, log_unit + jnp.log(unit)


def without_mean(spectrum: jax.Array, value: float = 0.0) -> jax.Array:
    return spectrum.at[(0,) * spectrum.ndim].set(value)


class Gaps(Pytree):
    known: jax.Array  # on the torus
    depth: jax.Array  # a smooth measure of the squared distance to the data, in finest steps
    shape: tuple[int, ...] = eqx.field(static=True)  # of the grid, which lies in the torus's first corner
    ratios: tuple[float, ...] = eqx.field(static=True)  # each spacing over the finest
    bands: int = eqx.field(static=True)  # of the preconditioner

    @classmethod
    def of(cls, known: np.ndarray, spacing: Sequence[float]) -> Self:
        padding = np.clip(np.array(known.shape) // 8, _LEAST_PADDING[known.ndim], _MOST_PADDING)
        torus = [2 * scipy.fft.next_fast_len(math.ceil(size / 2), True) for size in known.shape + padding]
        ratios = tuple(step / min(spacing) for step in spacing)
        padded = np.pad(known, [(0, size - own) for size, own in zip(torus, known.shape, strict=True)])
        pull = forward((squared_distances(torus, ratios) + 0.3) ** -(known.ndim / 2 + 1), torus).real
        pull = backward(pull * forward(padded * math.prod(ratios), torus), torus)
        depth = _HALF_SPACE[known.ndim] / np.maximum(pull, 1e-13)
        bands = max(math.ceil(math.log2(math.sqrt(depth.max()) / _DEPTH_PER_BAND / _FINEST_BAND)), 1) + 1
        return cls(to_device(padded), to_device(depth), known.shape, ratios, bands)

    @property
    def torus(self) -> tuple[int, ...]:
        return self.known.shape

    def padded(self, values: jax.Array) -> jax.Array:
        return jnp.pad(values, [(0, size - own) for size, own in zip(self.torus, values.shape, strict=True)])

    def cropped(self, values: jax.Array, zoom: int = 1) -> jax.Array:
        return values[tuple(slice(zoom * size) for size in self.shape)]

    def preconditioner(self, covariance: jax.Array) -> Linear:
        """About the covariance of the field in the gaps, given the field outside them.

        A wave survives that conditioning only where the gap is deeper than the wave is long. So each octave of the
        prior's ``covariance`` acts between two copies of a mask that fades out toward the data, as in the multilevel
        preconditioner of Bramble, Pasciak and Xu (1990).
        """
        axes = jnp.meshgrid(*torus_axes(self.torus), indexing="ij", sparse=True)
        squares = total_of((along / ratio) ** 2 for along, ratio in zip(axes, self.ratios, strict=True))
        covariance = without_mean(_without_ridges(jax.lax.stop_gradient(covariance), squares))
        scales = np.append(0, _FINEST_BAND * 2.0 ** np.arange(self.bands))
        scales[-1] *= 2  # waves longer than the deepest gap have no part in it

        lows = [jnp.expm1(-((squares * scale**2) ** 2) / 2) for scale in scales.tolist()]
        bands = jnp.stack([covariance * jnp.maximum(above - below, 0) for above, below in itertools.pairwise(lows)])
        depths = as_float((_DEPTH_PER_BAND * scales[:-1]) ** 2)

        def apply(residual: jax.Array) -> jax.Array:
            def add(total: jax.Array, band: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                mask = jnp.where(self.known, 0, self.depth / (self.depth + band[1]))
                return total + mask * convolve(band[0], mask * residual), None

            return control.scan(add, jnp.zeros_like(residual), (bands, depths))[0]

        return apply


def _without_ridges(covariance: jax.Array, squares: jax.Array) -> jax.Array:
    """Capped at a few times its harmonic mean over each ring. Data on both sides of a gap pin a groove down."""
    rings = jnp.clip(2 * jnp.log2(10 * math.pi / (squares + 1e-12)), 0, 63).astype(np.int32)
    sums, counts = (jnp.zeros(64).at[rings].add(terms) for terms in (1 / covariance, jnp.ones_like(covariance)))
    return 1 / (1 / covariance + (sums / jnp.maximum(counts, 1))[rings] / _RIDGE)


def squared_distances(torus: Sequence[int], ratios: Sequence[float]) -> np.ndarray:
    """From the torus's first point, the short way round."""
    axes = [
        ratio * np.minimum(np.arange(size), size - np.arange(size)) for size, ratio in zip(torus, ratios, strict=True)
    ]
    return np.asarray(sum(along**2 for along in np.meshgrid(*axes, indexing="ij", sparse=True)))
