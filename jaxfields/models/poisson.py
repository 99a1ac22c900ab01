"""Fractional Poisson fields (Biermé, Demichel and Estrade, 2013)."""

import math
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxfields.models.base import IntrinsicModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers
from jaxfields.numerics.checks import POSITIVE, Bounds, as_parameter
from jaxfields.numerics.trees import replace


def pole(hurst: Array) -> Array:
    """``1 − 2H``, or 1 for the limit at H = ½."""
    return 1 - 2 * hurst * (hurst != 0.5)


class FractionalPoisson(IntrinsicModel):
    """The number of random balls that cover x, less the number that cover the origin.

    Centres z and radii r are a Poisson process of intensity ``λ r^(2H−d−1) dz dr``, with 0 < H < ½. The field
    takes integer values and has the variogram of an `FBF`, to which it tends as λ grows, once divided by √λ:

        v(x) = λ π^((d−1)/2) Γ(3/2 − H) / Γ(1 + d/2 − H) · 2^(−2H) ‖x‖^2H / (H (1 − 2H)).

    As H nears ½, the largest balls take over, and the variogram has a pole. At ``hurst=0.5`` the model is the limit for
    the intensity ``λ (1 − 2H)``, so that factor leaves the formula. The balls are then half-spaces: this is Lévy and
    Chentsov's construction, and in 1-D the difference of two Poisson processes.

    It is sampled in 1-D and 2-D. It is not Gaussian, so its samples have no `noise`. They jump as the
    parameters move, so their derivative is NaN; differentiate the `variogram`, or draw its limit, an `FBF`.

    >>> print(f"{FractionalPoisson(0.25, intensity=1.0).variogram([2.0]):.1f}")
    8.0
    """

    hurst: Array
    intensity: Array
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": Bounds(0, 0.5, high_closed=True), "intensity": POSITIVE}

    def __init__(self, hurst: ArrayLike, intensity: ArrayLike = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.intensity = as_parameter("intensity", intensity)

    def is_batch(self) -> bool:
        return jnp.ndim(self.hurst) > 0

    def is_gaussian(self) -> bool:
        return False

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        hurst, ndim = self.hurst, lags.shape[-1]
        # The chords that balls cut from a line are the 1-D process, at this many times the intensity.
        chords = math.pi ** ((ndim - 1) / 2) * jnp.exp(gammaln(1.5 - hurst) - gammaln(1 + ndim / 2 - hurst))
        return self.intensity * chords * safe.power(safe.norm(lags) / 2, 2 * hurst) / (hurst * pole(hurst))

    def least_hurst(self) -> Numbers:
        """That of the variogram, and so of the Gaussian limit: the samples themselves jump."""
        return self.hurst

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        return replace(self, intensity=self.intensity * jnp.exp(2 * (log_gain - self.hurst * log_length)))
