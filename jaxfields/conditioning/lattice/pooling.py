"""The posterior variance from a few simulated errors, pooled over the points that lie equally deep in a gap."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import as_float, matmul, to_device

_KNOTS = 16  # in log depth, for the known points and again for the others
_BEND = 0.04  # the expected second difference of the log variance between knots
_MISS = 0.02  # by which depth alone fails to tell a knot's log variance


class Pooling(NamedTuple):
    places: jax.Array  # of each point among the knots
    counts: jax.Array  # of the points nearest to each knot
    smoother: jax.Array  # (knots, knots), from their measured logs to fitted ones
    bias: jax.Array  # of the measured logs

    @classmethod
    def of(cls, known: np.ndarray, depth: np.ndarray, draws: int) -> Self:
        logs, places = np.log(depth), np.zeros(known.shape, np.float32)
        for first, chosen in ((0, known), (_KNOTS, ~known)):
            if chosen.any():
                own = logs[chosen]
                places[chosen] = first + (own - own.min()) / (np.ptp(own) + 1e-6) * (_KNOTS - 1.001)
        nearest = np.rint(places).astype(np.int32).ravel()
        counts = np.bincount(nearest, minlength=2 * _KNOTS)
        # Errors are alike over a distance of about the depth, so a deep knot has few independent ones.
        independent = draws * np.bincount(nearest, (1 + depth.ravel() / 2) ** (-known.ndim / 2), 2 * _KNOTS)
        variances = 2 / np.maximum(independent, 1e-12)
        weights = np.diag(1 / (variances + _MISS**2))
        steps, bends = (np.kron(np.eye(2), np.diff(np.eye(_KNOTS), order, axis=0)) for order in (1, 2))
        penalty = bends.T @ bends / _BEND**2 + 1e-3 * steps.T @ steps + 1e-9 * np.eye(2 * _KNOTS)
        smoother = np.linalg.solve(weights + penalty, weights)
        return cls(*map(to_device, (places, counts.astype(float), smoother, np.minimum(variances, 1) / 2)))

    def smoothed(self, squares: jax.Array) -> jax.Array:
        """A variance for each point, from the mean squared error there."""
        nearest = jnp.rint(self.places).astype(np.int32)
        # Row by row, since float32 could not add millions of terms one at a time.
        rows = squares.reshape(-1, squares.shape[-1])
        index = jnp.arange(len(rows))[:, None], nearest.reshape(rows.shape)
        sums = jnp.zeros((len(rows), len(self.counts))).at[index].add(rows).sum(0)
        logs = matmul(self.smoother, jnp.log(sums / jnp.maximum(self.counts, 1) + 1e-20) + self.bias)
        below = self.places.astype(np.int32)
        return jnp.exp(logs[below] + (self.places - as_float(below)) * jnp.diff(logs)[below])
