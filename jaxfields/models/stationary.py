"""Stationary Gaussian fields, with geometric anisotropy."""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.scipy.special import gammaln

from jaxfields.models.base import DensityModel, QuadratureHints
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, matmul, namespace
from jaxfields.numerics.checks import POSITIVE, REAL, Bounds, as_parameter
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.functions import VECTORS, UserFunction
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.tables import hankel, matern
from jaxfields.numerics.tracing import numpy_promotion, without_constants
from jaxfields.numerics.trees import replace


class StationaryModel(DensityModel):
    """A covariance ``scale² ρ(u)``, where u is the lag in the frame turned by ``angle``, divided by ``length``.

    Lags come as one array for each axis, which broadcast. The formulas also run on NumPy, for planning.
    """

    length: Array
    scale: Array
    angle: Array | None
    bounds: ClassVar[Mapping[str, Bounds]] = {"length": POSITIVE, "scale": POSITIVE}
    known_positive_definite: ClassVar[bool] = True

    def __init__(self, length: ArrayLike = 1.0, scale: ArrayLike = 1.0, angle: ArrayLike | None = None) -> None:
        self.length = as_parameter("length", length, ndim=None)
        self.scale = as_parameter("scale", scale)
        self.angle = None if angle is None else as_parameter("angle", angle, ndim=None)
        if self.length.shape not in ((), (1,), (2,), (3,)):
            raise ValueError(f"length must be a number, or one for each of up to 3 axes; got shape {self.length.shape}")
        if self.angle is not None:
            if (self.length.shape, self.angle.shape) not in (((2,), ()), ((3,), (3,))):
                got = f"shapes {self.angle.shape} and {self.length.shape}"
                raise ValueError(f"angle must be one number with 2 lengths, or 3 numbers with 3 lengths; got {got}")
            REAL.check("angle", self.angle)

    @property
    def ndim(self) -> int | None:
        return self.length.shape[-1] if self.length.ndim else None

    @hook
    @abc.abstractmethod
    def correlation_at(self, lags: Sequence[Array]) -> Array:
        """The covariance at unit scale."""

    def _turned(self, lags: Sequence[Array]) -> list[Array]:
        xp, lags = namespace(self, lags), list(lags)
        if self.angle is not None:
            for (i, j), angle in zip(itertools.combinations(range(len(lags)), 2), self.angle.ravel(), strict=True):
                cos, sin = xp.cos(angle), xp.sin(angle)
                lags[i], lags[j] = cos * lags[i] + sin * lags[j], cos * lags[j] - sin * lags[i]
        return lags

    def _lengths(self, ndim: int) -> Array:
        return namespace(self).broadcast_to(self.length, (ndim,))

    def _reduced(self, lags: Sequence[Array]) -> list[Array]:
        return [lag / length for lag, length in zip(self._turned(lags), self._lengths(len(lags)), strict=True)]

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.scale**2 * self.correlation_at(list(jnp.unstack(x - y, axis=-1)))

    @abc.abstractmethod
    def _log_unit_density(self, reduced: list[jax.Array]) -> jax.Array:
        """The logarithm of the spectral density for unit length and scale."""

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        lengths = self._lengths(frequencies.shape[-1])
        turned = self._turned(list(jnp.unstack(frequencies, axis=-1)))
        reduced = [part * length for part, length in zip(turned, lengths, strict=True)]
        return 2 * jnp.log(self.scale) + jnp.log(lengths).sum() + self._log_unit_density(reduced)

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        return jnp.exp(self.log_density_at(frequencies))

    def is_stationary(self) -> bool:
        return True

    def is_valid(self) -> Truth:
        return super().is_valid() & (self.angle is None or REAL.contains(self.angle))

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        return replace(self, length=self.length * jnp.exp(log_length), scale=self.scale * jnp.exp(log_gain))

    def starts(self) -> list[Self]:
        if self.angle is None:
            return [self]
        # With equal lengths the angle has no gradient.
        length = self.length.mean() * np.geomspace(0.7, 1.4, len(self.length))
        return [self, *(replace(self, length=length, angle=self.angle + turn * np.pi / 4) for turn in (0, 1, -1, 2))]


