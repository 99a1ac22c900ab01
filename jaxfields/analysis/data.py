"""Turning what users hold into centred, unit-sized arrays with NaN where data are missing."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import MAX_POINTS, per_axis
from jaxfields.numerics.arrays import AnyArray, as_float, float_dtype, is_concrete, to_device
from jaxfields.numerics.checks import POSITIVE, check_size
from jaxfields.numerics.missing import as_host_values, unwrap


class Data(NamedTuple):
    """The data are ``offset + gain · values``; the offset is dropped, as no statistic here depends on it."""

    values: jax.Array  # NaN where missing; any leading axes are a stack
    gain: AnyArray
    rounding: float  # the variance of the values' quantisation, or 0 if they are traced
    spacing: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one member of the stack."""
        return self.values.shape[self.values.ndim - len(self.spacing) :]


def as_data(data: Any, spacing: Any = None, ndim: int | None = None, name: str = "data") -> Data:
    """Check and normalise a NumPy, masked or JAX array, an xarray ``DataArray`` or a `Measurement`.

    The last ``ndim`` axes are space; by default all are, or as many as ``spacing`` has entries.
    Concrete data are centred in float64, so that a large offset costs no accuracy.
    """
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{name} must be an array; to use the file {os.fspath(data)!r}, pass jaxfields.read(path)")
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} must be one array; choose among {list(data.data_vars)} of this Dataset")
    if spacing is None:
        spacing = _own_spacing(data, ndim)
    if getattr(data, "points", None) is not None:
        raise ValueError(f"{name} must be on a grid; for scattered data use empirical_variogram and fit")
    data = unwrap(data)
    shape = np.shape(data)
    if ndim is None:
        ndim = len(spacing) if np.ndim(spacing) == 1 else len(shape)
    if not 1 <= ndim <= min(3, len(shape)) or 0 in shape:
        raise ValueError(
            f"{name} must be a non-empty series, image or volume (give ndim for a stack); "
            f"got shape {shape} for {ndim} dimensions"
        )
    check_size(f"the size of {name}", float(np.prod(shape)), MAX_POINTS)
    return Data(*normalise(data, name, ndim), per_axis("spacing", spacing, ndim, POSITIVE))


def normalise(data: Any, name: str, ndim: int) -> tuple[jax.Array, AnyArray, float]:
    """Each member of a stack less its own mean, all divided by one gain; that gain; and their rounding."""
    if not is_concrete(data):
        values = as_float(data)
        level = jnp.nanmean(values, tuple(range(-ndim, 0)), keepdims=True)
        values = values - jax.lax.stop_gradient(jnp.nan_to_num(level))
        gain = jax.lax.stop_gradient(jnp.nanmax(jnp.abs(values)))
        return values / gain, gain, 0.0
    host = host_values(name, data, ndim)
    gain = max(np.nanmax(host), -np.nanmin(host))
    host /= gain
    return to_device(host), gain, rounding_variance(host.reshape(-1, *host.shape[-ndim:])[0])


def host_values(name: str, data: Any, ndim: int) -> np.ndarray:
    """Float64 values less their mean over the last ``ndim`` axes, if there is something in them to measure."""
    host, axes = as_host_values(name, data), tuple(range(-ndim, 0))
    known = ~np.isnan(host)
    if not known.any():
        raise ValueError(f"{name} has no values: all are missing")
    top = np.max(host, axes, where=known, initial=-np.inf, keepdims=True)
    spread = (top - np.min(host, axes, where=known, initial=np.inf, keepdims=True)).max()
    if spread == 0:
        raise ValueError(f"{name} is constant ({top.max():g} everywhere), so it has no roughness to measure")
    if float_dtype() == np.float32 and not 1e-14 < spread < 1e17:
        raise ValueError(f"{name} spans {spread:.2g}, whose square is beyond float32; change its unit, or enable x64")
    host -= np.sum(host, axes, where=known, keepdims=True) / np.maximum(known.sum(axes, keepdims=True), 1)
    return host


def check_not_planar(name: str, data: Any, ndim: int) -> None:
    """Estimators that set a tilt aside would measure only a plane's rounding errors."""
    if not is_concrete(data):
        return
    stored = np.ma.asarray(unwrap(data))
    values = as_host_values(name, stored)
    rounding = 8 * np.finfo(stored.dtype if stored.dtype.kind == "f" else float).eps * np.nanmax(np.abs(values))
    steps = (step[~np.isnan(step)] for step in (np.diff(values, axis=axis) for axis in range(-ndim, 0)))
    if all(len(step) > 1 and np.ptp(step) <= rounding for step in steps):
        raise ValueError(f"{name} is a pure tilt, to within rounding, so it has no roughness to measure")


def rounding_variance(values: np.ndarray) -> float:
    """``step² / 12``, where the step is the least difference among a few thousand of the values."""
    some = values.ravel()[:: values.size // 4096 + 1]
    steps = np.diff(np.unique(some[~np.isnan(some)]))
    return float(steps.min() ** 2 / 12) if len(steps) else 0.0


def _own_spacing(data: Any, ndim: int | None) -> Any:
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return [_coordinate_step(data, name) for name in data.dims[-(ndim or len(data.dims)) :]]
    spacing = getattr(data, "spacing", None)
    return 1.0 if spacing is None else spacing[-(ndim or len(spacing)) :]


def _coordinate_step(data: Any, name: str) -> float:
    if name not in data.coords or data.sizes[name] < 2:
        return 1.0
    coordinates = np.asarray(data.coords[name])
    if coordinates.dtype.kind not in "iuf":
        raise ValueError(f"the coordinate {name!r} is not numeric ({coordinates.dtype}); give spacing")
    steps = np.diff(coordinates.astype(np.float64))
    rounding = 4 * np.spacing(np.abs(coordinates).max())
    if steps.mean() == 0 or np.abs(steps - steps.mean()).max() > 1e-3 * abs(steps.mean()) + rounding:
        raise ValueError(f"the coordinate {name!r} is not evenly spaced; give spacing, or use points=")
    return float(abs(steps.mean()))
