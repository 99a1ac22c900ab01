"""Anisotropic fractional Brownian fields in the plane (Bonami and Estrade, 2003)."""

import abc
import math
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.models.angles.base import AngleFunction, AngleLike, Constant, as_angle_function
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.base import DensityModel, IntrinsicModel, refusing_nan, safe_log
from jaxfields.models.polar import half_turn_rule, integrate_variogram, probe, smooth_pieces
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, matmul, namespace, nan_unless, to_host
from jaxfields.numerics.checks import NON_NEGATIVE, POSITIVE, REAL, UNIT, Bounds, as_parameter, check_single
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import wrap_angle
from jaxfields.numerics.tracing import eagerly, is_given
from jaxfields.numerics.trees import replace

HALF_WIDTH = Bounds(0, math.pi / 2 * (1 + 1e-7), high_closed=True)  # float32 rounds π/2 up

# γ(h) has poles at 0 and 1. Where a smooth h nears one, γ(h(θ)) has a peak too narrow for the quadrature.
_SERIES_RANGE = Bounds(0.01, 0.99)
_PEAKED = (
    "hurst comes within 0.004 of 0 or 1, where the variogram loses accuracy and samples may be NaN; "
    "keep a smooth hurst within [0.01, 0.99]"
)


class PolarModel(DensityModel):
    """A model that has a Hurst index h(θ) and a topothesy c(θ) in the plane."""

    @hook
    @abc.abstractmethod
    def as_afbf(self) -> "AFBF":
        """The `AFBF` with those functions, which this field follows at the scales where it is fractal."""

    def structure_tensor(self, wavelength: ArrayLike = 2 * math.pi) -> Float[jax.Array, "2 2"]:
        """``∫ c(θ) ρ^(−2h(θ)) u(θ) u(θ)ᵀ dθ`` over the whole circle, at the frequency ``ρ = 2π / wavelength``.

        Its leading eigenvector is the direction across the stripes, and ``(λ₁ − λ₂) / (λ₁ + λ₂)`` is the coherency
        (Polisano and others, §3). If h is constant, the wavelength only scales it.

        >>> print(Elementary(0.5, angle=0.0, half_width=math.pi / 4).structure_tensor().round(2).diagonal())
        [2.57 0.57]
        """
        check_single(self)
        POSITIVE.check("wavelength", length := as_parameter("wavelength", wavelength))
        return refusing_nan(self, _structure_tensor(self, length))


class AngularModel(PolarModel, IntrinsicModel):
    """A model whose law in the plane is exactly `as_afbf`. Turning bands and the spectral sampler serve it."""


class AFBF(AngularModel):
    """An anisotropic fractional Brownian field, with a Hurst index h(θ) and a topothesy c(θ).

        v(x) = ½ ∫ γ(h(θ)) c(θ) |x·u(θ)|^2h(θ) dθ   over a half turn,   γ(H) = π / (H Γ(2H) sin πH).

    Its spectral density is ``c(arg ξ) ‖ξ‖^(−2h(arg ξ) − 2)``.
    θ is a direction of frequency, and stripes run across it. Each function is a number, a `Fourier` series,
    `Steps`, `PiecewiseLinear`, `SmoothSteps`, `Exp` or a JAX callable, with 0 < h < 1 and c ≥ 0.

    >>> from jaxfields import Fourier
    >>> model = AFBF(hurst=Fourier(0.5, cos=[0.2]), topothesy=1.0)
    >>> print(f"{model.holder_exponent():.2f}", model.variogram([[1.0, 0.0], [0.0, 1.0]]).shape)
    0.30 (2,)
    """

    hurst: AngleFunction
    topothesy: AngleFunction

    def __init__(self, hurst: AngleLike, topothesy: AngleLike = 1.0) -> None:
        self.hurst = as_angle_function("hurst", hurst)
        self.topothesy = as_angle_function("topothesy", topothesy)
        self.check()
        if is_given(self.hurst) and _is_peaked(self.hurst, probed_values(self.hurst)):
            warn(Notice("peaked-hurst", _PEAKED))

    def check(self) -> None:
        check_function("hurst", self.hurst, UNIT)
        check_function("topothesy", self.topothesy, NON_NEGATIVE)

    @property
    def ndim(self) -> int:
        return 2

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        theta = jnp.arctan2(frequencies[..., 1], frequencies[..., 0])
        return self.topothesy(theta) / safe.power(safe.norm(frequencies), 2 * self.hurst(theta) + 2)

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        theta = jnp.arctan2(frequencies[..., 1], frequencies[..., 0])
        return safe_log(self.topothesy(theta)) - (2 * self.hurst(theta) + 2) * jnp.log(safe.norm(frequencies))

    def is_batch(self) -> bool:
        return self.hurst.is_batch() or self.topothesy.is_batch()

    def as_afbf(self) -> "AFBF":
        return self

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        return integrate_variogram(self.hurst, self.topothesy, smooth_pieces(self.hurst, self.topothesy), lags)

    def least_hurst(self) -> jax.Array:
        theta = probe(self.hurst, self.topothesy)
        return jnp.where(self.topothesy(theta) > 0, self.hurst(theta), 1).min()

    def is_valid(self) -> Truth:
        return stays_within(self.hurst, UNIT) & stays_within(self.topothesy, NON_NEGATIVE)

    def transformed(self, to_real: bool) -> Self:
        hurst = self.hurst.transformed(_SERIES_RANGE if isinstance(self.hurst, Fourier) else UNIT, to_real)
        return replace(self, hurst=hurst, topothesy=self.topothesy.transformed(POSITIVE, to_real))

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        scaled = self.topothesy.times_exp(lambda theta: 2 * (log_gain - self.hurst.evaluate(theta) * log_length))
        return replace(self, topothesy=scaled)


