"""Testing samples against their model, whatever drew them."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc

from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import ArrayLike, as_float
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import numpy_promotion


@serialisable
class AdequacyTest(NamedTuple):
    """What `adequacy_test` returns. Both have the domain's shape, and are NaN where the field has no variance."""

    ratio: jax.Array  # of the samples' mean square to the model's variance
    p_value: jax.Array


@numpy_promotion()
def adequacy_test(
    samples: 'Annotated[ArrayLike, "n *shape"]', model: Model, where: 'Domain | Annotated[ArrayLike, "*shape d"]'
) -> AdequacyTest:
    """The χ² test, at each point, that n independent ``samples`` have a Gaussian model's variance.

    If they do, ``n · ratio`` has the χ² law with n degrees of freedom. The p-value is the chance of a ratio at least as
    far from 1 (Biermé, Moisan and Richard, 2012, §4.3). For a right sampler it is uniform, but the points' tests are
    strongly correlated, so their mean can be far from ½. `variogram_error` is sharper for jaxfields' own plans.

    >>> import numpy as np, jaxfields as jf
    >>> walks = np.random.default_rng(0).normal(size=(2000, 50)).cumsum(axis=1)
    >>> [bool(adequacy_test(walks, jf.FBF(h), jf.Grid(50, origin=1)).p_value[-1] > 0.01) for h in (0.5, 0.55)]
    [True, False]
    """
    check_model(model)
    if not model.is_gaussian():
        raise TypeError(f"model must be Gaussian, and this {type(model).__name__} is not")
    domain, values = as_domain(where), as_float(samples)
    if values.shape[1:] != domain.shape or not len(values):
        raise ValueError(f"samples must have the shape (n, {', '.join(map(str, domain.shape))}); got {values.shape}")
    points = domain.points()
    return _test(values, model.placed_on(domain).covariance(points, points))


@jit
def _test(samples: jax.Array, variance: jax.Array) -> AdequacyTest:
    ratio = ((samples / jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))) ** 2).mean(0)
    half, gap = len(samples) / 2, jnp.abs(ratio - 1)
    tails = gammaincc(half, half * (1 + gap)) + gammainc(half, half * jnp.maximum(1 - gap, 0))
    return AdequacyTest(ratio, jnp.minimum(tails, 1))
