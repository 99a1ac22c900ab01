"""Readying an image for filters: its holes, its edges and its tilt; and local means that skip what is missing."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from jaxfields.analysis.data import Data, as_data, check_not_planar
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, matmul
from jaxfields.numerics.checks import Bounds, as_number
from jaxfields.numerics.missing import unwrap

LEAST_SIDE = 8
_FILLING_STEPS = 200
_LEAST_SHARE = 1e-3  # of the fullest window's weight
_BLOCK = 128


class Layout(NamedTuple):
    """What is static about an image."""

    steps: tuple[float, ...]  # the spacing over its larger entry, which is what "pixel" means here
    periodic: bool
    holes: bool  # whether any may be missing; if not, there is less to compile

    @classmethod
    def of(cls, data: Data, periodic: bool = False) -> "Layout":
        holes = not is_concrete(data.values) or np.isnan(np.asarray(data.values)).any()
        return cls(tuple(step / max(data.spacing) for step in data.spacing), bool(periodic), bool(holes))


def as_image(image: Any, spacing: Any) -> Data:
    shape = np.shape(image if hasattr(image, "shape") else unwrap(image))
    if len(shape) != 2 or min(shape) < LEAST_SIDE:
        raise ValueError(f"image must be 2-D, with at least {LEAST_SIDE} pixels on each side; got shape {shape}")
    data = as_data(image, spacing, 2, "image")
    check_not_planar("image", data)
    return data


def window_in_pixels(window: Any, data: Data, default: float) -> tuple[float, ...]:
    """A Gaussian window's standard deviation along each axis. ``default`` is in pixels of the coarsest axis."""
    pixel = max(data.spacing)
    if window is None:
        window = default * pixel
    else:
        extent = float(np.max(np.multiply(data.shape, data.spacing)))
        window = as_number("window, in the units of spacing,", window, Bounds(pixel, extent, True, True))
    return tuple(window / step for step in data.spacing)


def _laplacian(values: jax.Array) -> jax.Array:
    """Over the neighbours that lie inside the image."""
    down, across = jnp.pad(jnp.diff(values, axis=0), ((1, 1), (0, 0))), jnp.pad(jnp.diff(values), ((0, 0), (1, 1)))
    return jnp.diff(down, axis=0) + jnp.diff(across)


def _without_tilt(values: jax.Array, holes: bool) -> jax.Array:
    """Less the plane that has the mean slope along each axis."""
    steps = jnp.stack([jnp.diff(values, axis=0)[:, 1:], jnp.diff(values)[1:]]).reshape(2, -1)
    slopes = jnp.nan_to_num(jnp.nanmean(steps, 1)) if holes else steps.mean(1)
    rows, columns = (as_float(np.arange(size) - size / 2) for size in values.shape)
    return values - slopes[0] * rows[:, None] - slopes[1] * columns[None]


def _filled(values: jax.Array) -> jax.Array:
    """Holes spanned by a membrane. It converges from the rim inward, and only the rim is ever weighed."""
    missing = jnp.isnan(values)
    known = jnp.where(missing, 0, values)
    patch, _ = cg(lambda u: -_laplacian(u * missing) * missing, _laplacian(known) * missing, maxiter=_FILLING_STEPS)
    return jnp.where(missing, patch, known)


def periodic_spectrum(values: jax.Array, layout: Layout) -> jax.Array:
    """The ``rfft2`` of the image with its holes filled; unless it is periodic, of its periodic component.

    An FFT sees the jumps between opposite edges as strong features along the axes. The periodic component
    (Moisan, 2011) has the image's Laplacian, and no such jumps.
    """
    values = values if layout.periodic else _without_tilt(values, layout.holes)
    values = _filled(values) if layout.holes else values
    if layout.periodic:
        return jnp.fft.rfft2(values)
    rows, columns = values.shape
    symbol = as_float(4 * np.sin(np.pi * np.fft.fftfreq(rows)) ** 2)[:, None]
    symbol = symbol + as_float(4 * np.sin(np.pi * np.fft.rfftfreq(columns)) ** 2)[None]
    return jnp.fft.rfft2(_laplacian(values)) * jnp.where(symbol > 0, -1 / symbol, 0)


def local_means(sums: jax.Array, weights: AnyArray, window: tuple[float, ...], periodic: bool = False) -> jax.Array:
    """``(G ∗ sums) / (G ∗ weights)`` over the last axes, for a Gaussian G; NaN where the window holds no data.

    The window is applied to each axis in turn, by a direct sum: an FFT's rounding error would swamp the
    quiet parts of an image whose contrast varies a thousandfold.
    """
    both = jnp.stack([sums, jnp.broadcast_to(weights, sums.shape).astype(sums.dtype)])
    for axis, deviation in enumerate(window, start=-len(window)):
        both = jnp.moveaxis(_blur(jnp.moveaxis(both, axis, -1), deviation, periodic), -1, axis)
    enough = both[1] > _LEAST_SHARE * both[1].max(tuple(range(-len(window), 0)), keepdims=True)
    return jnp.where(enough, both[0] / jnp.where(enough, both[1], 1), jnp.nan)


def _blur(values: jax.Array, deviation: float, periodic: bool) -> jax.Array:
    """Along the last axis, in overlapping blocks that each take one banded matrix product."""
    size = values.shape[-1]
    reach = min(math.ceil(4 * deviation), size)
    blocks = math.ceil(size / _BLOCK)
    widths = [(0, 0)] * (values.ndim - 1) + [(reach, reach + blocks * _BLOCK - size)]
    padded = jnp.pad(values, widths, mode="wrap" if periodic else "constant")
    inputs = jnp.arange(_BLOCK + 2 * reach)
    lags = as_float(inputs[:, None] - reach - jnp.arange(_BLOCK)[None])
    kernel = jnp.where(jnp.abs(lags) <= reach, jnp.exp(-((lags / deviation) ** 2) / 2), 0)

    def block(start: jax.Array) -> jax.Array:
        return matmul(jax.lax.dynamic_slice_in_dim(padded, start, len(inputs), -1), kernel)

    blurred = jnp.moveaxis(jax.lax.map(block, _BLOCK * jnp.arange(blocks)), 0, -2)
    return blurred.reshape(*values.shape[:-1], -1)[..., :size]
