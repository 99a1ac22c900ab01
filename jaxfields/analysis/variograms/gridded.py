"""Measuring variograms."""

import functools
import math
from typing import Annotated

import jax
import numpy as np

from jaxfields.analysis.blocks import Blocks, block_sides
from jaxfields.analysis.data import DataLike, Spacing, host_or_traced
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.analysis.variograms.gaussian_errors import GridLayout
from jaxfields.analysis.variograms.increments import increment_blocks
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.analysis.variograms.robust import trimmed_squares
from jaxfields.analysis.variograms.scattered import scattered_variogram
from jaxfields.numerics.arrays import ArrayLike, as_float, to_device, to_host
from jaxfields.numerics.checks import POSITIVE, REAL, as_number, as_parameter, check_choice, check_size
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete, numpy_promotion

MAX_LAGS = 2**16
# In pixels, by dimension and order. Longer lags add little to a fit, and cost time.
_DEFAULT_RADIUS = {(1, 1): 32, (1, 2): 24, (2, 1): 8, (2, 2): 6, (3, 1): 3, (3, 2): 2}


@numpy_promotion()
def empirical_variogram(
    data: DataLike,
    *,
    spacing: Spacing | None = None,
    lags: 'Annotated[ArrayLike, "n d"] | None' = None,
    radius: float | None = None,
    order: int = 1,
    ndim: int | None = None,
    points: 'Annotated[ArrayLike, "n d"] | None' = None,
    bins: ArrayLike | None = None,
    directions: int | None = None,
    robust: bool = False,
) -> EmpiricalVariogram:
    """``½ mean (X(x + lag) − X(x))²``, or for ``order=2``, ``½ mean (X(x + lag) − 2 X(x) + X(x − lag))²``.

    On a grid it is differentiable in the data, and works under ``jit`` and ``vmap``.

    Args:
        data: a series, image or volume, with NaN or a mask where missing: a NumPy or JAX array, an xarray
            ``DataArray`` or a `Measurement`. With ``points``, their values ``(n,)``.
        spacing: a number, or one for each axis. By default the data's own, or 1.
        lags: the lags ``(n, d)`` to measure, in physical units: whole multiples of the spacing.
        radius: instead, measure all lags up to this physical length, one of each pair ±lag. The default is
            32, 8 or 3 pixels in 1, 2 or 3 dimensions (24, 6 or 2 for ``order=2``).
        order: 1 or 2. Second-order increments ignore a tilt.
        ndim: how many of the last axes are space. The others are a stack, which is pooled, and whose scatter
            enters a fit's errors; use ``jax.vmap`` for one variogram each.
        points: the positions ``(n, d)`` of scattered data.
        bins: for scattered data, the edges of distance bins ``[low, high)``, or how many. Empty ones are skipped.
        directions: for scattered data in 2-D, split each bin into this many sectors, centred on multiples
            of ``π / directions``.
        robust: leave out increments beyond 3.5 standard deviations, so that spikes and scars do not count. It
            is unbiased for Gaussian data, and too low for data whose own tails are heavy. It cannot be traced.

    >>> observed = empirical_variogram(np.arange(10.0), spacing=0.5, lags=[[0.5], [1.0]])
    >>> observed.values.round(3).tolist(), observed.counts.tolist()
    ([0.5, 2.0], [9, 8])
    """
    check_choice("order", order, (1, 2))
    points = getattr(data, "points", None) if points is None else points
    if points is not None:
        if order != 1 or any(option is not None for option in (spacing, lags, radius, ndim)):
            raise ValueError("spacing, lags, radius, order and ndim are for grids; scattered data take bins")
        return scattered_variogram(data, points, bins, directions, robust)
    if bins is not None or directions is not None:
        raise ValueError("bins and directions are for scattered data, so give points too")
    if lags is not None and radius is not None:
        raise ValueError("give lags or radius, not both")
    if ndim is None and lags is not None and np.ndim(lags) == 2:
        ndim = np.shape(lags)[1]
    if robust and not is_concrete(data):
        raise TypeError("a robust variogram is measured on the host, so the data cannot be traced")

    grid = host_or_traced(data, spacing, ndim, on_host=robust)
    longest = (np.array(grid.shape) - 1) // order
    if lags is not None:
        offsets = _chosen(lags, grid.spacing, longest)
    else:
        offsets = default_offsets(grid.shape, order) if radius is None else _within(radius, grid.spacing, longest)
    repeats = grid.values.size // math.prod(grid.shape)
    layout = GridLayout(grid.shape, grid.spacing, tuple(map(tuple, offsets.tolist())), order, repeats)
    if not is_concrete(grid):
        return measure_layout(grid.values, grid.gain, grid.rounding, layout)
    if ndim is None:
        warn_if_stack(grid, spacing)
    noise = 2 * (2 * order - 1) * grid.rounding
    square = functools.partial(trimmed_squares, least_variance=noise) if robust else None
    blocks = increment_blocks(grid.values, offsets, order, _sides(grid.shape, offsets, order), square)
    blocks = to_host(blocks)  # the sums are few
    if not blocks.counts.any():
        raise ValueError("no increment has all its points: too much of the data is missing for these lags")
    return _assembled(blocks, grid.gain, grid.rounding, layout)


