"""The transform ``c ↦ ∫ c(u) |x·u|^a du`` over half the sphere, by spherical harmonics.

It multiplies each harmonic of degree l by ``2π ∫₀¹ t^a P_l(t) dt`` (Funk and Hecke), so the integrand's cusp
costs no accuracy. The result is summed as a Fourier series in both polar angles, which is two matrix products.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayT, Numbers, as_float, matmul, namespace
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.special import cos_sin_twice

DEGREE = 32
_RINGS = 64


class _Tables(NamedTuple):
    nodes: np.ndarray  # (rings, meridians, 3)
    frame: np.ndarray  # the axes of the polar coordinates
    to_orders: np.ndarray  # (meridians, orders)
    to_degrees: np.ndarray  # (degrees, orders, rings)
    to_series: np.ndarray  # (degrees, orders, terms in the polar angle)


def _waves(angle: ArrayT, count: int) -> ArrayT:
    """``1, cos kθ, sin kθ`` for k from 1 to ``count``, on a new last axis."""
    xp = namespace(angle)
    cos, sin = cos_sin_twice(angle[:, None] * np.arange(count + 1)[None] / 2)
    return xp.concatenate([cos, sin[:, 1:]], axis=1)


@cached()
def _tables() -> _Tables:
    height, weights = scipy.special.roots_legendre(_RINGS)
    azimuth = np.pi * np.arange(2 * _RINGS) / _RINGS
    radius = np.sqrt(1 - height**2)[:, None]
    nodes = np.stack(np.broadcast_arrays(radius * np.cos(azimuth), radius * np.sin(azimuth), height[:, None]), -1)
    orders = np.concatenate([np.arange(DEGREE + 1), np.arange(1, DEGREE + 1)])
    polar = np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1)
    degrees = np.arange(0, DEGREE + 1, 2)[:, None, None]
    on_rings, on_polar = (
        np.where(orders[:, None] <= degrees, scipy.special.lpmv(orders[:, None], degrees, z), 0)
        for z in (height, np.cos(polar))
    )
    norms = np.sqrt(np.maximum(on_rings**2 @ weights, 1e-300))[..., None]
    # Polar angles have no gradient at their pole, so it points where no lag is likely to.
    frame = scipy.spatial.transform.Rotation.from_rotvec([0.7, 0.4, 0.2]).as_matrix()
    return _Tables(
        nodes @ frame.T,
        frame,
        _waves(azimuth, DEGREE) * np.where(orders == 0, 0.5, 1) / _RINGS,
        on_rings / norms * weights,
        on_polar / norms @ np.linalg.inv(_waves(2 * polar, DEGREE // 2)).T,
    )


def sphere_nodes() -> np.ndarray:
    """The unit vectors ``(n, 3)`` at which `cosine_transform` needs the function."""
    return _tables().nodes.reshape(-1, 3)


def cosine_transform(values: Array, exponent: Numbers, lags: jax.Array) -> jax.Array:
    """``∫ c(u) |x·u|^exponent du`` at ``lags`` ``(..., 3)``, from the ``values`` of c at `sphere_nodes`."""
    _, frame, to_orders, to_degrees, to_series = map(as_float, _tables())
    degrees = as_float(np.arange(0, DEGREE, 2))
    moments = jnp.cumprod(jnp.append(1 / (exponent + 1), (exponent - degrees) / (exponent + degrees + 3)))
    by_order = matmul(values.reshape(_RINGS, -1), to_orders)
    harmonics = (to_degrees * by_order.T[None]).sum(-1) * (2 * math.pi * moments[:, None])
    series = (harmonics[..., None] * to_series).sum(0)

    def evaluate(lags: jax.Array) -> jax.Array:
        size = jnp.abs(lags).max(axis=1, keepdims=True)
        direction = matmul(jnp.where(size == 0, 1, lags / jnp.where(size == 0, 1, size)), frame)
        polar = jnp.arctan2(safe.norm(direction[:, :2]), direction[:, 2])
        azimuth = jnp.arctan2(direction[:, 1], direction[:, 0])
        level = (matmul(_waves(azimuth, DEGREE), series) * _waves(2 * polar, DEGREE // 2)).sum(1)
        return level * safe.power(size[:, 0] * safe.norm(direction), exponent)

    return map_rows(evaluate, lags.reshape(-1, 3), 2**12).reshape(lags.shape[:-1])
