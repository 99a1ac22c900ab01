"""Estimating one Hurst index from a series, an image or a volume."""

import math
import numbers
from collections.abc import Sequence

import numpy as np

from jaxfields.analysis.data import Data, DataLike, Spacing, check_not_planar, host_or_traced, on_host_at_most
from jaxfields.analysis.defects.finding import defects_that_move
from jaxfields.analysis.roughness.hurst_estimate import HurstEstimate
from jaxfields.analysis.roughness.variations import plain_hurst, regress_variations
from jaxfields.analysis.roughness.whittle import whittle
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.analysis.variograms.increments import Offsets
from jaxfields.numerics.arrays import as_float, namespace, to_device
from jaxfields.numerics.checks import as_count, check_choice
from jaxfields.numerics.notices import warn
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import replace

_DEFAULT_SCALES = 4  # longer ones add little precision, and meet the end of a power law sooner
_LONGEST_SHOWN = 256  # steps: enough to show where a power law ends, and each octave costs a pass over the data


def estimate_hurst(
    data: DataLike,
    axis: int | Sequence[int] | None = None,
    kind: str = "path",
    method: str = "variations",
    *,
    order: int = 2,
    scales: Sequence[int] | None = None,
    spacing: Spacing | None = None,
    ndim: int | None = None,
) -> HurstEstimate:
    """Estimate H, with its standard error, from ``mean (increment at scale s)² ∝ s^2H``.

    The estimate is never clipped to (0, 1); read ``.warnings``, which also names any defects
    that `find_defects` would. With ``method="variations"`` it works under
    ``jit`` and ``vmap``. It does not depend on the data's offset or gain, nor at order 2 on a tilt.

    Args:
        data: a series, image or volume, with NaN or a mask where missing.
        axis: the axis to look along, or a lattice direction such as ``(1, -1)``. By default all axes are pooled.
        kind: ``"path"`` for a height, a price or an image; ``"noise"`` for the increments of one, such as a
            river's yearly flow. It issues a ``UserWarning`` if the data look like the other kind.
        method: ``"variations"`` regresses log quadratic variations on log scale. ``"whittle"`` maximises a
            likelihood along axes: it is more precise, but trusts one power law down to the sampling step.
        order: of the increments, 1 or 2.
        scales: at least two increasing whole numbers of steps; by default 1, 2, 4 and 8.
        spacing: a number, or one for each axis. It only sets ``.step``.
        ndim: how many of the last axes are space. The others are a stack, which is pooled: its error
            includes the scatter between its members.

    >>> import jax, jaxfields as jf
    >>> estimate = estimate_hurst(jf.sample(jax.random.key(0), jf.FBF(0.3), jf.Grid(4096)))
    >>> bool(abs(estimate.hurst - 0.3) < 4 * estimate.stderr)
    True
    """
    check_choice("kind", kind, ("path", "noise"))
    check_choice("method", method, ("variations", "whittle"))
    check_choice("order", order, (1, 2))
    grid = host_or_traced(data, spacing, ndim, on_host=method == "whittle")
    estimate = bare_estimate(grid, axis, kind, method, order, scales)
    if not is_concrete(estimate):
        return estimate
    some, directions = on_host_at_most(grid), _directions(axis, grid.shape)
    notices = warn_if_stack(some, spacing) if ndim is None and axis is None else ()
    notices = notices or defects_that_move(
        some, lambda values: plain_hurst(values, directions, estimate.used_scales, order, kind == "noise")
    )
    estimate = replace(estimate, _notices=notices)
    for notice in estimate.kind_notices():
        warn(notice)
    return estimate


def bare_estimate(
    grid: Data,
    axis: int | Sequence[int] | None = None,
    kind: str = "path",
    method: str = "variations",
    order: int = 2,
    scales: Sequence[int] | None = None,
) -> HurstEstimate:
    """`estimate_hurst`, with no search for defects and no warning."""
    check_not_planar("data", grid)
    directions = _directions(axis, grid.shape)
    room = min(
        (size - 1) // abs(step) for way in directions for size, step in zip(grid.shape, way, strict=True) if step
    )
    shown, used = _scales(scales, room, order)
    found = regress_variations(grid.values, directions, shown, used, order, kind == "noise")
    if is_concrete(found) and not np.isfinite(np.asarray(found.log_values)[np.isin(shown, used)]).all():
        raise ValueError(
            f"data has no increments that vary at some of the scales {list(used)} along {list(directions)}: "
            "it is constant or straight there, or too much is missing"
        )
    if method == "whittle":
        if not is_concrete(found) or np.abs(directions).sum() > len(directions) or scales is not None:
            raise ValueError("method='whittle' works along axes, at all scales, and on data that are not traced")
        axes = np.abs(directions).argmax(axis=1).tolist()
        likeliest, error = whittle(grid.values, len(grid.shape), axes, kind == "noise")
        slope = 2 * (likeliest - float(found.hurst)) * np.log(np.divide(shown, shown[0]))
        found = found._replace(hurst=np.array(likeliest), stderr=np.array(error), log_fitted=found.log_fitted + slope)

    step = math.prod(math.hypot(*np.multiply(way, grid.spacing)) for way in directions) ** (1 / len(directions))
    rounding = grid.rounding * (2 * order - 1 if kind == "path" else order * used[0] / 2)
    xp = namespace(found)
    variations, fitted = (xp.exp(logs) * grid.gain**2 for logs in (found.log_values, found.log_fitted))
    share = rounding * xp.exp(-found.log_values[shown.index(used[0])])
    arrays = found.hurst, found.stderr, variations, fitted, found.log_stderr, share, found.concentration
    hurst, stderr, variations, fitted, log_stderr, share, concentration = map(
        to_device if xp is np else as_float, arrays
    )
    return HurstEstimate(
        hurst, stderr, variations, fitted, log_stderr, share, concentration, shown, used, step, order, kind, ()
    )


def _directions(axis: int | Sequence[int] | None, shape: tuple[int, ...]) -> Offsets:
    ndim = len(shape)
    units = np.eye(ndim, dtype=int)
    if axis is None:
        # An axis of a few points, as in a thin strip, would limit the scales of all the others.
        return tuple(map(tuple, units[np.array(shape) >= min(17, max(shape))].tolist()))
    if isinstance(axis, numbers.Integral):
        if not -ndim <= int(axis) < ndim:
            raise ValueError(f"axis must be from {-ndim} to {ndim - 1}; got {axis}")
        return (tuple(units[int(axis)].tolist()),)
    direction = np.asarray(axis)
    if direction.shape != (ndim,) or direction.dtype.kind not in "iu" or not direction.any():
        raise ValueError(f"axis must be an integer, or a direction of {ndim} integers, not all 0; got {axis!r}")
    return (tuple(direction.tolist()),)


def _scales(scales: Sequence[int] | None, room: int, order: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The scales to measure, and those of them to fit. A choice among the powers of two keeps the others on show."""
    octaves = tuple(2**power for power in range(max(2, min((room + 1) // 8, _LONGEST_SHOWN).bit_length())))
    if scales is None:
        if room < 4 * order:
            raise ValueError(f"data is too short: it needs {4 * order + 1} points along the direction; got {room + 1}")
        return octaves, octaves[:_DEFAULT_SCALES]
    chosen = tuple(as_count("each of scales", scale) for scale in np.ravel(scales).tolist())
    if len(chosen) < 2 or (np.diff(chosen) <= 0).any() or order * chosen[-1] > room:
        raise ValueError(f"scales must be two or more increasing steps, at most {room // order}; got {scales}")
    return octaves if set(chosen) <= set(octaves) else chosen, chosen
