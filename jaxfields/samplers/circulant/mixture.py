"""The eigenvalues of an isotropic Matérn covariance on a torus, with no transform of the whole torus.

The covariance is a mixture of Gaussians, and each of those is a product over the axes. Their widths are fixed in
pixels, so a plan holds their spectra along each axis, and a model only weighs them.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.domains import Grid
from jaxfields.numerics.arrays import as_float, matmul
from jaxfields.numerics.double import Wide
from jaxfields.numerics.tables.matern import STEP
from jaxfields.numerics.trees import Pytree

_NARROWEST = 0.013  # squared steps: a Gaussian of this variance is under float64's rounding at the next point
_WIDEST = 32.0  # squared sides of the torus. A covariance with weight beyond this does not embed
_BELOW = 160  # nodes under the first, which all count as white noise


class GaussianSpectra(Pytree):
    log_variances: Wide  # (nodes,), with the `_BELOW` that have no spectrum first
    spectra: tuple[Wide, ...]  # for each axis, (frequencies from 0 to π, 1 + nodes). The first is white noise

    @classmethod
    def of(cls, grid: Grid, torus: tuple[int, ...]) -> Self:
        first = math.log(_NARROWEST * min(grid.spacing) ** 2)
        last = math.log(_WIDEST * np.multiply(torus, grid.spacing).max() ** 2)
        log_variances = first + STEP * np.arange(-_BELOW, math.ceil((last - first) / STEP))
        rates = np.append(np.inf, np.exp(-log_variances[_BELOW:]) / 2)
        spectra = []
        for size, step in zip(torus, grid.spacing, strict=True):
            squares = (step * np.arange(1, size // 2 + 1)[:, None]) ** 2
            gaussians = np.vstack([np.ones(len(rates)), np.exp(-squares * rates)])
            spectra.append(Wide.of(scipy.fft.dct(gaussians, 1, axis=0) / size))
        return cls(Wide.of(log_variances), tuple(spectra))

    def variances(self, smoothness: jax.Array, length: jax.Array) -> jax.Array:
        """At the frequencies from 0 to π along each axis. Call it within `in_float64`."""
        logs = self.log_variances.joined() - 2 * jnp.log(length)
        peak = smoothness * (jnp.log(smoothness) - 1) - jax.lax.lgamma(smoothness)
        weights = STEP * jnp.exp(peak + smoothness * (logs - jnp.expm1(jnp.minimum(logs, 50))))
        coloured = weights[_BELOW:]
        # A small remainder would cancel, so it is summed instead. Below the first node the weights are geometric.
        summed = weights[:_BELOW].sum() + weights[0] / jnp.expm1(smoothness * STEP)
        weights = jnp.append(jnp.where(coloured.sum() < 0.5, 1 - coloured.sum(), summed), coloured)
        *others, last = (table.joined() for table in self.spectra)
        for table in others:
            weights = weights[..., None, :] * table
        return as_float(matmul(weights, last.T))
