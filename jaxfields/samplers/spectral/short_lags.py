"""Transforms between a spectrum and the short lags (i, j), with |i| ≤ reach and 0 ≤ j ≤ reach.

They are matrix products, which are cheaper than an FFT for so few lags, and which avoid its cancellation:
``1 − cos(a + b) = (1 − cos a) + cos a·(1 − cos b) + sin a·sin b``.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import matmul, to_device
from jaxfields.numerics.trees import Pytree


class LagTables(Pytree):
    """``1 − cos``, ``cos`` and ``sin`` of lag × frequency, for lags from 0 to the reach along each axis."""

    versine0: jax.Array
    cosine0: jax.Array
    sine0: jax.Array
    versine1: jax.Array
    cosine1: jax.Array
    sine1: jax.Array

    def __init__(self, frequencies0: np.ndarray, frequencies1: np.ndarray, reach: int) -> None:
        phases = [np.outer(np.arange(reach + 1), along) for along in (frequencies0, frequencies1)]
        self.versine0, self.versine1 = (to_device(2 * np.sin(phase / 2) ** 2) for phase in phases)
        self.cosine0, self.cosine1 = (to_device(np.cos(phase)) for phase in phases)
        self.sine0, self.sine1 = (to_device(np.sin(phase)) for phase in phases)

    @property
    def reach(self) -> int:
        return len(self.sine0) - 1

    def lags(self) -> np.ndarray:
        return np.moveaxis(np.mgrid[-self.reach : self.reach + 1, : self.reach + 1], 0, -1)

    def scattered_variogram(self, variances: jax.Array) -> jax.Array:
        """``Σ_k variances[k] (1 − cos x·ω_k)``, where the two tables list the components of each ω_k."""
        return self._variogram(variances, variances * self.versine1, variances * self.sine1)

    def lattice_variogram(self, variances: jax.Array) -> jax.Array:
        """The same for ``variances[k, l]`` on the product of the two tables' frequencies."""
        tables = jnp.concatenate([jnp.ones_like(self.sine1[:1]), self.versine1, self.sine1])
        sums = matmul(tables, variances.T)
        return self._variogram(sums[0], *jnp.split(sums[1:], 2))

    def _variogram(self, total: jax.Array, versines: jax.Array, sines: jax.Array) -> jax.Array:
        even = matmul(self.versine0, total)[:, None] + matmul(self.cosine0, versines.T)
        odd = matmul(self.sine0, sines.T)
        return jnp.concatenate([(even - odd)[:0:-1], even + odd])

    def lattice_spectrum(self, covariance: jax.Array) -> jax.Array:
        """``Σ_x covariance(x) cos x·ω`` over all short lags and their opposites, on the frequency lattice."""
        ahead, behind = covariance[self.reach :], covariance[self.reach :: -1]
        once = np.where(np.arange(self.reach + 1) == 0, 0.5, 1)
        even, odd = (2 * np.outer(once, once) * part for part in (ahead + behind, behind - ahead))
        along1 = jnp.concatenate([matmul(even, self.cosine1), matmul(odd, self.sine1)])
        return matmul(jnp.concatenate([self.cosine0, self.sine0]).T, along1)
