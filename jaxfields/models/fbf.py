"""Isotropic fractional Brownian fields, and fractional Gaussian noise."""

import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxfields.models.afbf import AFBF, AngularModel, unchecked_afbf
from jaxfields.models.angles.base import Constant
from jaxfields.models.base import DensityModel
from jaxfields.numerics import fgn, safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, namespace
from jaxfields.numerics.checks import POSITIVE, UNIT, Bounds, as_number, as_parameter
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.trees import replace


def unit_spectral_level(hurst: Array, ndim: int) -> Array:
    """The constant c for which ``c ‖ξ‖^(−2H−ndim)`` is the spectral density of ``FBF(hurst)``."""
    xp = namespace(hurst)
    log_gamma = gammaln if xp is jnp else math.lgamma
    log_ratio = log_gamma(hurst + ndim / 2) - log_gamma(1 - hurst)
    return hurst * xp.exp(log_ratio + (2 * hurst - 1) * math.log(2)) / math.pi ** (ndim / 2)


class FBF(AngularModel):
    """The fractional Brownian field in any dimension: ``v(x) = ½ scale² ‖x‖^2H``.

    In 1-D it is fractional Brownian motion. With H = ½ it is the Lévy–Chentsov field.

    >>> print(f"{FBF(hurst=0.5, scale=2.0).variogram([3.0]):.1f}")
    6.0
    """

    hurst: Array
    scale: Array
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}

    def __init__(self, hurst: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.scale = as_parameter("scale", scale)

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        ndim = frequencies.shape[-1]
        level = self.scale**2 * unit_spectral_level(self.hurst, ndim)
        return level / safe.power(safe.norm(frequencies), 2 * self.hurst + ndim)

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        ndim = frequencies.shape[-1]
        level = 2 * jnp.log(self.scale) + jnp.log(unit_spectral_level(self.hurst, ndim))
        return level - (2 * self.hurst + ndim) * jnp.log(safe.norm(frequencies))

    def as_afbf(self) -> AFBF:
        return unchecked_afbf(Constant(self.hurst), Constant(self.scale**2 * unit_spectral_level(self.hurst, 2)))

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        # In small units the scale is large, and its square could overflow.
        return (self.scale * safe.power(safe.norm(lags), self.hurst)) ** 2 / 2

    def least_hurst(self) -> Numbers:
        return self.hurst


_TEMPLATE = FBF(0.5)


def unchecked_fbf(hurst: Array, scale: Numbers = 1.0) -> FBF:
    """An `FBF` from parameters that another model answers for."""
    return replace(_TEMPLATE, hurst=hurst, scale=scale)


class FGN(DensityModel):
    """Fractional Gaussian noise in 1-D: ``B(t + step) − B(t)``, where B is ``FBF(hurst, scale)``.

    Its covariance at lag ``k·step`` is ``½ scale² step^2H (|k+1|^2H − 2|k|^2H + |k−1|^2H)``. Draw or fit it on
    a grid whose spacing is ``step``. In float32 it is more accurate than the differences of a long path.

    >>> print(f"{FGN(0.75).covariance([0.0], [1.0]):.3f}")
    0.414
    """

    hurst: Array
    scale: Array
    step: float = eqx.field(static=True)
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}

    def __init__(self, hurst: ArrayLike, scale: ArrayLike = 1.0, step: float = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.scale = as_parameter("scale", scale)
        self.step = as_number("step", step, POSITIVE)

    @property
    def ndim(self) -> int:
        return 1

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        gain = 4 * jnp.sin(self.step * frequencies[..., 0] / 2) ** 2
        return gain * unchecked_fbf(self.hurst, self.scale).density_at(frequencies)

    @hook
    def deviation(self) -> jax.Array:
        """The standard deviation of the noise."""
        return self.scale * safe.power(self.step, self.hurst)

    def is_stationary(self) -> bool:
        return True

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.deviation() ** 2 * fgn.covariance(self.hurst, (x - y)[..., 0] / self.step)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        return self.deviation() ** 2 * (1 - fgn.covariance(self.hurst, lags[..., 0] / self.step))

    def least_hurst(self) -> Numbers:
        return self.hurst
