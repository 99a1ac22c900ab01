"""What the samplers that draw on a torus share: its size limit, lags, variogram and spectral window."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.numerics.arrays import Array, namespace
from jaxfields.numerics.double import in_float64
from jaxfields.samplers.base import Declined

MAX_TORUS = 2**28  # 2 GB of eigenvalues in float64
LOW_REACH = 4.4  # where the low window has fallen to 6e-6


def describe_torus(torus: Sequence[int]) -> str:
    return "×".join(map(str, torus))


def check_torus(torus: Sequence[float], limit: int = MAX_TORUS) -> None:
    if math.prod(torus) > limit:
        raise Declined(
            f"it needs a {describe_torus(list(map(math.ceil, torus)))} torus, past the limit of {limit:,} points"
        )


def low_window(radii: Array, top: Array | float) -> tuple[Array, Array]:
    """The share of each frequency that is drawn as single waves, about 0 from ``top`` on, and the share of the torus.

    The first is the regularised upper incomplete gamma function Q(4, s). The second vanishes as radius⁸, which hides
    the spectrum's pole from the torus.
    """
    xp = namespace(radii, top)
    s = xp.minimum(LOW_REACH * radii / top, 10) ** 2
    low = xp.exp(-s) * (1 + s * (1 + s / 2 * (1 + s / 3)))
    series = xp.exp(-s) * s**4 / 24 * (1 + s / 5 * (1 + s / 6 * (1 + s / 7 * (1 + s / 8 * (1 + s / 9)))))
    return low, xp.where(s < 1, series, 1 - low)


def grid_steps(grid: Grid, lags: Array, wraps: bool) -> tuple[Array, Array]:
    """Lags in whole steps, and whether each is one that the grid has."""
    steps = lags / np.array(grid.spacing, lags.dtype)
    whole = steps.round()
    inside = wraps | (abs(whole) < np.array(grid.shape))
    return whole, ((abs(steps - whole) <= 1e-3 + 1e-6 * abs(steps)) & inside).all(-1)


def check_on_grid(grid: Grid, lags: np.ndarray, wraps: bool) -> None:
    if not grid_steps(grid, lags, wraps)[1].all():
        raise ValueError(f"lags must be differences of points of the plan's {grid!r}")


def torus_variogram(variances: jax.Array, torus: tuple[int, ...], steps: Array) -> jax.Array:
    """The variogram of `torus_field` at whole ``steps`` ``(..., d)``. At short lags float32 rounds it away."""
    covariance = jnp.fft.irfftn(variances, torus) * math.prod(torus)
    indices = (steps[..., axis].astype(np.int32) % size for axis, size in enumerate(torus))
    return covariance[(0,) * len(torus)] - covariance[tuple(indices)]


def exact_torus_variogram(variances: jax.Array, torus: tuple[int, ...], steps: Array) -> jax.Array:
    """The same in float64."""
    return in_float64(lambda variances, steps: torus_variogram(variances, torus, steps), variances, steps)
