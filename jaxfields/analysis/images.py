"""Readying an image for filters: its holes, its edges and its tilt; and local means that skip what is missing."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.sparse.linalg import cg

from jaxfields.analysis.data import Data, DataLike, Spacing, check_not_planar, host_or_traced
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.numerics.arrays import Array, as_float, float_dtype, matmul, namespace
from jaxfields.numerics.checks import Bounds, as_number
from jaxfields.numerics.missing import unwrap
from jaxfields.numerics.tracing import is_concrete

LEAST_SIDE = 8  # one wave of the finest band that is not aliased
_FILLING_STEPS = 200  # each reaches one pixel further into a hole
_FILLING_TOLERANCE = 1e-5  # near float32's rounding
_LEAST_SHARE = 1e-3  # of the fullest window's weight: below it a mean rests on a few pixels in the window's tail
_BLOCK = 128  # pixels: the width of an accelerator's matrix unit


class Layout(NamedTuple):
    """What is static about an image."""

    steps: tuple[float, ...]  # the spacing over its larger entry, which is what "pixel" means here
    periodic: bool
    holes: bool  # whether any may be missing; if not, there is less to compile

    @classmethod
    def of(cls, data: Data, periodic: bool = False) -> "Layout":
        holes = not is_concrete(data.values) or (data.values != data.values).any()
        return cls(tuple(step / max(data.spacing) for step in data.spacing), bool(periodic), bool(holes))


def as_image(image: DataLike, spacing: Spacing | None) -> Data:
    """A checked image: on the host in the working precision, unless it is traced or stays on its accelerator."""
    shape = np.shape(unwrap(image))
    if len(shape) != 2 or min(shape) < LEAST_SIDE:
        raise ValueError(f"image must be 2-D, with at least {LEAST_SIDE} pixels on each side; got shape {shape}")
    data = host_or_traced(image, spacing, 2, "image")
    check_not_planar("image", data)
    warn_if_stack(data, spacing, "If they are one image, give a spacing for each axis.")
    return data._replace(values=data.values.astype(float_dtype()))


def window_in_pixels(window: float | None, data: Data, default: float) -> tuple[float, ...]:
    """A Gaussian window's standard deviation along each axis. ``default`` is in pixels of the coarsest axis."""
    pixel = max(data.spacing)
    if window is None:
        window = default * pixel
    else:
        extent = float(np.max(np.multiply(data.shape, data.spacing)))
        window = as_number("window, in the units of spacing,", window, Bounds(pixel, extent, True, True))
    return tuple(window / step for step in data.spacing)


def _laplacian(values: Array) -> Array:
    """Over the neighbours that lie inside the image."""
    xp = namespace(values)
    down, across = xp.pad(xp.diff(values, axis=0), ((1, 1), (0, 0))), xp.pad(xp.diff(values), ((0, 0), (1, 1)))
    return xp.diff(down, axis=0) + xp.diff(across)


def _without_tilt(values: Array, holes: bool) -> Array:
    """Less the plane that has the mean slope along each axis."""
    xp = namespace(values)
    for axis, steps in enumerate([xp.diff(values, axis=0)[:, 1:], xp.diff(values)[1:]]):
        slope = xp.nansum(steps) / (steps == steps).sum().clip(1).astype(steps.dtype) if holes else steps.mean()
        places = (np.arange(values.shape[axis]) - values.shape[axis] / 2).astype(values.dtype)
        values = values - slope * np.expand_dims(places, 1 - axis)
    return values


def _filled(values: Array) -> Array:
    """Holes spanned by a membrane. It converges from the rim inward, and only the rim is ever weighed."""
    xp = namespace(values)
    missing = xp.isnan(values)
    known = xp.where(missing, 0, values)
    pull = _laplacian(known) * missing
    if xp is np:
        membrane = _membrane(missing, values.dtype)
        known[missing] = scipy.sparse.linalg.cg(
            membrane, pull[missing], rtol=_FILLING_TOLERANCE, maxiter=_FILLING_STEPS
        )[0]
        return known
    patch, _ = cg(lambda u: -_laplacian(u * missing) * missing, pull, tol=_FILLING_TOLERANCE, maxiter=_FILLING_STEPS)
    return jnp.where(missing, patch, known)


