"""The contracts of a model: all that a sampler, a fit, conditioning or a file may ask of one.

The members marked `hook` are for the library's own use. They take checked arrays, and may be traced.
"""

import abc
from collections.abc import Mapping
from typing import Annotated, ClassVar, NamedTuple, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.domains import Domain
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, nan_unless
from jaxfields.numerics.checks import Bounds, as_count, as_vectors, check_single
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.storable import Storable
from jaxfields.numerics.tracing import eagerly, is_concrete, is_given, numpy_promotion
from jaxfields.numerics.trees import replace


class Model(Storable):
    """The law of a centred random field: an immutable pytree whose leaves are its real parameters."""

    # The range of each parameter. It gives the constructor's errors, `is_valid` and `transformed`.
    bounds: ClassVar[Mapping[str, Bounds]] = {}

    def __check_init__(self) -> None:
        for name, bounds in self.bounds.items():
            bounds.check(name, getattr(self, name))

    @property
    def ndim(self) -> int | None:
        """The dimension of the space that the field lives on, or ``None`` if it may be any."""
        return None

    def covariance(
        self, x: 'Annotated[ArrayLike, "*batch d"]', y: 'Annotated[ArrayLike, "*batch d"]'
    ) -> Float[jax.Array, "*batch"]:
        """``Cov(X(x), X(y))``, for points ``(..., d)`` that broadcast against each other.

        >>> from jaxfields import FBF
        >>> print(f"{FBF(0.5).covariance([2.0], [5.0]):.1f}")  # Brownian motion: min(2, 5)
        2.0
        """
        check_single(self)
        first = as_vectors("x", x, self.ndim)
        second = as_vectors("y", y, first.shape[-1])
        self.check_dimension(first.shape[-1])
        if self.is_stationary() and is_concrete(x, y):
            # Map coordinates are in the millions, and float32 would round their differences away.
            first, second = as_vectors("x", np.subtract(x, y, dtype=np.float64), None), jnp.zeros(first.shape[-1])
        return refusing_nan(self, _covariance(self, first, second))

    @hook
    @abc.abstractmethod
    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The formula behind `covariance`."""

    @hook
    def placed_on(self, domain: Domain) -> Self:
        """This model, with any maps that have no grid yet taken to lie on ``domain``."""
        return self

    @hook
    def has_variogram(self) -> bool:
        """Whether the increments are stationary. A sum or a warp can tell only from its parts."""
        return False

    @hook
    def is_stationary(self) -> bool:
        """Whether the covariance is known to depend on the lag alone."""
        return False

    @hook
    def check(self) -> None:
        """Raise ``ValueError`` if concrete parameters are out of range, as after an optimiser's step."""
        for name, bounds in self.bounds.items():
            bounds.check(name, getattr(self, name))
        if type(self).is_valid is not Model.is_valid and is_given(self):
            with eagerly():
                valid = _is_valid(self)
            if not valid:
                raise ValueError(f"the parameters of this model are out of range: {self}")

    @hook
    def check_dimension(self, ndim: int) -> None:
        """Raise ``ValueError`` if a model that has no ``ndim`` of its own is no law in this dimension."""

    @hook
    def check_on(self, domain: Domain) -> None:
        """Raise ``ValueError`` if concrete parameters, or the model's dimension, do not suit this domain."""
        self.check_dimension(domain.ndim)

    @hook
    def rounding_warnings(self, domain: Domain) -> list[Notice]:
        """What the working precision loses of this concrete model's own formulas, on this domain."""
        return []

    @hook
    def is_gaussian(self) -> bool:
        """Whether the covariance is the whole law, so that Cholesky and conditional simulation may serve it."""
        return True

    @hook
    def is_batch(self) -> bool:
        """Whether the leaves have a batch axis, as outside `jax.vmap`."""
        return np.ndim(getattr(self, "scale", 0)) > 0

    @hook
    def is_valid(self) -> Truth:
        """Whether the parameters are in range. Traced ones pass the constructor unchecked."""
        checks = [bounds.contains(getattr(self, name)) for name, bounds in self.bounds.items()]
        return jnp.all(jnp.asarray(checks, bool))

    @hook
    def transformed(self, to_real: bool) -> Self:
        """The parameters mapped to the real line, or back into range."""
        fields = {
            name: (bounds.to_real if to_real else bounds.from_real)(getattr(self, name))
            for name, bounds in self.bounds.items()
        }
        return replace(self, **fields)

    @hook
    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        """The law of ``gain · X(x / length)``, as nearly as this model's family allows."""
        scale = self.scale  # type: ignore[attr-defined]
        return replace(self, scale=scale * jnp.exp(log_gain))

    @hook
    def starts(self) -> list[Self]:
        """Starting points for a fit, which takes the best."""
        return [self]