class RadialModel(StationaryModel):
    """A correlation ``exp(−decay(‖u‖²))``. The decay gives the variogram at short lags without cancellation."""

    @abc.abstractmethod
    def _decay(self, squares: Array) -> Array: ...

    def _decay_near_zero(self, squares: Array) -> Numbers:
        """The terms of the decay's series that exist. They are used only at 0, where they give the derivatives."""
        return 0

    @abc.abstractmethod
    def _log_density(self, squares: jax.Array, ndim: int) -> jax.Array:
        """`_log_unit_density` at squared frequencies."""

    def _log_unit_density(self, reduced: list[jax.Array]) -> jax.Array:
        return self._log_density(jnp.asarray(sum(map(jnp.square, reduced))), len(reduced))

    def quadrature_hints(self) -> QuadratureHints:
        return QuadratureHints(isotropic=self.length.size == 1)

    def _log_correlation(self, lags: Sequence[Array]) -> Array:
        squares = sum(lag * lag for lag in self._reduced(lags))
        xp = namespace(squares)
        zero = squares == 0
        near, far = self._decay_near_zero(xp.where(zero, squares, 0)), self._decay(xp.where(zero, 1, squares))
        return -xp.where(zero, near, far)

    def correlation_at(self, lags: Sequence[Array]) -> Array:
        return namespace(self, lags).exp(self._log_correlation(lags))

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        return self.scale**2 * (0 - jnp.expm1(self._log_correlation(list(jnp.unstack(lags, axis=-1)))))


class Exponential(RadialModel):
    """The covariance ``scale² exp(−r)``, with ``r = ‖lag / length‖``. In 1-D it is the Ornstein–Uhlenbeck process.

    ``length`` is a number, or one for each axis. ``angle`` turns those axes: in 2-D it is the direction of the
    first; in 3-D it is three turns, from axis 0 toward 1, then the new 0 toward 2, then the new 1 toward 2.

    >>> print(f"{Exponential(length=(2.0, 8.0), angle=np.pi / 2).covariance([0.0, 0.0], [8.0, 0.0]):.3f}")
    0.368
    """

    def _decay(self, squares: Array) -> Array:
        return namespace(squares).sqrt(squares)

    def _log_density(self, squares: jax.Array, ndim: int) -> jax.Array:
        return math.lgamma((ndim + 1) / 2) - (ndim + 1) / 2 * (math.log(math.pi) + jnp.log1p(squares))

    def least_hurst(self) -> Numbers:
        return 0.5


class Gaussian(RadialModel):
    """The covariance ``scale² exp(−r²/2)``, whose samples are smooth. The arguments are those of `Exponential`.

    >>> print(f"{Gaussian(length=5.0).variogram([3.0, 4.0]):.3f}")
    0.393
    """

    def _decay(self, squares: Array) -> Array:
        return squares / 2

    def _decay_near_zero(self, squares: Array) -> Array:
        return squares / 2

    def _log_density(self, squares: jax.Array, ndim: int) -> jax.Array:
        return -(squares + ndim * math.log(2 * math.pi)) / 2

    def least_hurst(self) -> Numbers:
        return 1.0


class Matern(RadialModel):
    """The covariance ``scale² 2^(1−ν) z^ν K_ν(z) / Γ(ν)``, with ``z = √(2ν) r`` and ν = ``smoothness`` in (0, 50].

    It is `Exponential` at ν = ½, whose other arguments it shares, and tends to `Gaussian`. It is differentiable
    in ν, so `fit` adjusts that too.

    >>> print(f"{Matern(smoothness=1.5, length=3**0.5).covariance([0.0], [1.0]):.3f}")  # 2 / e
    0.736
    """

    smoothness: Array
    bounds: ClassVar[Mapping[str, Bounds]] = {
        "smoothness": Bounds(0, matern.MAX_SMOOTHNESS, high_closed=True),
        **StationaryModel.bounds,
    }

    def __init__(
        self, smoothness: ArrayLike, length: ArrayLike = 1.0, scale: ArrayLike = 1.0, angle: ArrayLike | None = None
    ) -> None:
        StationaryModel.__init__(self, length, scale, angle)
        self.smoothness = as_parameter("smoothness", smoothness)

    def _decay(self, squares: Array) -> Array:
        return matern.decay(self.smoothness, squares)

    def _decay_near_zero(self, squares: Array) -> Array:
        return matern.decay_near_zero(self.smoothness, squares)

    def _log_density(self, squares: jax.Array, ndim: int) -> jax.Array:
        nu, power = self.smoothness, self.smoothness + ndim / 2
        peak = gammaln(power) - gammaln(nu) - ndim / 2 * jnp.log(2 * math.pi * nu)
        return peak - power * jnp.log1p(squares / (2 * nu))

    def least_hurst(self) -> Numbers:
        return jnp.minimum(self.smoothness, 1)


