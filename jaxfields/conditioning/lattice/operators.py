"""The posterior of a field on a large grid that is seen through a linear operator.

It is solved on the torus by conjugate gradients, with the precision ``Q + Aᵀ N⁻¹ A``, and its samples perturb the right
side (Papandreou and Yuille, 2010). The preconditioner knows the operator's spectrum, as a blur needs.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.lattice.images import ERROR_TOLERANCE
from jaxfields.conditioning.lattice.instrument import JITTER
from jaxfields.conditioning.lattice.torus import Gaps, convolve, eigenvalues, without_mean
from jaxfields.conditioning.operators import Indirect
from jaxfields.conditioning.posterior import MeanAndVariance, if_converged
from jaxfields.conditioning.solver import MEAN_TOLERANCE, VARIANCE_WORDS, solve
from jaxfields.domains import Grid
from jaxfields.models.base import DensityModel
from jaxfields.models.spectra.folding import Folding, folding_for
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import float_dtype, nan_unless
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.white_noise import KeyNoise, key_words, pair_count

_VARIANCE_DRAWS, _PROBES = 32, 16
_POOLED_SIDE = {1: 15, 2: 5, 3: 3}  # of the window over which the draws' squares are averaged


class TorusPosterior(NamedTuple):
    model: DensityModel
    indirect: Indirect
    folding: Folding
    gaps: Gaps

    @classmethod
    def of(cls, model: DensityModel, grid: Grid, indirect: Indirect) -> Self:
        folding = folding_for(grid.spacing, model.quadrature_hints().smooth)
        return cls(model, indirect, folding, Gaps.of(indirect.seen(), grid.spacing))

    def moments(self) -> MeanAndVariance:
        mean, variance, converged = _solved(self, None, None)
        return (if_converged(mean, converged), variance)

    def sample(self, key: jax.Array, indices: np.ndarray) -> jax.Array:
        return if_converged(*_solved(self, key, indices)[1:])


@jit
def _solved(
    posterior: TorusPosterior, key: jax.Array | None, indices: jax.Array | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean; the variance, or with a key the samples of these numbers; and whether every solve converged."""
    (model, indirect, folding, gaps), values = posterior, posterior.indirect.values
    covariance, log_unit = eigenvalues(model, folding, gaps.torus)
    unit, covariance = jnp.exp(log_unit / 2), covariance + JITTER
    precision, weights = without_mean(1 / covariance), unit / jnp.sqrt(indirect.nugget)

    def seen(field: jax.Array) -> jax.Array:
        return weights * indirect(gaps.cropped(field))

    def pulled(residuals: jax.Array) -> jax.Array:
        return jax.vjp(seen, jnp.zeros(gaps.torus))[1](residuals)[0]

    # The part of Aᵀ N⁻¹ A that is the same everywhere, from the spectrum of its action on white noise.
    def probe(total: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        white = KeyNoise(jnp.asarray(~VARIANCE_WORDS), index).normals(0, values.shape)
        return total + jnp.abs(jnp.fft.rfftn(pulled(white))) ** 2 / (_PROBES * gaps.known.sum()), None

    information = control.scan(probe, jnp.zeros_like(precision), jnp.arange(_PROBES, dtype=np.uint32))[0]
    inside, in_gaps = jax.lax.stop_gradient(1 / (1 / covariance + information)), gaps.preconditioner(covariance)

    def solved(right: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
        field, converged = solve(
            lambda field: convolve(precision, field) + pulled(seen(field)),
            right,
            lambda residual: convolve(inside, residual) + in_gaps(residual),
            tolerance,
        )
        return nan_unless(model.is_valid() & (indirect.nugget >= 0).all(), unit * gaps.cropped(field)), converged

    def error(words: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise = KeyNoise(words, index)
        right = convolve(safe.sqrt(precision), noise.normals(0, gaps.torus))
        return solved(right + pulled(noise.normals(pair_count(math.prod(gaps.torus)), values.shape)), ERROR_TOLERANCE)

    mean, converged = solved(pulled(weights * values / unit), MEAN_TOLERANCE[float_dtype().name])
    if key is not None and indices is not None:
        errors, each = control.scan(lambda _, index: (None, error(key_words(key), index)), None, indices.ravel())[1]
        return (mean, (mean[None] + errors).reshape(*indices.shape, *mean.shape), converged & each.all())

    def add(total: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        found, converged = error(jnp.asarray(VARIANCE_WORDS), index)
        return total + found**2 / _VARIANCE_DRAWS, converged

    squares, each = control.scan(add, jnp.zeros_like(mean), jnp.arange(_VARIANCE_DRAWS, dtype=np.uint32))
    window, steps = (_POOLED_SIDE[mean.ndim],) * mean.ndim, (1,) * mean.ndim
    sums, counts = (
        jax.lax.reduce_window(part, 0.0, jax.lax.add, window, steps, "SAME") for part in (squares, jnp.ones_like(mean))
    )
    return (mean, sums / counts, converged & each.all())
