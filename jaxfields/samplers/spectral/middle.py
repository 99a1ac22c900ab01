"""The middle frequencies, sampled on the frequency lattice of a torus larger than the grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.models.afbf import AFBF
from jaxfields.models.polar import split_cells
from jaxfields.numerics.arrays import float_dtype, to_device
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.spectral.short_lags import LagTables
from jaxfields.samplers.torus import low_window, torus_variogram


def middle_window(radius: np.ndarray, top: float) -> np.ndarray:
    """What the low window leaves, fading to 0 at the Nyquist frequency so that nothing aliases. It is per pixel."""
    window = scipy.special.erfc((radius - 0.55 * np.pi) / (0.15 * np.pi)) / 2
    window[radius >= np.pi] = 0
    low = radius < 1.5 * top
    window[low] *= 1 - low_window(radius[low], top)[0]
    return window


class Torus(Pytree):
    """Tables on half the frequency lattice, laid out as for ``rfft2``."""

    theta: jax.Array
    log_radius: jax.Array  # of the physical frequency
    weights: jax.Array
    half_cells: jax.Array | None  # in angle; kept only for models with jumps
    lag_tables: LagTables
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self, shape: tuple[int, int], spacing: tuple[float, ...], top: float, short_lag: int, jumps: bool
    ) -> None:
        along0, along1 = 2 * np.pi * np.fft.rfftfreq(shape[0])[:, None], 2 * np.pi * np.fft.rfftfreq(shape[1])
        steps = 2 * np.pi / np.multiply(shape, spacing)
        xi0, xi1 = along0 / spacing[0], along1 / spacing[1]
        square = xi0**2 + xi1**2
        square[0, 0] = square[0, 1]

        def mirrored(quadrant: np.ndarray, sign: int = 1) -> jax.Array:
            return to_device(np.concatenate([quadrant, sign * quadrant[-2:0:-1]], dtype=float_dtype()))

        self.theta = mirrored(np.arctan2(xi1, xi0), -1)
        self.log_radius = mirrored(np.log(square) / 2)
        self.weights = mirrored(middle_window(np.sqrt(along0**2 + along1**2), top) * steps.prod() / square)
        self.half_cells = None
        if jumps:
            widths = np.maximum(steps[0] * xi1, steps[1] * xi0) / square
            self.half_cells = mirrored(np.where(widths > 0, widths, 1) / 2)
        self.lag_tables = LagTables(2 * np.pi * np.fft.fftfreq(shape[0]), along1, short_lag)
        self.shape = shape

    def variances(self, model: AFBF) -> jax.Array:
        """The windowed density times the area of a cell. A cell that a jump crosses gets its two sides' mean."""

        def density(theta: jax.Array) -> jax.Array:
            return model.topothesy(theta) * jnp.exp(-2 * model.hurst(theta) * self.log_radius)

        jumps = jnp.concatenate([model.hurst.jumps(), model.topothesy.jumps()])
        if self.half_cells is None or len(jumps) == 0:
            return self.weights * density(self.theta)
        theta, shares = split_cells(jumps, self.theta, self.half_cells, nearest=True)
        return self.weights * (shares[0] * density(theta[0]) + shares[1] * density(theta[1]))

    def short_variogram(self, variances: jax.Array) -> jax.Array:
        # Inner columns stand for their mirror images too.
        copies = np.where(np.arange(variances.shape[1]) % (self.shape[1] // 2) == 0, 1.0, 2.0)
        return self.lag_tables.lattice_variogram(variances * copies)

    def variogram(self, variances: jax.Array, lags: jax.Array) -> jax.Array:
        """At integer lags ``(n, 2)`` whose second component is not negative."""
        far = torus_variogram(variances, self.shape, lags)
        reach = self.lag_tables.reach
        near = self.short_variogram(variances)[lags[:, 0] + reach, lags[:, 1]]
        return jnp.where(jnp.abs(lags).max(axis=1) <= reach, near, far)
