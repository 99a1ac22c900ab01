"""Turning what users hold into centred, unit-sized arrays with NaN where data are missing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import MAX_POINTS, per_axis
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, to_device
from jaxfields.numerics.checks import POSITIVE, check_size
from jaxfields.numerics.missing import as_host_values


class Data(NamedTuple):
    """The data are ``offset + gain · values``; the offset is dropped, as no statistic here depends on it."""

    values: jax.Array  # NaN where missing; any leading axes are a stack
    gain: AnyArray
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
    if spacing is None:
        spacing = _own_spacing(data, ndim)
    if not isinstance(data, jax.Array | np.ndarray):
        data = getattr(data, "values", data)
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


def normalise(data: Any, name: str, ndim: int) -> tuple[jax.Array, AnyArray]:
    """Each member of a stack less its own mean, all divided by one gain; and that gain."""
    axes = tuple(range(-ndim, 0))
    if not is_concrete(data):
        values = as_float(data)
        values = values - jax.lax.stop_gradient(jnp.nan_to_num(jnp.nanmean(values, axes, keepdims=True)))
        gain = jax.lax.stop_gradient(jnp.nanmax(jnp.abs(values)))
        return values / gain, gain
    host = as_host_values(name, data)
    known = ~np.isnan(host)
    if not known.any():
        raise ValueError(f"{name} has no values: all are missing")
    top = np.max(host, axes, where=known, initial=-np.inf, keepdims=True)
    if not (np.min(host, axes, where=known, initial=np.inf, keepdims=True) < top).any():
        raise ValueError(f"{name} is constant ({top.max():g} everywhere), so it has no roughness to measure")
    host -= np.sum(host, axes, where=known, keepdims=True) / np.maximum(known.sum(axes, keepdims=True), 1)
    gain = max(np.nanmax(host), -np.nanmin(host))
    host /= gain
    return to_device(host), gain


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
