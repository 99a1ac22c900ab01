"""Turning what users hold into centred, unit-sized arrays with NaN where data are missing."""

import functools
import os
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.analysis.labels import descending_axes, own_spacing
from jaxfields.domains import MAX_POINTS, per_axis
from jaxfields.numerics.arrays import ArrayLike, as_float, float_dtype, namespace, to_device
from jaxfields.numerics.checks import POSITIVE, check_size
from jaxfields.numerics.missing import as_host_values, unwrap
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import eagerly, is_concrete, is_staged_out

LEAST_RESIDENT = 2**20  # values. NumPy measures fewer in less time than an accelerator takes to compile
_CHECKED_POINTS, _ROUNDING_SAMPLE = 2**18, 4096


class HasValues(Protocol):
    """An xarray ``DataArray``, a `Measurement` or a `Data`."""

    @property
    def values(self) -> ArrayLike: ...


DataLike = TypeAliasType("DataLike", ArrayLike | HasValues)
Spacing = TypeAliasType("Spacing", float | Sequence[float] | np.ndarray)
Values = TypeVar("Values", bound=np.ndarray | jax.Array)


class Data(NamedTuple, Generic[Values]):
    """The data are ``offset + gain · values``; the offset is dropped, as no statistic here depends on it."""

    values: Values  # NaN where missing; any leading axes are a stack
    gain: float | jax.Array  # an array only if the values are traced
    rounding: float  # the variance of the values' quantisation, or 0 if they are traced
    spacing: tuple[float, ...]
    precision: float = 0.0  # the largest error in `values` that the input's floating-point type explains
    flipped: tuple[int, ...] = ()  # the axes, counted from the end, that were reversed to make a coordinate ascend

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one member of the stack."""
        return self.values.shape[self.values.ndim - len(self.spacing) :]

    def as_given(self, found: Values) -> Values:
        """A map whose last axes match ``values``, in the order of the user's own array; or the other way round."""
        return namespace(found).flip(found, self.flipped) if self.flipped else found


def host_data(
    data: DataLike, spacing: Spacing | None = None, ndim: int | None = None, name: str = "data"
) -> Data[np.ndarray]:
    """Check concrete data, and give them as float64 NumPy values: centred, and at most 1 in size.

    ``data`` is a NumPy, masked or JAX array, an xarray ``DataArray`` or a `Measurement`. The last ``ndim`` axes are
    space; by default all are, or as many as ``spacing`` has entries. Each member of a stack loses its own mean.
    An axis whose coordinate descends is reversed. A `Data` that this function made passes through with no copy.
    """
    if not is_concrete(data):
        raise TypeError(f"{name} is measured on the host here, so it cannot be traced by jit, grad or vmap")
    if isinstance(data, Data) and isinstance(data.values, np.ndarray) and ndim in (None, len(data.spacing)):
        return (
            data if spacing is None else data._replace(spacing=per_axis("spacing", spacing, len(data.shape), POSITIVE))
        )
    steps = _spacing(data, spacing, ndim, name)
    flipped, stored = descending_axes(data, len(steps)), np.ma.asarray(unwrap(data))
    values = as_host_values(name, np.flip(stored, flipped) if flipped else stored)
    gain, largest = _centre(name, values, len(steps))
    values /= gain
    # A value is good to half a unit in its last place; 8 leaves room for the arithmetic that made it.
    precision = 8 * float(np.finfo(stored.dtype if stored.dtype.kind == "f" else float).eps) * largest / gain
    rounding = rounding_variance(values[(0,) * (values.ndim - len(steps))])
    return Data(values, gain, rounding, steps, precision, flipped)