class VariogramModel(Model):
    """A model with stationary increments, which `fit` can adjust to an empirical variogram."""

    def variogram(self, lags: 'Annotated[ArrayLike, "*batch d"]') -> Float[jax.Array, "*batch"]:
        """``½ E[(X(x + lag) − X(x))²]``, shape ``(...)``, for ``lags`` of shape ``(..., d)`` in physical units.

        >>> from jaxfields import FBF
        >>> print(f"{FBF(0.5).variogram([3.0, 4.0]):.1f}")
        2.5
        """
        check_single(self)
        lags = as_vectors("lags", lags, self.ndim)
        self.check_dimension(lags.shape[-1])
        return refusing_nan(self, _variogram(self, lags))

    @hook
    def has_variogram(self) -> bool:
        return True

    @hook
    @abc.abstractmethod
    def variogram_at(self, lags: jax.Array) -> jax.Array:
        """The formula behind `variogram`."""

    @hook
    @abc.abstractmethod
    def least_hurst(self) -> Numbers:
        """The formula behind `holder_exponent`."""

    def holder_exponent(self) -> Float[jax.Array, ""]:
        """The critical Hölder exponent of the sample paths: the Hurst index of the roughest direction."""
        check_single(self)
        return nan_unless(self.is_valid(), self.least_hurst())

    def directional_hurst(self, lags: 'Annotated[ArrayLike, "*batch d"]') -> Float[jax.Array, "*batch"]:
        """The Hurst index ``(...)`` that a line of the field shows, along each of the ``lags`` and at its scale.

        It is ``½ log₂ (V(2x) / V(x))``, where ``V(x) = 4 v(x) − v(2x)`` is half the mean squared second difference, as
        `estimate_hurst` measures it. An `AFBF`'s is not h(θ): a line mixes all the directions of frequency, and as
        the lag shrinks it tends to the least h.

        >>> from jaxfields import OperatorScaling
        >>> print(f"{OperatorScaling((0.2, 0.5), 0.6).directional_hurst([1.0, 0.0]):.2f}")
        0.20
        """
        vectors = as_vectors("lags", lags, self.ndim)
        with numpy_promotion():
            once, twice, longest = (self.variogram(factor * vectors) for factor in (1, 2, 4))
            return jnp.log2((4 * twice - longest) / (4 * once - twice)) / 2

    def graph_dimension(self, ndim: int | None = None) -> Float[jax.Array, ""]:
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

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        return super().rescaled(log_length, log_gain - self.least_hurst() * log_length)


class IntrinsicModel(VariogramModel):
    """A field with stationary increments that is 0 at the origin, so that its variogram is its whole law."""

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.variogram_at(x) + self.variogram_at(y) - self.variogram_at(x - y)


class QuadratureHints(NamedTuple):
    """What the structure of a model says about its density. Rules of quadrature are sized by it."""

    smooth: bool = False  # positive, with no jump, kink or narrow peak
    isotropic: bool = False
    ridge_length: float = 0.0  # the density has no ridge narrower than one over this length


class DensityModel(VariogramModel):
    """A model with a spectral density. It can be drawn periodic, and fitted to a power spectrum."""

    def spectral_density(self, frequencies: 'Annotated[ArrayLike, "*batch d"]') -> Float[jax.Array, "*batch"]:
        """The density f, shape ``(...)``, at ``frequencies`` ``(..., d)`` in radians per unit of length.

            v(x) = ∫ (1 − cos x·ξ) f(ξ) dξ.

        Surface metrology's C(q) is ``(2π)^d f``.

        >>> from jaxfields import FBF
        >>> print(f"{2 * np.pi * FBF(0.5).spectral_density([2.0]):.2f}")  # Brownian motion: 1 / (2π ξ²)
        0.25
        """
        check_single(self)
        return refusing_nan(self, _density(self, as_vectors("frequencies", frequencies, self.ndim)))

    @hook
    @abc.abstractmethod
    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        """The formula behind `spectral_density`.

        A caller that sums over cells gives their width in frequency as ``softness``. A cut-off is spread over
        that width, so that the sum is accurate and has a derivative.
        """

    @hook
    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        """Its logarithm, which samplers use: in metres, a microscope's densities are below float32's range."""
        return safe_log(self.density_at(frequencies, softness))

    @hook
    def quadrature_hints(self) -> QuadratureHints:
        return QuadratureHints()


def safe_log(values: Array) -> jax.Array:
    """The logarithm, −∞ with a finite gradient at 0."""
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.where(values == 0, 1, values)))


def refusing_nan(model: Model, result: jax.Array) -> jax.Array:
    """The result; but if it is NaN because concrete parameters are out of range, the error that names them."""
    if is_given(model, result) and np.isnan(np.asarray(result)).any():
        model.check()
    return result


def has_variogram(model: Model) -> TypeGuard[VariogramModel]:
    return model.has_variogram()


def as_model(model: object, name: str = "model") -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a jaxfields model, such as FBF(0.5); got {type(model).__name__}")
    return model


def no_variogram(model: Model, name: str = "model") -> TypeError:
    kind = type(model).__name__
    if model.is_gaussian() or isinstance(model, VariogramModel):
        return TypeError(f"{name} must have a variogram; this {kind}'s increments are not stationary")
    return TypeError(f"{name} must have a variogram, and a {kind}'s has no formula; give its Gaussian .field")


def check_model(model: object, kind: type = Model, name: str = "model") -> None:
    model = as_model(model, name)
    if issubclass(kind, VariogramModel) and not isinstance(model, VariogramModel):
        raise no_variogram(model, name)
    if not isinstance(model, kind):
        raise TypeError(f"{name} must have a spectral density; this {type(model).__name__} has none")
    check_single(model)


@jit
def _is_valid(model: Model) -> Truth:
    return model.is_valid()


@jit
def _variogram(model: VariogramModel, lags: jax.Array) -> jax.Array:
    return nan_unless(model.is_valid(), model.variogram_at(lags))


@jit
def _covariance(model: Model, x: jax.Array, y: jax.Array) -> jax.Array:
    return nan_unless(model.is_valid(), model.covariance_at(x, y))


@jit
def _density(model: DensityModel, frequencies: jax.Array) -> jax.Array:
    return nan_unless(model.is_valid(), model.density_at(frequencies))
