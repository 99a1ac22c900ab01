"""What every model provides. docs/architecture.md describes the hooks, whose names start with "_"."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import AnyArray, nan_unless
from jaxfields.numerics.checks import Bounds, as_count, as_vectors, check_single
from jaxfields.numerics.display import Printable
from jaxfields.numerics.trees import replace


class Model(Printable):
    """The law of a centred random field: an immutable pytree whose leaves are its real parameters."""

    _bounds: ClassVar[Mapping[str, Bounds]] = {}

    def __check_init__(self) -> None:
        for name, bounds in self._bounds.items():
            bounds.check(name, getattr(self, name))

    @property
    def ndim(self) -> int | None:
        """The dimension of the space that the field lives on, or ``None`` if it may be any."""
        return None

    def covariance(self, x: AnyArray, y: AnyArray) -> jax.Array:
        """``Cov(X(x), X(y))``, for points ``(..., d)`` that broadcast against each other.

        >>> from jaxfields import FBF
        >>> print(f"{FBF(0.5).covariance([2.0], [5.0]):.1f}")  # Brownian motion: min(2, 5)
        2.0
        """
        check_single(self)
        x = as_vectors("x", x, self.ndim)
        return _covariance(self, x, as_vectors("y", y, x.shape[-1]))

    @abc.abstractmethod
    def _covariance(self, x: jax.Array, y: jax.Array) -> jax.Array: ...

    def _is_gaussian(self) -> bool:
        return True

    def _is_batch(self) -> bool:
        return np.ndim(getattr(self, "scale", 0)) > 0

    def _is_valid(self) -> AnyArray:
        """Whether the parameters are in range. Traced ones pass the constructor unchecked."""
        checks = [bounds.contains(getattr(self, name)) for name, bounds in self._bounds.items()]
        return jnp.all(jnp.asarray(checks, bool))


class VariogramModel(Model):
    """A model with stationary increments, which `fit` can adjust to an empirical variogram."""

    def variogram(self, lags: AnyArray) -> jax.Array:
        """``½ E[(X(x + lag) − X(x))²]``, shape ``(...)``, for ``lags`` of shape ``(..., d)`` in physical units.

        >>> from jaxfields import FBF
        >>> print(f"{FBF(0.5).variogram([3.0, 4.0]):.1f}")
        2.5
        """
        check_single(self)
        return _variogram(self, as_vectors("lags", lags, self.ndim))

    @abc.abstractmethod
    def _variogram(self, lags: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _holder_exponent(self) -> AnyArray: ...

    def holder_exponent(self) -> jax.Array:
        """The critical Hölder exponent of the sample paths: the Hurst index of the roughest direction."""
        check_single(self)
        return nan_unless(self._is_valid(), self._holder_exponent())

    def graph_dimension(self, ndim: int | None = None) -> jax.Array:
        """The Hausdorff dimension of a sample's graph, ``ndim + 1 − H``. Give ``ndim`` if the model has none.

        >>> from jaxfields import FBF
        >>> print(f"{FBF(0.3).graph_dimension(ndim=2):.1f}")
        2.7
        """
        if ndim is None and self.ndim is None:
            raise TypeError(f"{type(self).__name__} lives in any dimension, so give ndim")
        if ndim is not None and self.ndim not in (None, as_count("ndim", ndim)):
            raise ValueError(f"ndim must be {self.ndim} for this {type(self).__name__}; got {ndim}")
        return (ndim or self.ndim or 0) + 1 - self.holder_exponent()

    def _transformed(self, to_real: bool) -> Self:
        """The parameters mapped to the real line, or back into range."""
        fields = {
            name: (bounds.to_real if to_real else bounds.from_real)(getattr(self, name))
            for name, bounds in self._bounds.items()
        }
        return replace(self, **fields)

    def _rescaled(self, log_length: AnyArray, log_gain: AnyArray) -> Self:
        """The law of ``gain · X(x / length)``, as nearly as this model's family allows."""
        scale = self.scale  # type: ignore[attr-defined]
        return replace(self, scale=scale * jnp.exp(log_gain - self._holder_exponent() * log_length))

    def _starts(self) -> list[Self]:
        """Starting points for a fit, which takes the best."""
        return [self]


class IntrinsicModel(VariogramModel):
    """A field with stationary increments that is 0 at the origin, so that its variogram is its whole law."""

    def _covariance(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self._variogram(x) + self._variogram(y) - self._variogram(x - y)


def check_model(model: Any, kind: type = Model, name: str = "model") -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a jaxfields model, such as FBF(0.5); got {type(model).__name__}")
    if not isinstance(model, kind):
        raise TypeError(f"{name} must have a variogram; {type(model).__name__}'s increments are not stationary")
    check_single(model)


@jax.jit
def _variogram(model: VariogramModel, lags: jax.Array) -> jax.Array:
    return nan_unless(model._is_valid(), model._variogram(lags))


@jax.jit
def _covariance(model: Model, x: jax.Array, y: jax.Array) -> jax.Array:
    return nan_unless(model._is_valid(), model._covariance(x, y))
