"""The covariance of an empirical variogram on a complete grid, if the field is Gaussian.

By Isserlis' theorem, with C_ab(z) the covariance of the increments at lags a and b whose centres are z apart,

    Cov(v̂(a), v̂(b)) = Σ_z pairs_ab(z) C_ab(z)² / (2 n_a n_b).

``pairs_ab`` counts such pairs of increments within the grid, so edges are allowed for. The sum is tapered off
at a few times the longest lag. For second-order increments little lies beyond. For first-order increments at
high H much does, but it is the variance of a random tilt, which `fit` sets aside.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.variograms.increments import COEFFICIENTS, Offsets, stencil
from jaxfields.numerics.arrays import as_float, to_device
from jaxfields.numerics.trees import Pytree

# By dimension and order. With 2.5 for first-order increments in 2-D, the test of fit rejects twice too often.
_REACH_IN_SPANS = {(1, 1): 16, (1, 2): 16, (2, 1): 4, (2, 2): 2.5, (3, 1): 2.5, (3, 2): 2.5}


class Window(Pytree):
    """A `GridLayout` whose sizes are leaves, so that one compiled program serves grids of any size and spacing."""

    shape: jax.Array
    spacing: jax.Array
    repeats: jax.Array
    offsets: Offsets = eqx.field(static=True)
    order: int = eqx.field(static=True)
    reach: tuple[int, ...] = eqx.field(static=True)


class GridLayout(NamedTuple):
    """Where the increments behind a variogram were taken."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    offsets: Offsets
    order: int
    repeats: int

    def reach(self) -> np.ndarray:
        span = self.order * np.abs(self.offsets).max()
        # Small grids are rounded up to a power of two, so that few programs serve them all.
        sizes = 2 ** np.ceil(np.log2(self.shape)).astype(int)
        return np.minimum(math.ceil(_REACH_IN_SPANS[len(self.shape), self.order] * span), sizes)

    def window(self) -> Window:
        shape, spacing, repeats = (
            to_device(np.array(part, float)) for part in (self.shape, self.spacing, self.repeats)
        )
        return Window(shape, spacing, repeats, self.offsets, self.order, tuple(self.reach().tolist()))

    def cost(self) -> float:
        """The number of terms in `relative_covariance`."""
        return len(self.offsets) ** 2 * float(np.prod(2.0 * np.minimum(self.reach(), self.shape) + 1))

    def full_counts(self) -> np.ndarray:
        return self.repeats * np.prod(np.array(self.shape) - self.order * np.abs(self.offsets), axis=1)


def relative_covariance(layout: Window, variogram: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """``Cov(v̂(a), v̂(b)) / (E v̂(a) · E v̂(b))``, for a function that gives v at physical lags ``(n, d)``."""
    offsets, order, reach = np.array(layout.offsets), layout.order, np.array(layout.reach)
    points = np.stack(stencil(offsets, order), axis=1).astype(np.int32)  # (lag, point, axis)
    margin = np.abs(points).max(axis=(0, 1))
    box = 2 * (reach + 2 * margin) + 1
    lags = np.stack(np.unravel_index(np.arange(box.prod() // 2), box), axis=-1) - box // 2
    half = variogram(as_float(lags) * layout.spacing)
    half = half / jax.lax.stop_gradient(half.max())  # the scale cancels, and its square might overflow
    table = jnp.concatenate([half, jnp.zeros(1), half[::-1]]).reshape(box)

    def difference(array: jax.Array, corners: jax.Array, size: np.ndarray) -> jax.Array:
        parts = (jax.lax.dynamic_slice(array, corner, size.tolist()) for corner in corners)
        return jnp.asarray(sum(weight * part for weight, part in zip(COEFFICIENTS[order], parts, strict=True)))

    along_b = jax.vmap(lambda corners: difference(table, corners, box - 2 * margin))(points + margin)
    centres, extents = as_float(order * offsets % 2 / 2), as_float(layout.shape - order * np.abs(offsets))

    @jax.checkpoint
    def row(a: jax.Array) -> tuple[jax.Array, jax.Array]:
        corners = jnp.pad(margin - jnp.asarray(points)[a], ((0, 0), (1, 0)))
        covariance = difference(along_b, corners, np.append(len(offsets), 2 * reach + 1))
        total = covariance**2
        for axis in reversed(range(len(reach))):
            gap = jnp.abs(np.arange(-reach[axis], reach[axis] + 1) + (centres - centres[a])[:, axis, None])
            own, other = extents[a, axis], extents[:, axis, None]
            pairs = jnp.clip((own + other) / 2 - gap, 0, jnp.minimum(own, other)) / (own * other)
            fade = jnp.where(reach[axis] < layout.shape[axis], jnp.clip(2 - 2 * gap / reach[axis], 0, 1), 1)
            # The taper: a smooth quintic step from half the reach to its end, unless the grid ends first.
            pairs = pairs * fade**3 * (10 + fade * (6 * fade - 15))
            total = jnp.einsum("b...z,bz->b...", total, pairs, precision="highest")
        return total / (2 * layout.repeats), -covariance[(a, *reach)] / 2

    covariance, means = jax.lax.map(row, jnp.arange(len(offsets)))
    return (covariance + covariance.T) / 2 / means[:, None] / means[None, :]