class Stationary(StationaryModel):
    """Your own covariance: ``scale² function(u)``, where ``u = lag / length`` as for `Exponential`.

    ``function`` is a JAX callable from lags ``(..., d)`` to ``(...)``, even and positive definite. If it is a
    pytree, its arrays are parameters too. `holder_exponent` is read from its slope at ``‖u‖ = 0.01``.
    `spectral_density` is a numerical transform, good to about 1e-3 where the density is smooth. It blurs a peak by
    3% of its frequency. Give anisotropy beyond 3 to 1, or 2 to 1 in 3-D, through ``length`` and not in the function.

    >>> cauchy = Stationary(lambda u: 1 / (1 + (u**2).sum(-1)), length=5.0)
    >>> print(f"{cauchy.variogram([3.0, 4.0]):.1f}")
    0.5
    """

    function: UserFunction
    known_positive_definite: ClassVar[bool] = False
    storable: ClassVar[bool] = False

    def __init__(
        self,
        function: Callable[[jax.Array], jax.Array],
        length: ArrayLike = 1.0,
        scale: ArrayLike = 1.0,
        angle: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a callable from lags (..., d) to covariances; got {function!r}")
        super().__init__(length, scale, angle)
        self.function = UserFunction.of(function, VECTORS)

    def _evaluate(self, reduced: jax.Array) -> jax.Array:
        values = jnp.asarray(self.function(reduced))
        if values.shape != reduced.shape[:-1]:
            raise ValueError(f"function must map lags {reduced.shape} to {reduced.shape[:-1]}; got {values.shape}")
        return values.astype(reduced.dtype)

    def correlation_at(self, lags: Sequence[Array]) -> Array:
        reduced = jnp.stack(jnp.broadcast_arrays(*self._reduced(lags)), axis=-1)
        # A norm has no gradient at lag 0, which no length or angle moves anyway.
        moves = (reduced != 0).any(axis=-1)
        variance = self._evaluate(jnp.zeros(len(lags), reduced.dtype))
        return jnp.where(moves, self._evaluate(jnp.where(moves[..., None], reduced, 1)), variance + self._bowl(lags))

    def _bowl(self, lags: Sequence[Array]) -> jax.Array:
        """0, with the second derivatives that the correlation has at lag 0."""
        stacked = jnp.stack(jnp.broadcast_arrays(*lags), axis=-1)
        # Just beside 0, where a norm has derivatives too. This distance balances truncation against rounding.
        beside = (math.sqrt(jnp.finfo(stacked.dtype).eps) / 4 * self._lengths(len(lags))).min() * jnp.ones(len(lags))
        # A derivative rule may close over nothing, so what the function closes over becomes arguments.
        traced = jax.make_jaxpr(lambda lag: self._evaluate(jnp.stack(self._reduced(list(lag)))))(beside)
        return _flat_bowl(without_constants(traced), stacked, beside, *traced.consts)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        variance = self._evaluate(jnp.zeros(lags.shape[-1], lags.dtype))
        return self.scale**2 * (variance - self.correlation_at(list(jnp.unstack(lags, axis=-1))))

    def _log_unit_density(self, reduced: list[jax.Array]) -> jax.Array:
        # At high frequencies the transform cancels to far below float32's rounding of the covariance.
        return in_float64(Stationary._transform, self, jnp.stack(reduced, axis=-1))

    def _transform(self, frequencies: jax.Array) -> jax.Array:
        return hankel.log_density(hankel.density_table(self._evaluate, frequencies.shape[-1]), frequencies)

    def least_hurst(self) -> Numbers:
        origin, near, far = (self._evaluate(step * jnp.eye(self.ndim or 1)) for step in (0, 0.007, 0.014))
        return jnp.minimum(jnp.log2((origin - far) / (origin - near)).min() / 2, 1)


# The function is differentiated only when the lags are, so one that has no derivatives still has values.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flat_bowl(function: Jaxpr, lags: jax.Array, *where: jax.Array) -> jax.Array:
    return jnp.zeros(lags.shape[:-1], lags.dtype)


@functools.partial(_flat_bowl.defjvp, symbolic_zeros=True)
@numpy_promotion()
def _flat_bowl_jvp(
    function: Jaxpr, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    zeros = _flat_bowl(function, *primals)
    if isinstance(tangents[0], SymbolicZero):
        return zeros, jnp.zeros_like(zeros)
    curvature = jax.jacrev(jax.jacrev(lambda lag: jax.core.eval_jaxpr(function, primals[2:], lag)[0]))(primals[1])
    return zeros, (matmul(primals[0], jnp.nan_to_num(curvature)) * tangents[0]).sum(-1)
