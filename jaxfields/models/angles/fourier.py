"""Fourier series in angle."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxfields.models.angles.base import EVEN_ANGLES, AngleFunction, Profile
from jaxfields.numerics.arrays import Array, ArrayLike, matmul, namespace
from jaxfields.numerics.checks import REAL, Bounds, as_parameter
from jaxfields.numerics.special import cos_sin_twice
from jaxfields.numerics.trees import replace


class Fourier(AngleFunction):
    """``mean + Σ_k cos[k−1]·cos 2kθ + sin[k−1]·sin 2kθ``. The shorter list is padded with zeros.

    >>> g3 = Fourier(0.5, cos=[-0.3])  # from 0.2 at θ = 0 to 0.8 at ±π/2
    >>> print(f"{g3(0.0):.2f} {g3(np.pi / 2):.2f}")
    0.20 0.80
    """

    mean: Array
    cos: Array
    sin: Array

    def __init__(self, mean: ArrayLike, cos: ArrayLike = (), sin: ArrayLike = ()) -> None:
        self.mean = as_parameter("mean", mean)
        series = as_parameter("cos", cos, ndim=1), as_parameter("sin", sin, ndim=1)
        order = max(map(len, series))
        self.cos, self.sin = (
            part if len(part) == order else namespace(part).pad(part, (0, order - len(part))) for part in series
        )
        for name in ("mean", "cos", "sin"):
            REAL.check(name, getattr(self, name))

    def evaluate(self, theta: Array) -> Array:
        total = namespace(self, theta).broadcast_to(self.mean, theta.shape)
        cos, sin = first_cos, first_sin = cos_sin_twice(theta)
        for k in range(len(self.cos)):
            if k:
                cos, sin = cos * first_cos - sin * first_sin, sin * first_cos + cos * first_sin
            total = total + self.cos[k] * cos + self.sin[k] * sin
        return total

    def is_batch(self) -> bool:
        return np.ndim(self.mean) > 0

    def harmonics(self) -> int:
        return max(len(self.cos), 1)

    def transformed(self, bounds: Bounds, to_real: bool) -> Self:
        """The harmonics shrink together, by tanh, so that the series stays within the room its mean leaves."""
        if bounds == REAL:
            return self
        mean = bounds.from_real(bounds.to_real(self.mean) if to_real else self.mean)
        below, above = mean - bounds.low, bounds.high - mean
        unit = below if bounds.high == math.inf else below * above
        size = 1 if to_real else unit
        deviation = replace(self, mean=0.0).evaluate(EVEN_ANGLES) * size
        # The factor allows for extremes that fall between the angles probed.
        safety = 1 + (np.pi * self.harmonics() / len(EVEN_ANGLES)) ** 2
        # By index: the derivative of `max` looks for equal values, and is 0 / 0 if XLA rounds two copies differently.
        least, most = (jnp.asarray(deviation)[find(deviation)] for find in (jnp.argmin, jnp.argmax))
        used = jnp.maximum(-least / below, 0 if bounds.high == math.inf else most / above)
        used = jnp.maximum(used * safety, 1e-3)
        factor = jnp.arctanh(jnp.minimum(used, 0.995)) / unit if to_real else jnp.tanh(used) * unit
        mean = bounds.to_real(self.mean) if to_real else mean
        return replace(self, mean=mean, cos=self.cos * (factor / used), sin=self.sin * (factor / used))

    def times_exp(self, exponent: Profile) -> Self:
        factor = jnp.exp(exponent(EVEN_ANGLES).mean())
        return replace(self, mean=self.mean * factor, cos=self.cos * factor, sin=self.sin * factor)

    def plus(self, term: Profile) -> Self:
        values = term(EVEN_ANGLES)
        phases = np.outer(2 * np.arange(1, len(self.cos) + 1), EVEN_ANGLES)
        cos, sin = (matmul(wave(phases), values) * (2 / len(EVEN_ANGLES)) for wave in (np.cos, np.sin))
        return replace(self, mean=self.mean + values.mean(), cos=self.cos + cos, sin=self.sin + sin)
