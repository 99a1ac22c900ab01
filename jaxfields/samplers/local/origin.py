"""Pinning each band to 0 at the coordinate origin.

A local model weighs each band differently at each pixel, so a band's constant shows in the image, and
pinning the sum would not do. Off the grid, a band's value at the origin is drawn given its values at a few pixels.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.bands.lattice import GridBands

Regression = tuple[jax.Array, jax.Array] | None


def distance_to_origin(grid: Grid) -> np.ndarray:
    """The vector from the nearest pixel to the coordinate origin, in physical units."""
    origin = -np.array(grid.origin) / grid.spacing
    return np.round(origin - np.clip(np.round(origin), 0, np.array(grid.shape) - 1), 9) * grid.spacing


class BandOrigin(Pytree):
    """The pixel nearest to the origin, and anchors along the axes from it unless it is the origin."""

    nearest: tuple[int, ...] = eqx.field(static=True)
    anchors: jax.Array | None  # (2, anchors): rows and columns
    steps: jax.Array | None  # (bands, 1 + anchors): from the nearest pixel to the origin and to each anchor

    def __init__(self, grid: Grid, lattice: GridBands) -> None:
        origin, last = -np.array(grid.origin) / grid.spacing, np.array(grid.shape) - 1
        nearest = np.clip(np.round(origin), 0, last).astype(int)
        self.nearest, self.anchors, self.steps = tuple(nearest.tolist()), None, None
        if np.abs(origin - nearest).max() > 1e-9 * max(1, np.abs(origin).max()):
            # Thinning out by threes keeps each band's system to some tens of anchors.
            reaches = 3 ** np.arange(int(np.log(max(grid.shape)) / np.log(3)) + 2)
            moves = (reaches[:, None, None] * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])).reshape(-1, 2)
            anchors = np.unique(np.clip(nearest + moves, 0, last), axis=0)
            strides = np.stack([np.asarray(lattice.q), np.asarray(lattice.p)], axis=1)
            self.anchors = to_device(anchors.T)
            self.steps = to_device(strides @ (np.concatenate([[origin], anchors]) - nearest).T)

    def regression(self, hurst: jax.Array) -> Regression:
        """For each band, the weights on the anchors and the residual standard deviation, in unit steps."""
        if self.steps is None:
            return None

        def regress(steps: jax.Array) -> tuple[jax.Array, jax.Array]:
            variance = safe.power(steps, 2 * hurst)
            covariance = (variance[:, None] + variance[None] - safe.power(steps[:, None] - steps[None], 2 * hurst)) / 2
            # Several anchors may read one step of the path, or the nearest pixel's own.
            jitter = jnp.where(variance[1:] > 0, 100 * jnp.finfo(steps.dtype).eps * variance[1:], 1)
            weights = solve(covariance[1:, 1:] + jnp.diag(jitter), covariance[0, 1:])
            return weights, safe.sqrt(variance[0] - matmul(weights, covariance[0, 1:]))

        return jax.vmap(regress)(self.steps)

    def centred(self, image: jax.Array, band: jax.Array, regression: Regression) -> jax.Array:
        """A band's image, which is 0 at pixel (0, 0), less its expected value at the origin."""
        if any(self.nearest):
            image = image - image[self.nearest]
        if self.anchors is None or regression is None:
            return image
        return image - matmul(regression[0][band], image[self.anchors[0], self.anchors[1]])
