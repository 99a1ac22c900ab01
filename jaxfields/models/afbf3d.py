"""Self-similar anisotropic fractional Brownian fields in space."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.base import DensityModel, IntrinsicModel, safe_log
from jaxfields.models.sphere import cosine_transform, sphere_nodes
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, as_float
from jaxfields.numerics.checks import NON_NEGATIVE, POSITIVE, UNIT, Bounds, as_parameter
from jaxfields.numerics.functions import VECTORS, UserFunction
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.special import gamma_factor
from jaxfields.numerics.tracing import eagerly, is_given
from jaxfields.numerics.trees import replace


class AFBF3D(IntrinsicModel, DensityModel):
    """A field in 3-D with one Hurst index, and a topothesy c(u) that depends on the direction of frequency.

        v(x) = ½ scale² γ(H) ∫ c(u) |x·u|^2H du   over half the unit sphere,   γ(H) = π / (H Γ(2H) sin πH).

    ``topothesy`` is a positive number, or a JAX callable from unit vectors ``(n, 3)`` to values ``(n,)`` that are
    not negative; u and −u are one direction, and get the mean of their values. The variogram resolves c to
    spherical harmonics of degree 32. `fit` adjusts ``hurst``, ``scale``, and the arrays of a callable that is a
    pytree.

    >>> layered = AFBF3D(0.5, topothesy=lambda u: u[:, 2] ** 2)
    >>> along, across = layered.variogram([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
    >>> print(f"{across / along:.2f}")
    2.00
    """

    hurst: Array
    topothesy: Array | UserFunction
    scale: Array
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": UNIT, "scale": POSITIVE}

    def __init__(
        self, hurst: ArrayLike, topothesy: ArrayLike | Callable[[jax.Array], jax.Array] = 1.0, scale: ArrayLike = 1.0
    ) -> None:
        self.hurst = as_parameter("hurst", hurst)
        self.scale = as_parameter("scale", scale)
        if callable(topothesy):
            self.topothesy = UserFunction.of(topothesy, VECTORS[2:])
        else:
            self.topothesy = as_parameter("topothesy", topothesy)
        if is_given(self.topothesy):
            with eagerly():
                values = np.asarray(self._values(sphere_nodes()))
            NON_NEGATIVE.check("topothesy", values)
            if not np.any(values):
                raise ValueError("topothesy must be positive in some direction; it is zero everywhere")

    @property
    def ndim(self) -> int:
        return 3

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        size, level = self._size_and_level(frequencies)
        return level / safe.power(size, 2 * self.hurst + 3)

    def log_density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        size, level = self._size_and_level(frequencies)
        return safe_log(level) - (2 * self.hurst + 3) * jnp.log(size)

    def _size_and_level(self, frequencies: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = safe.norm(frequencies)
        return size, self.level_at((frequencies / size[..., None]).reshape(-1, 3)).reshape(size.shape)

    def _values(self, units: Array) -> Array:
        if not callable(self.topothesy):
            return self.topothesy * np.ones(len(units))
        values = as_float(self.topothesy(as_float(units)))
        if values.shape != (len(units),):
            raise ValueError(f"topothesy must map shape {units.shape} to ({len(units)},); got {values.shape}")
        return values

    @hook
    def level_at(self, units: Array) -> jax.Array:
        """``scale² c`` at unit vectors ``(n, 3)``."""
        return self.scale**2 * (self._values(units) + self._values(-units)) / 2

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        exponent = 2 * self.hurst
        if callable(self.topothesy):
            integral = cosine_transform(self._values(sphere_nodes()), exponent, lags)
        else:
            integral = self.topothesy * 2 * math.pi / (exponent + 1) * safe.power(safe.norm(lags), exponent)
        return self.scale**2 * gamma_factor(as_float(self.hurst)) / 2 * integral

    def least_hurst(self) -> Numbers:
        return self.hurst

    def is_valid(self) -> Truth:
        values = jnp.asarray(self._values(sphere_nodes()))
        return super().is_valid() & NON_NEGATIVE.contains(values) & values.any()

    def transformed(self, to_real: bool) -> Self:
        model = super().transformed(to_real)
        if callable(self.topothesy):
            return model
        # A constant topothesy only repeats the scale, so a fit holds it still.
        return replace(model, topothesy=jax.lax.stop_gradient(as_float(self.topothesy)))