def host_or_traced(
    data: DataLike, spacing: Spacing | None = None, ndim: int | None = None, name: str = "data", on_host: bool = False
) -> Data:
    """As `host_data`, for results in the working precision. But traced data stay traced, and unless they are wanted
    ``on_host``, large data stay on their accelerator."""
    if is_concrete(data) and (on_host or not is_resident(data)):
        checked = host_data(data, spacing, ndim, name)
        _check_float_range(name, float(checked.gain))
        return checked
    steps = _spacing(data, spacing, ndim, name)
    values, gain, largest = _unit_sized(as_float(unwrap(data)), len(steps))
    if not is_concrete(values):
        return Data(values, gain, 0.0, steps)
    if not 0 < float(gain) < np.inf:
        host_data(data, spacing, ndim, name)  # which names the fault
    _check_float_range(name, float(gain))
    first = values[(0,) * (values.ndim - len(steps))].ravel()
    rounding = rounding_variance(np.asarray(first[:: first.size // _ROUNDING_SAMPLE + 1], np.float64))
    return Data(values, float(gain), rounding, steps, 8 * float(np.finfo(values.dtype).eps * largest / gain))


def is_resident(data: DataLike) -> bool:
    """Whether concrete data are better measured where they are, by JAX, than copied to the host."""
    if not isinstance(data, jax.Array) or not jnp.issubdtype(data.dtype, np.floating):
        return False
    return data.size >= LEAST_RESIDENT and _platform(data) != "cpu" and not is_staged_out()


def _platform(array: jax.Array) -> str:
    return next(iter(array.devices())).platform


@functools.partial(jit, static_argnums=1)
def _unit_sized(values: jax.Array, ndim: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The centred values over their gain; that gain; and the largest size before."""
    axes = tuple(range(-ndim, 0))
    first = jax.lax.stop_gradient(jnp.nan_to_num(jnp.nanmax(values, axes, keepdims=True)))  # a constant becomes 0
    centred = values - first - jnp.nan_to_num(jnp.nanmean(values - first, axes, keepdims=True))
    # Every statistic is homogeneous in the gain, so its derivative is right with the gain held fixed.
    gain, largest = (jax.lax.stop_gradient(jnp.nanmax(jnp.abs(part))) for part in (centred, values))
    return centred / gain, gain, largest


def on_host_at_most(data: Data) -> Data[np.ndarray]:
    """Data on the host as they are; and of those on an accelerator, a copy of the middle, for checks that need one."""
    if isinstance(data.values, np.ndarray):
        return data
    side = round(_CHECKED_POINTS ** (1 / len(data.shape)))
    middle = (slice(max(size - side, 0) // 2, max(size - side, 0) // 2 + side) for size in data.shape)
    return data._replace(values=np.asarray(data.values[(..., *middle)], np.float64))


def as_data(
    data: DataLike, spacing: Spacing | None = None, ndim: int | None = None, name: str = "data"
) -> Data[jax.Array]:
    """As `host_data`, but on the device in the working precision, and for traced data too."""
    checked = host_or_traced(data, spacing, ndim, name)
    return checked._replace(values=to_device(checked.values)) if isinstance(checked.values, np.ndarray) else checked


def _check_float_range(name: str, gain: float) -> None:
    """For results that hold squares of the data in the working precision."""
    # Squares from 1e-29 to 1e34 leave float32 room for increments far smaller than the range, and for their sums.
    if float_dtype() == np.float32 and not 1e-14 < 2 * gain < 2e17:
        raise ValueError(f"{name} spans {2 * gain:.1g}, whose square is beyond float32; change its unit, or enable x64")


def check_not_planar(name: str, data: Data) -> None:
    """Estimators that set a tilt aside would measure only a plane's rounding errors. Traced data pass."""
    if not is_concrete(data):
        return
    values = data.values
    precision = data.precision + 8 * float(np.finfo(values.dtype).eps)
    with eagerly():
        corner = np.asarray(values[(slice(32),) * values.ndim])
    for axis in range(-len(data.shape), 0):
        # A corner settles it for nearly all data, and spares them a pass over the whole.
        if _bends(corner, axis, precision) or _bends(np.asarray(values), axis, precision) is not False:
            return
    raise ValueError(f"{name} is a pure tilt, to within rounding, so it has no roughness to measure")


def plane_slope(values: np.ndarray, spacing: Sequence[float]) -> list[float]:
    """The gradient of the least-squares plane through the values that are not missing."""
    known = ~np.isnan(values)
    indices = np.array(np.nonzero(known), np.float64)
    indices -= indices.mean(axis=1, keepdims=True)
    heights = values[known].astype(np.float64)
    slope = np.linalg.lstsq(indices @ indices.T, indices @ (heights - heights.mean()), rcond=None)[0]
    return (slope / spacing).tolist()


def host_values(name: str, data: DataLike, ndim: int) -> np.ndarray:
    """Float64 values less their mean over the last ``ndim`` axes, if the working precision holds their squares."""
    values = as_host_values(name, unwrap(data))
    _check_float_range(name, _centre(name, values, ndim)[0])
    return values


def rounding_variance(values: np.ndarray) -> float:
    """``step² / 12``, where the step is the least difference among a few thousand of the values."""
    some = values.flat[:: values.size // _ROUNDING_SAMPLE + 1]
    steps = np.diff(np.unique(some[~np.isnan(some)]))
    return float(steps.min() ** 2 / 12) if len(steps) else 0.0


def _spacing(data: DataLike, spacing: Spacing | None, ndim: int | None, name: str) -> tuple[float, ...]:
    """One step for each axis of space, once the data's type and shape have passed."""
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{name} must be an array; to use the file {os.fspath(data)!r}, pass jaxfields.read(path)")
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} must be one array; choose among {list(data.data_vars)} of this Dataset")
    if getattr(data, "points", None) is not None:
        raise ValueError(f"{name} must be on a grid; for scattered data use empirical_variogram and fit")
    steps = own_spacing(data, ndim) if spacing is None else spacing
    shape = (
        data.shape if hasattr(data, "dims") and hasattr(data, "shape") else np.shape(unwrap(data))
    )  # a DataArray may still be on disk
    if ndim is None:
        ndim = np.size(steps) if np.ndim(steps) == 1 else len(shape)
    if not 1 <= ndim <= min(3, len(shape)) or 0 in shape:
        raise ValueError(
            f"{name} must be a non-empty series, image or volume (give ndim for a stack); "
            f"got shape {shape} for {ndim} dimensions"
        )
    check_size(f"the size of {name}", float(np.prod(shape)), MAX_POINTS)
    return per_axis("spacing", steps, ndim, POSITIVE)


def _centre(name: str, values: np.ndarray, ndim: int) -> tuple[float, float]:
    """Take each member's mean away, in place. It gives the largest size of a value after that, and before."""
    axes = tuple(range(-ndim, 0))
    top, bottom = (bound.reduce(values, axes, keepdims=True) for bound in (np.fmax, np.fmin))
    if np.isnan(top).all():
        raise ValueError(f"{name} has no values: all are missing")
    if np.nanmax(top - bottom) == 0:
        raise ValueError(f"{name} is constant ({np.nanmax(top):g} everywhere), so it has no roughness to measure")
    mean = values.mean(axes, keepdims=True)
    if np.isnan(mean).any():
        known = ~np.isnan(values)
        mean = np.where(known, values, 0).sum(axes, keepdims=True) / np.maximum(known.sum(axes, keepdims=True), 1)
    values -= mean
    return float(np.nanmax([top - mean, mean - bottom])), float(np.nanmax([top, -bottom]))


def _bends(values: np.ndarray, axis: int, precision: float) -> bool | None:
    """Whether the steps along an axis differ by more than rounding; None if there are too few to tell."""
    steps = np.diff(values, axis=axis)
    steps = steps[~np.isnan(steps)]
    return bool(np.ptp(steps) > precision) if len(steps) > 1 else None