@jit
def _structure_tensor(model: PolarModel, wavelength: jax.Array) -> jax.Array:
    field = model.as_afbf()
    theta, weights = half_turn_rule(field.hurst, field.topothesy)
    masses = 2 * weights * field.topothesy(theta) * safe.power(wavelength / math.tau, 2 * field.hurst(theta))
    units = jnp.stack([jnp.cos(theta), jnp.sin(theta)])
    return nan_unless(model.is_valid(), matmul(units * masses, units.T))


def probed_values(function: AngleFunction) -> np.ndarray:
    """A concrete function at angles that show its range."""
    host = to_host(function)
    with eagerly():
        return np.asarray(host.evaluate(probe(host)))


def check_function(name: str, function: AngleFunction, bounds: Bounds) -> None:
    if is_given(function):
        values = probed_values(function)
        bounds.check(name, _without_rounding(values))
        if bounds.low >= 0 and not values.any():
            raise ValueError(f"{name} must be positive at some angle; it is zero everywhere")


def stays_within(function: AngleFunction, bounds: Bounds) -> Truth:
    """`check_function` for traced parameters."""
    values = function.evaluate(probe(function))
    return bounds.contains(_without_rounding(values)) & (values.any() | (bounds.low < 0))


def _is_peaked(hurst: AngleFunction, values: np.ndarray) -> bool:
    gap = min(values.min(), 1 - values.max())
    return not len(hurst.knots()) and gap < 0.004 and np.ptp(values) > 10 * gap


def _without_rounding(values: Array) -> Array:
    """A series that touches zero, such as 1 + cos 2θ, may round to just below it."""
    return namespace(values).where((values < 0) & (values > -1e-6 * values.max()), 0, values)


def unchecked_afbf(hurst: AngleFunction, topothesy: AngleFunction) -> AFBF:
    """An `AFBF` from functions whose parameters another model answers for."""
    return replace(_TEMPLATE, hurst=hurst, topothesy=topothesy)


_TEMPLATE = AFBF(0.5)


class Elementary(AngularModel):
    """An `AFBF` with constant ``hurst``, and c = ``scale²`` within ``half_width`` of ``angle``, 0 elsewhere.

    The cone may wrap past ±π/2; ``half_width = π/2`` is isotropic. Stripes run across ``angle``.

    >>> model = Elementary(hurst=0.5, angle=0.0, half_width=0.1)
    >>> along, across = model.variogram([[1.0, 0.0], [0.0, 1.0]])
    >>> print(f"{along / across:.0f}")
    20
    """

    hurst: Array
    angle: Array
    half_width: Array
    scale: Array
    bounds: ClassVar[Mapping[str, Bounds]] = {
        "hurst": UNIT,
        "angle": REAL,
        "half_width": HALF_WIDTH,
        "scale": POSITIVE,
    }

    def __init__(self, hurst: ArrayLike, angle: ArrayLike, half_width: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.angle = as_parameter("angle", angle)
        self.half_width = as_parameter("half_width", half_width)
        self.scale = as_parameter("scale", scale)

    @property
    def ndim(self) -> int:
        return 2

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        return self.as_afbf().density_at(frequencies)

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        return self.as_afbf().log_density_at(frequencies)

    def as_afbf(self) -> AFBF:
        cone = Cone(self.angle, self.half_width, self.scale**2)
        return unchecked_afbf(Constant(self.hurst), cone)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        field = self.as_afbf()
        cone = jnp.reshape(self.angle, 1), jnp.reshape(self.half_width, 1)
        return integrate_variogram(field.hurst, field.topothesy, cone, lags)

    def least_hurst(self) -> Numbers:
        return self.hurst

    def transformed(self, to_real: bool) -> Self:
        return replace(super().transformed(to_real), angle=wrap_angle(self.angle))

    def starts(self) -> list[Self]:
        turned = [self.angle + turn * np.pi / 4 for turn in (0, -1, 1, 2)]
        return [self, *(replace(self, angle=angle, half_width=np.float64(1)) for angle in turned)]