@functools.partial(jit, static_argnames="layout")
def measure_layout(
    values: jax.Array, gain: float | jax.Array, rounding: float | jax.Array, layout: GridLayout
) -> EmpiricalVariogram:
    """The variogram of ``gain · values``, which may be traced, at the layout's offsets."""
    offsets = np.array(layout.offsets)
    blocks = increment_blocks(values, offsets, layout.order, _sides(layout.shape, offsets, layout.order))
    return _assembled(blocks, gain, rounding, layout)


def _sides(shape: tuple[int, ...], offsets: np.ndarray, order: int) -> tuple[int, ...]:
    return block_sides(shape, order * int(np.abs(offsets).max()))


def _assembled(
    blocks: Blocks, gain: float | jax.Array, rounding: float | jax.Array, layout: GridLayout
) -> EmpiricalVariogram:
    means, counts = blocks.totals()
    place = to_device if isinstance(means, np.ndarray) else as_float
    return EmpiricalVariogram(
        place(np.multiply(layout.offsets, layout.spacing)),
        place(means * gain**2),
        to_device(counts) if isinstance(counts, np.ndarray) else counts,
        layout.order,
        _blocks=jax.tree.map(place, blocks.relative()),
        _layout=layout,
        _resolution=place(math.prod(layout.spacing) ** (1 / len(layout.shape))),
        _rounding=place(rounding * gain**2),
    )


def default_offsets(shape: tuple[int, ...], order: int, stride: int = 1) -> np.ndarray:
    """Multiples of ``stride`` within the default radius, and within half of what the data allow."""
    longest = (np.array(shape) - 1) // (order * stride)
    if not longest.any():
        raise ValueError(f"the data, of shape {shape}, are too small for increments of order {order}")
    radius = np.full(len(shape), _DEFAULT_RADIUS[len(shape), order])
    return stride * _ellipse(radius, np.minimum(longest, np.maximum(longest // 2, 2)))


def _within(radius: float, spacing: tuple[float, ...], longest: np.ndarray) -> np.ndarray:
    semi_axes = as_number("radius", radius, POSITIVE) / np.array(spacing) * (1 + 1e-9)
    if not ((semi_axes >= 1) & (longest >= 1)).any() or (semi_axes >= longest + 1).all():
        allowed = f"from {min(spacing):g} to {(longest * spacing).max():g}, in physical units"
        raise ValueError(f"radius must be {allowed}, or its lags reach beyond the data; got {radius:g}")
    return _ellipse(semi_axes, longest)


def _ellipse(semi_axes: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """The offsets inside whose first non-zero component is positive, shortest first."""
    reach = np.minimum(semi_axes, longest).astype(int)
    check_size("the number of lags", np.prod(2.0 * reach + 1) / 4, MAX_LAGS, "use a smaller radius")
    box = np.stack(np.meshgrid(*(np.arange(-r, r + 1) for r in reach), indexing="ij"), -1).reshape(-1, len(reach))
    box = box[len(box) // 2 + 1 :]
    lengths = np.linalg.norm(box / semi_axes, axis=1).round(12)
    return box[np.argsort(lengths, kind="stable")[: (lengths <= 1).sum()]]


def _chosen(lags: ArrayLike, spacing: tuple[float, ...], longest: np.ndarray) -> np.ndarray:
    if not is_concrete(lags):
        raise TypeError("lags fix the structure of the computation, so they cannot be traced")
    lags = np.asarray(as_parameter("lags", np.asarray(lags), ndim=None))
    lags = lags.reshape(-1, 1) if len(spacing) == 1 and lags.ndim < 2 else np.atleast_2d(lags)
    if lags.ndim != 2 or lags.shape[1] != len(spacing) or not len(lags):
        raise ValueError(f"lags must have shape (n, {len(spacing)}); got {lags.shape}")
    REAL.check("lags", lags)
    check_size("the number of lags", len(lags), MAX_LAGS)
    offsets = np.round(lags / spacing)
    problems = {
        f"be whole multiples of the spacing {spacing}": np.abs(lags / spacing - offsets).max(axis=1) > 1e-3,
        f"not reach beyond the data, whose longest is {(longest * spacing).tolist()}": (abs(offsets) > longest).any(1),
        "not be zero": ~offsets.any(axis=1),
    }
    for rule, broken in problems.items():
        if broken.any():
            raise ValueError(f"lags must {rule}; got {lags[broken][0].tolist()}")
    return offsets.astype(int)
