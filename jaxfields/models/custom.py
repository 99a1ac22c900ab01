"""Gaussian fields with the user's own variogram or covariance."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfields.models.base import IntrinsicModel, Model
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, as_float
from jaxfields.numerics.checks import POSITIVE, Bounds, as_parameter, check_choice
from jaxfields.numerics.functions import VECTORS, UserFunction
from jaxfields.numerics.trees import replace


class Intrinsic(IntrinsicModel):
    """Your own variogram: ``v(x) = scale² function(x)``. The field has stationary increments, and is 0 at the origin.

    ``function`` is a JAX callable from lags ``(..., d)`` to ``(...)``, even and conditionally negative definite. It is
    never called at lag 0. If it is a pytree, its arrays are parameters too. Give ``ndim`` if it suits only one
    dimension. It has a `likelihood`, and is fitted, kriged, and drawn on up to 5,000 points. `holder_exponent` is read
    from its slope at a lag of 0.001.

    >>> de_wijs = Intrinsic(lambda lags: jnp.log1p((lags**2).sum(-1)), scale=2.0)
    >>> print(f"{de_wijs.variogram([3.0, 4.0]):.2f}")
    13.03
    """

    function: UserFunction
    scale: Array
    _ndim: int | None = eqx.field(static=True, repr=False)

    bounds: ClassVar[Mapping[str, Bounds]] = {"scale": POSITIVE}
    storable: ClassVar[bool] = False

    def __init__(
        self, function: Callable[[jax.Array], jax.Array], scale: ArrayLike = 1.0, *, ndim: int | None = None
    ) -> None:
        self.function = _as_function(function, ndim, 1)
        self.scale = as_parameter("scale", scale)
        self._ndim = ndim

    @property
    def ndim(self) -> int | None:
        return self._ndim

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        moves = (lags != 0).any(axis=-1)
        # A norm has no gradient at 0.
        return jnp.where(moves, self.scale**2 * _called(self.function, jnp.where(moves[..., None], lags, 1)), 0)

    def least_hurst(self) -> jax.Array:
        near, far = (self.variogram_at(step * jnp.eye(self.ndim or 1)) for step in (0.0007, 0.0014))
        return jnp.minimum(jnp.log2(far / near).min() / 2, 1)

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        return replace(self, scale=self.scale * jnp.exp(log_gain))


class Nonstationary(Model):
    """Your own covariance of two points: ``Cov(X(x), X(y)) = scale² function(x, y)``.

    ``function`` is a JAX callable from two arrays of points ``(..., d)`` to ``(...)``, symmetric and positive
    semi-definite. The other arguments and the uses are those of `Intrinsic`, except that it has no variogram.

    >>> bridge = Nonstationary(lambda x, y: (jnp.minimum(x, y) - x * y)[..., 0], ndim=1)
    >>> print(f"{bridge.covariance([0.5], [0.75]):.3f}")
    0.125
    """

    function: UserFunction
    scale: Array
    _ndim: int | None = eqx.field(static=True, repr=False)

    bounds: ClassVar[Mapping[str, Bounds]] = {"scale": POSITIVE}
    storable: ClassVar[bool] = False

    def __init__(
        self, function: Callable[[jax.Array, jax.Array], jax.Array], scale: ArrayLike = 1.0, *, ndim: int | None = None
    ) -> None:
        self.function = _as_function(function, ndim, 2)
        self.scale = as_parameter("scale", scale)
        self._ndim = ndim

    @property
    def ndim(self) -> int | None:
        return self._ndim

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.scale**2 * _called(self.function, *jnp.broadcast_arrays(x, y))


def _as_function(function: Callable[..., jax.Array], ndim: int | None, arguments: int) -> UserFunction:
    if not callable(function):
        raise TypeError(f"function must be a JAX callable; got {function!r}")
    check_choice("ndim", ndim, (None, 1, 2, 3))
    return UserFunction.of(
        function,
        [signature * arguments for signature in VECTORS[slice(None) if ndim is None else slice(ndim - 1, ndim)]],
    )


def _called(function: UserFunction, *vectors: jax.Array) -> jax.Array:
    values, shape = as_float(function(*vectors)), vectors[0].shape
    if values.shape != shape[:-1]:
        raise ValueError(f"function must map arrays of shape {shape} to shape {shape[:-1]}; got {values.shape}")
    return values
