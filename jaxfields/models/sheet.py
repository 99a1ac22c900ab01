"""The fractional Brownian sheet."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxfields.models.base import Model
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike
from jaxfields.numerics.checks import POSITIVE, UNIT, Bounds, as_parameter


class BrownianSheet(Model):
    """The field with covariance ``scale² Π_k ½ (|x_k|^2H_k + |y_k|^2H_k − |x_k − y_k|^2H_k)``.

    ``hurst`` is a number, or one for each axis; ½ gives the Brownian sheet itself. The field is 0 wherever a
    coordinate is. Only its increments over rectangles are stationary, so it has no variogram.

    >>> print(f"{BrownianSheet().covariance([2.0, 5.0], [4.0, 3.0]):.1f}")  # min(2, 4) · min(5, 3)
    6.0
    """

    hurst: Array
    scale: Array
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}

    def __init__(self, hurst: ArrayLike = 0.5, scale: ArrayLike = 1.0) -> None:
        self.hurst = as_parameter("hurst", hurst, ndim=None)
        if self.hurst.shape not in ((), (1,), (2,), (3,)):
            raise ValueError(f"hurst must be a number, or one for each of up to 3 axes; got shape {self.hurst.shape}")
        self.scale = as_parameter("scale", scale)

    @property
    def ndim(self) -> int | None:
        return self.hurst.shape[-1] if self.hurst.ndim else None

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        x, y, exponents = jnp.broadcast_arrays(x, y, 2 * self.hurst)
        factors = (safe.power(x, exponents) + safe.power(y, exponents) - safe.power(x - y, exponents)) / 2
        return self.scale**2 * factors.prod(axis=-1)
