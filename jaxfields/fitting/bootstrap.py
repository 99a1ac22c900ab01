"""The parametric bootstrap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Key

from jaxfields.analysis.variograms.gaussian_errors import GridLayout
from jaxfields.analysis.variograms.gridded import empirical_variogram
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.domains import Grid
from jaxfields.fitting.result import FitResult
from jaxfields.fitting.variograms.passes import Settings, fit_with_settings
from jaxfields.models.base import VariogramModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.white_noise import check_key
from jaxfields.samplers.base import Plan
from jaxfields.samplers.planning import plan
from jaxfields.samplers.sampling import sample_indices

MAX_REPLICATES = 10_000  # each keeps its variogram with its blocks, about 200 kB for an image


def bootstrap(
    key: Key[jax.Array, ""], result: FitResult, n: int = 100, *, missing: ArrayLike | None = None
) -> FitResult:
    """Refit ``n`` fields drawn from a fitted model, with the same grid, noise, lags and settings.

    It returns the ``n`` fits as one `FitResult`, whose arrays have a new first axis. Their scatter shows the
    estimator's bias and spread with no linear approximation. If the data had holes, give ``missing``, a boolean
    array of the data's shape. It serves variograms of grids, from `fit`. A stack is drawn from one law, so the
    replicates leave out how its members differ.

    >>> import jax, jaxfields as jf
    >>> path = jf.sample(jax.random.key(0), jf.FBF(0.3), jf.Grid(4096))
    >>> result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))
    >>> jf.bootstrap(jax.random.key(1), result, n=200).model.hurst.shape  # doctest: +SKIP
    (200,)
    """
    check_key(key)
    if not isinstance(result, FitResult) or result.converged.ndim:
        raise TypeError("result must be one fit, from jaxfields.fit")
    check_size("n", as_count("n", n), MAX_REPLICATES)
    observed, (settings, known_nugget) = result.observed, result.recipe()
    if not isinstance(observed, EmpiricalVariogram) or observed.layout is None or not isinstance(settings, Settings):
        raise ValueError("bootstrap needs a result of fit, to a variogram that was measured on a grid")
    layout = observed.layout
    if missing is None and not observed.is_complete():
        raise ValueError("the data had holes, so give missing: a boolean array that is True in them")
    missing = np.zeros(layout.shape, bool) if missing is None else np.asarray(missing)
    if missing.dtype != bool or missing.shape[missing.ndim - len(layout.shape) :] != layout.shape:
        raise ValueError(f"missing must be a boolean array of shape {layout.shape}; got {missing.dtype}{missing.shape}")
    sampler = plan(result.model, Grid(layout.shape, layout.spacing))
    return _refit(key, result.model, result.nugget, known_nugget, sampler, missing, n, layout, settings)


@functools.partial(jit, static_argnums=(6, 7, 8))
def _refit(
    key: jax.Array,
    model: VariogramModel,
    nugget: jax.Array,
    known_nugget: jax.Array | None,
    sampler: Plan,
    missing: jax.Array,
    n: int,
    layout: GridLayout,
    settings: Settings,
) -> FitResult:
    field_key, noise_key = jax.random.split(key)

    def replicate(indices: jax.Array) -> FitResult:
        fields = sample_indices(field_key, model, sampler, indices)
        fields += safe.sqrt(nugget) * jax.random.normal(jax.random.fold_in(noise_key, indices[0]), fields.shape)
        fields, lags = jnp.where(missing, jnp.nan, fields), np.multiply(layout.offsets, layout.spacing)
        observed = empirical_variogram(fields, spacing=layout.spacing, lags=lags, order=layout.order)
        return fit_with_settings(model, observed, known_nugget, settings)

    return jax.lax.map(replicate, jnp.arange(n * layout.repeats, dtype=np.uint32).reshape(n, -1))
