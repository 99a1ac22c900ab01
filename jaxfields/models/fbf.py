"""Isotropic fractional Brownian fields, and fractional Gaussian noise."""

import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxfields.models.afbf import AFBF, unchecked_afbf
from jaxfields.models.angles.base import Constant
from jaxfields.models.base import IntrinsicModel, VariogramModel
from jaxfields.numerics import fgn, safe
from jaxfields.numerics.arrays import AnyArray, namespace, nan_unless
from jaxfields.numerics.checks import POSITIVE, UNIT, Bounds, as_number, as_parameter, as_vectors


def unit_spectral_level(hurst: AnyArray, ndim: int) -> AnyArray:
    """The constant c for which ``c ‖ξ‖^(−2H−ndim)`` is the spectral density of ``FBF(hurst)``."""
    xp = namespace(hurst)
    log_gamma = gammaln if xp is jnp else math.lgamma
    log_ratio = log_gamma(hurst + ndim / 2) - log_gamma(1 - hurst)
    return hurst * xp.exp(log_ratio + (2 * hurst - 1) * math.log(2)) / math.pi ** (ndim / 2)


class FBF(IntrinsicModel):
    """The fractional Brownian field in any dimension: ``v(x) = ½ scale² ‖x‖^2H``.

    In 1-D it is fractional Brownian motion. With H = ½ it is the Lévy–Chentsov field.

    >>> print(f"{FBF(hurst=0.5, scale=2.0).variogram([3.0]):.1f}")
    6.0
    """

    hurst: AnyArray
    scale: AnyArray
    _bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}

    def __init__(self, hurst: AnyArray, scale: AnyArray = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.scale = as_parameter("scale", scale)

    def spectral_density(self, frequencies: AnyArray) -> jax.Array:
        """``f(ξ) ∝ ‖ξ‖^(−2H−d)`` at ``(..., d)``, for which ``v(x) = ∫ (1 − cos x·ξ) f(ξ) dξ``."""
        frequencies = as_vectors("frequencies", frequencies, None)
        ndim = frequencies.shape[-1]
        level = self.scale**2 * unit_spectral_level(self.hurst, ndim)
        return nan_unless(self._is_valid(), level / safe.power(safe.norm(frequencies), 2 * self.hurst + ndim))

    def _as_afbf(self) -> AFBF:
        return unchecked_afbf(Constant(self.hurst), Constant(self.scale**2 * unit_spectral_level(self.hurst, 2)))

    def _variogram(self, lags: jax.Array) -> jax.Array:
        return self.scale**2 / 2 * safe.power(safe.norm(lags), 2 * self.hurst)

    def _holder_exponent(self) -> AnyArray:
        return self.hurst


class FGN(VariogramModel):
    """Fractional Gaussian noise in 1-D: ``B(t + step) − B(t)``, where B is ``FBF(hurst, scale)``.

    Its covariance at lag ``k·step`` is ``½ scale² step^2H (|k+1|^2H − 2|k|^2H + |k−1|^2H)``. Draw or fit it on
    a grid whose spacing is ``step``. In float32 it is more accurate than the differences of a long path.

    >>> print(f"{FGN(0.75).covariance([0.0], [1.0]):.3f}")
    0.414
    """

    hurst: AnyArray
    scale: AnyArray
    step: float = eqx.field(static=True)
    _bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}

    def __init__(self, hurst: AnyArray, scale: AnyArray = 1.0, step: float = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.scale = as_parameter("scale", scale)
        self.step = as_number("step", step, POSITIVE)

    @property
    def ndim(self) -> int:
        return 1

    def spectral_density(self, frequencies: AnyArray) -> jax.Array:
        """``2 (1 − cos step·ξ)`` times the spectral density of the path, at ``frequencies`` ``(..., 1)``."""
        frequencies = as_vectors("frequencies", frequencies, 1)
        gain = 4 * jnp.sin(self.step * frequencies[..., 0] / 2) ** 2
        return gain * FBF(self.hurst, self.scale).spectral_density(frequencies)

    def _deviation(self) -> jax.Array:
        return self.scale * safe.power(self.step, self.hurst)

    def _covariance(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self._deviation() ** 2 * fgn.covariance(self.hurst, (x - y)[..., 0] / self.step)

    def _variogram(self, lags: jax.Array) -> jax.Array:
        return self._deviation() ** 2 * (1 - fgn.covariance(self.hurst, lags[..., 0] / self.step))

    def _holder_exponent(self) -> AnyArray:
        return self.hurst