def _membrane(missing: np.ndarray, dtype: np.dtype) -> "scipy.sparse.csr_array":
    """Minus `_laplacian`, among the missing pixels alone: the host need not pass over the rest at every step."""
    known, outside = -1, -2
    numbers = np.full(missing.shape, known, np.int32)
    numbers[missing] = np.arange(count := np.count_nonzero(missing))
    numbers, (i, j) = np.pad(numbers, 1, constant_values=outside), np.nonzero(missing)
    near = np.stack([numbers[i + 1 + a, j + 1 + b] for a, b in ((0, 0), (-1, 0), (0, -1), (0, 1), (1, 0))], axis=1)
    entries = np.full(near.shape, -1, dtype)
    entries[:, 0] = (near[:, 1:] != outside).sum(1)
    starts = np.append(0, (near >= 0).sum(1).cumsum()).astype(np.int32)
    return scipy.sparse.csr_array((entries[near >= 0], near[near >= 0], starts), (count, count))


def half_spectrum(values: Array) -> Array:
    """``rfft2``, on the host or on the device."""
    return scipy.fft.rfft2(values, workers=-1) if namespace(values) is np else jnp.fft.rfft2(values)


def periodic_spectrum(values: Array, layout: Layout) -> Array:
    """The ``rfft2`` of the image with its holes filled; unless it is periodic, of its periodic component.

    An FFT sees the jumps between opposite edges as strong features along the axes. The periodic component
    (Moisan, 2011) has the image's Laplacian, and no such jumps.
    """
    values = values if layout.periodic else _without_tilt(values, layout.holes)
    values = _filled(values) if layout.holes else values
    if layout.periodic:
        return half_spectrum(values)
    xp, (rows, columns) = namespace(values), values.shape
    down, across = (4 * np.sin(np.pi * cycles) ** 2 for cycles in (np.fft.fftfreq(rows), np.fft.rfftfreq(columns)))
    symbol = xp.asarray(down, values.dtype)[:, None] + xp.asarray(across, values.dtype)[None]
    return half_spectrum(_laplacian(values)) * (-1 / xp.where(symbol > 0, symbol, np.inf))


def local_means(sums: jax.Array, weights: jax.Array, window: tuple[float, ...], periodic: bool = False) -> jax.Array:
    """``(G ∗ sums) / (G ∗ weights)`` over the last axes, for a Gaussian G; NaN where the window holds no data.

    The window is applied to each axis in turn, by a direct sum: an FFT's rounding error would swamp the
    quiet parts of an image whose contrast varies a thousandfold.
    """
    both = jnp.stack([sums, jnp.broadcast_to(weights, sums.shape).astype(sums.dtype)])
    for axis, deviation in enumerate(window, start=-len(window)):
        both = jnp.moveaxis(_blur(jnp.moveaxis(both, axis, -1), deviation, periodic), -1, axis)
    enough = both[1] > _LEAST_SHARE * both[1].max(tuple(range(-len(window), 0)), keepdims=True)
    return jnp.where(enough, both[0] / jnp.where(enough, both[1], 1), jnp.nan)


def window_area(known: jax.Array, window: tuple[float, ...]) -> jax.Array:
    """How many points a plain mean would need to be as sure as `local_means`: ``(Σ G)² / Σ G²`` over those known."""
    sums, squares = known, known
    for axis, deviation in enumerate(window):
        sums = jnp.moveaxis(_blur(jnp.moveaxis(sums, axis, -1), deviation, False), -1, axis)
        squares = jnp.moveaxis(_blur(jnp.moveaxis(squares, axis, -1), deviation / math.sqrt(2), False), -1, axis)
    return sums**2 / jnp.maximum(squares, 1e-12)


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
