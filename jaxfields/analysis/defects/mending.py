"""Taking defects out of data."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, overload

import numpy as np

from jaxfields.analysis.data import Data, DataLike, HasValues, host_data
from jaxfields.analysis.defects.lines import row_offsets
from jaxfields.analysis.defects.outliers import find_outliers, has_heavy_tails
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import check_choice
from jaxfields.numerics.missing import as_host_values, unwrap

Labelled = TypeVar("Labelled", bound=HasValues)
_WHOLE_LINE = 0.8  # of its length: noise hides a little of a faint scar


class Defects(NamedTuple):
    """Of one series, image or volume, in the units of its values."""

    offsets: dict[int, np.ndarray]  # by the axis that the lines run along; each broadcasts against the values
    spikes: np.ndarray  # masks
    scars: np.ndarray


def locate(
    values: np.ndarray, rounding: float, *, thorough: bool = False, levelling: Sequence[int] | None = None
) -> Defects:
    """Offsets hide outliers, and outliers hide offsets. So plain offsets go first, then outliers, then the rest.

    ``values`` are at most 1 in size. Unless ``thorough``, outliers are sought only in data with heavy tails.
    With ``levelling``, only the lines along those axes have offsets, and a scar as long as its line is one.
    """
    values, axes = values.astype(np.float32), (levelling or (0, 1)) if values.ndim == 2 else ()
    offsets, shared = _offsets(values, axes, common=True)
    levelled = (values - sum(shared)).astype(np.float32) if shared else values
    if not (thorough or has_heavy_tails(levelled)):
        return Defects(offsets, *np.zeros((2, *values.shape), bool))
    # A residual has 1.5 times the variance of a value's rounding, and float32 adds its own.
    spikes, scars = find_outliers(levelled, max(math.sqrt(1.5 * rounding), 1e-6), thorough)
    for axis in levelling or ():
        scars &= np.sum(scars, axis, keepdims=True) < _WHOLE_LINE * np.sum(values == values, axis, keepdims=True)
    return Defects(_offsets(np.where(spikes | scars, np.nan, values), axes, common=False)[0], spikes, scars)


def _offsets(values: np.ndarray, axes: Sequence[int], common: bool) -> tuple[dict[int, np.ndarray], list[np.ndarray]]:
    """The offsets along each axis that has some; and those together with any that may be grooves."""
    offsets, shared = {}, []
    for axis in axes:
        if found := row_offsets(values if axis else values.T, common):
            shared.append(np.expand_dims(found.offsets, axis))
            if found.rougher:
                offsets[axis] = shared[-1]
    return offsets, shared


@overload
def level_lines(data: Labelled, axis: int | None = None) -> Labelled: ...
@overload
def level_lines(data: ArrayLike, axis: int | None = None) -> np.ndarray: ...
def level_lines(data: DataLike, axis: int | None = None) -> DataLike:
    """Remove the offsets between an image's scan lines. An image that has none comes back unchanged.

    Each line's height over the last is a clipped mean of their differences. Of the profile that those add up to,
    the tilt is kept, and so is each frequency that stands out above the offsets' own spectrum, as a groove does.

    Args:
        data: ``(rows, columns)``, or a stack of those, with NaN or a mask where missing.
        axis: the image's axis that the lines run along: 1 for rows, 0 for columns. By default both are tried.

    Returns:
        A `Measurement` or ``DataArray`` for one of those, and otherwise a float64 array.

    >>> random = np.random.default_rng(0)
    >>> image = 0.1 * random.normal(size=(64, 64)).cumsum(0).cumsum(1)
    >>> scan = image + random.normal(size=(64, 1))
    >>> bool(np.diff(level_lines(scan) - image, axis=0).std() < 0.5 * np.diff(scan - image, axis=0).std())
    True
    """
    check_choice("axis", axis, (None, 0, 1, -1, -2))
    if np.ndim(unwrap(data)) < 2:
        raise ValueError(f"data must be an image, or a stack of them; got shape {np.shape(unwrap(data))}")
    axes = (0, 1) if axis is None else (axis % 2,)

    def correction(values: np.ndarray, rounding: float) -> np.ndarray:
        return np.zeros(values.shape) - sum(locate(values, rounding, levelling=axes).offsets.values())

    return _changed(data, 2, correction)


@overload
def mask_outliers(data: Labelled, ndim: int | None = None) -> Labelled: ...
@overload
def mask_outliers(data: ArrayLike, ndim: int | None = None) -> np.ndarray: ...
def mask_outliers(data: DataLike, ndim: int | None = None) -> DataLike:
    """Set spikes and scars to NaN, which every estimator and fit takes as missing.

    A spike, up to three points wide, lies 5 standard deviations from its neighbours' mean in every direction. A scar,
    up to four pixels thick, does so across a stretch of a row or a column. Steps and edges are kept.

    Args:
        data: a series, image or volume, with NaN or a mask where missing.
        ndim: how many of the last axes are space. The others are a stack.

    Returns:
        A `Measurement` or ``DataArray`` for one of those, and otherwise a float64 array.

    >>> walk = np.random.default_rng(0).normal(size=500).cumsum()
    >>> walk[123] += 20
    >>> np.flatnonzero(np.isnan(mask_outliers(walk))).tolist()
    [123]
    """

    def holes(values: np.ndarray, rounding: float) -> np.ndarray:
        _, spikes, scars = locate(values, rounding, thorough=True)
        return np.where(spikes | scars, np.nan, 0)

    return _changed(data, ndim, holes)


def _changed(data: DataLike, ndim: int | None, change: Callable[[np.ndarray, float], np.ndarray]) -> DataLike:
    """The data, in their own wrapping, plus a change that is found from each member's unit-sized values."""
    grid = host_data(data, 1.0, ndim)
    if ndim is None:
        warn_if_stack(grid, None)
    changes = [change(member, grid.rounding) for member in grid.values.reshape(-1, *grid.shape)]
    added = np.reshape(changes, grid.values.shape)
    if isinstance(data, Data):
        return data._replace(values=data.values + added)
    values = as_host_values("data", unwrap(data)) + float(grid.gain) * grid.as_given(added)
    if dataclasses.is_dataclass(data) and not isinstance(data, type):
        return dataclasses.replace(data, values=values)
    return data.copy(data=values) if hasattr(data, "dims") and hasattr(data, "copy") else values
