"""A map of the local Hurst index, from second differences at two lags."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.analysis.data import DataLike, Spacing, as_data, check_not_planar
from jaxfields.analysis.images import LEAST_SIDE, local_means, window_in_pixels
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.numerics.checks import as_count
from jaxfields.numerics.differences import second_differences
from jaxfields.numerics.programs.compiling import jit

_DIRECTIONS = {1: ((1,),), 2: ((1, 0), (0, 1), (1, 1), (1, -1))}
_DEFAULT_WINDOW = {1: 128, 2: 12}  # pixels: each leaves an error of about 0.05 in H


def local_hurst(
    data: DataLike, *, spacing: Spacing | None = None, window: float | None = None, lag: int = 1
) -> Float[jax.Array, "*shape"]:
    """The Hurst index round each point of a series or an image; NaN where the data are missing.

    The mean square of ``X(x + h) − 2 X(x) + X(x − h)`` grows by ``4^H`` when h doubles. That holds at the pixel
    scale, where wavelet bands are aliased, along any direction of a self-similar field, and whatever the tilt.
    The map is ``½ log₂`` of that growth from ``lag`` to ``2·lag`` pixels, pooled over the axes and diagonals.
    It is not clipped to (0, 1): white noise gives 0 and a smooth surface 2.

    Args:
        data: ``(n,)`` or ``(rows, columns)``, with NaN or a mask where data are missing.
        spacing: the pixel's size, or one for each axis.
        window: the Gaussian window's standard deviation, in the units of ``spacing``. The default is 12 pixels
            for an image and 128 for a series, times ``lag``.
        lag: raise it if the instrument blurs the data, or adds noise, at the pixel scale.

    >>> import numpy as np
    >>> walk = np.random.default_rng(0).normal(size=4000).cumsum()
    >>> print(f"{local_hurst(walk).mean():.1f}")
    0.5
    """
    checked = as_data(data, spacing)
    least = LEAST_SIDE * as_count("lag", lag)
    if checked.values.ndim not in _DIRECTIONS or checked.values.shape != checked.shape or min(checked.shape) < least:
        raise ValueError(
            f"data must be a series or an image with at least {least} points on each side for lag={lag}; "
            f"got shape {checked.values.shape}"
        )
    check_not_planar("data", checked)
    warn_if_stack(
        checked, spacing, "Use jax.vmap for a map of each; if they are one image, give a spacing for each axis."
    )
    pixels = window_in_pixels(window, checked, lag * _DEFAULT_WINDOW[len(checked.shape)])
    return checked.as_given(_local_hurst(checked.values, pixels, int(lag)))


@functools.partial(jit, static_argnums=(1, 2))
def _local_hurst(values: jax.Array, window: tuple[float, ...], lag: int) -> jax.Array:

    def centred(offset: np.ndarray) -> jax.Array:
        padded = jnp.pad(values, [(abs(step), abs(step)) for step in offset], constant_values=jnp.nan)
        return second_differences(padded, offset)

    sums, counts = jnp.zeros((2, *values.shape)), jnp.zeros(values.shape)
    for direction in _DIRECTIONS[values.ndim]:
        second = jnp.stack([centred(k * lag * np.array(direction)) for k in (1, 2)])
        # Both lags use the same pixels, so a contrast that varies across a hole or an edge cancels.
        usable = ~jnp.isnan(second).any(0)
        sums, counts = sums + jnp.where(usable[None], second, 0) ** 2, counts + usable
    short, long = local_means(sums, counts, window)
    return jnp.where(jnp.isnan(values), jnp.nan, jnp.log(long / short) / math.log(4))
