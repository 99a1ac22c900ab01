"""The debiased Whittle likelihood (Guillaumin, Sykulski, Olhede and Simons, 2022)."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.analysis.data import Data, DataLike, Spacing, as_data, check_not_planar, host_data
from jaxfields.analysis.spectra import filters
from jaxfields.analysis.spectra.binning import spacing_ratios
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.fitting.likelihood.likelihood import likelihood
from jaxfields.fitting.spectra.fit import check_density
from jaxfields.models.base import DensityModel, Model, refusing_nan
from jaxfields.models.spectra.folding import Folding, folded_density, folding_for, torus_axes
from jaxfields.models.stationary import Stationary
from jaxfields.models.sums import Sum
from jaxfields.numerics.arrays import Array, ArrayLike, float_dtype, namespace, nan_unless
from jaxfields.numerics.checks import NON_NEGATIVE, as_parameter
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete, numpy_promotion


@numpy_promotion()
def log_likelihood(
    model: Model,
    data: DataLike,
    *,
    spacing: Spacing | None = None,
    nugget: ArrayLike = 0.0,
    ndim: int | None = None,
) -> Float[jax.Array, ""]:
    """The debiased Whittle approximation to the log-likelihood of gridded data.

        −(1 / 2κ) Σ_ω [log Ī(ω) + I(ω) / Ī(ω)] + a constant

    I is the periodogram of the data's tapered Laplacian, and Ī its exact mean under the model, with the aliases,
    the edges and the holes. κ is how many frequencies count as one under the taper, so that a posterior has the right
    width. A level and a tilt play no part. It works under ``jit``, ``grad`` and ``vmap``; in NumPyro, pass it to
    ``numpyro.factor``. Parameters out of range give NaN if they are traced.

    Args:
        model: any Gaussian model. One with no spectral density is served by ``likelihood(data, trend=1)``, whose
            values are on another scale, so do not compare the two kinds. `likelihood` is more precise for all models.
        data: a series, image or volume, with NaN or a mask where missing.
        spacing: a number, or one for each axis. By default the data's own, or 1.
        nugget: the variance of added white noise.
        ndim: how many of the last axes are space. The others are a stack of independent fields.

    >>> import jaxfields as jf
    >>> walk = np.random.default_rng(0).normal(size=1000).cumsum()
    >>> bool(log_likelihood(jf.FBF(0.5), walk) > log_likelihood(jf.FBF(0.7), walk))
    True
    """
    if not _has_usable_density(model) or getattr(data, "points", None) is not None:
        return likelihood(data, spacing, ndim=ndim, trend=1)(model, nugget)
    assert isinstance(model, DensityModel)
    checked: Data = host_data(data, spacing, ndim) if is_concrete(data) else as_data(data, spacing, ndim)
    check_density(model, len(checked.shape))
    filters.check_sides(checked.shape)
    check_not_planar("data", checked)
    if ndim is None:
        warn_if_stack(checked, spacing)
    NON_NEGATIVE.check("nugget", nugget := as_parameter("nugget", nugget))
    part = filters.laplacian(checked.values.reshape(-1, *checked.shape), spacing_ratios(checked.spacing))
    if is_concrete(part.taper) and not part.taper.any():
        raise ValueError("too much of the data is missing: no point has all its neighbours")
    periodogram = filters.power(filters.forward(part.values * part.taper, checked.shape))
    periodogram = periodogram / filters.density_unit(part.taper)
    overlap = filters.overlap(part.taper, [2 * size for size in checked.shape])
    sizes = len(part.taper) / part.inflation(), 2 * namespace(periodogram).log(checked.gain)
    folding = folding_for(checked.spacing, model.quadrature_hints().smooth)
    return refusing_nan(model, _log_likelihood(model, nugget, folding, periodogram, overlap, *sizes, part.stencil))


def _has_usable_density(model: Model) -> bool:
    if isinstance(model, Sum):
        return all(map(_has_usable_density, model.models))
    return isinstance(model, DensityModel) and not isinstance(model, Stationary)


@functools.partial(jit, static_argnames="stencil")
def _log_likelihood(
    model: DensityModel,
    nugget: jax.Array,
    folding: Folding,
    periodogram: jax.Array,
    overlap: jax.Array,
    weight: jax.Array,
    log_variance: jax.Array,
    stencil: tuple[tuple[int, int, float], ...],
) -> jax.Array:
    torus, ndim = overlap.shape, overlap.ndim
    axes, shape = torus_axes(torus), tuple(size // 2 for size in torus)
    softness = (2 * math.pi / (np.array(torus) * folding.ratios)).max()
    density = folded_density(model, folding, axes, softness, log_variance)
    density += nugget * jnp.exp(-log_variance / 2) * jnp.exp(-log_variance / 2) / (2 * math.pi) ** ndim
    gain = filters.Filtered(periodogram, overlap, stencil).gain(jnp.meshgrid(*axes, indexing="ij", sparse=True))
    covariance: Array = filters.backward(density * gain, torus) * overlap
    # The data's frequencies are every second one of the torus, so the lags can be folded before the transform.
    covariance = covariance.reshape([part for size in shape for part in (2, size)]).sum(tuple(range(0, 2 * ndim, 2)))
    # The FFTs' rounding would swamp a blurred spectrum's tail. A floor under both sides leaves the score unbiased.
    floor = 300 * np.finfo(float_dtype()).eps * jax.lax.stop_gradient(periodogram.mean())
    expected = jnp.maximum(filters.forward(covariance, shape).real, 0) + floor
    # In the data's own units, so that the value is a density of the data, and its gradient in them is right.
    # Two logs, since the derivative of one of their ratio is 0 / 0 in float32 at frequency 0.
    terms = jnp.log(expected) - jnp.log(gain[(slice(None, None, 2),) * ndim] + 1e-30) + (periodogram + floor) / expected
    terms += log_variance + (ndim + 1) * math.log(2 * math.pi)
    index = np.arange(shape[-1] // 2 + 1)
    copies = np.where((index == 0) | (2 * index == shape[-1]), 1.0, 2.0)
    total = -weight / 2 * (terms.at[(0,) * ndim].set(0) * jnp.expand_dims(copies, range(ndim - 1))).sum()
    return nan_unless(model.is_valid() & (nugget >= 0), total)
