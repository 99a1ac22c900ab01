"""Missing data."""

from typing import cast

import jax
import numpy as np

from jaxfields.numerics.arrays import Array


def unwrap(data: object) -> Array:
    """The array inside an xarray ``DataArray`` or a `Measurement`."""
    return data if isinstance(data, jax.Array | np.ndarray) else cast(Array, getattr(data, "values", data))


def as_host_values(name: str, data: object) -> np.ndarray:
    """A float64 copy of concrete data, with NaN where a NumPy mask hid a value. Infinities are refused."""
    array: np.ma.MaskedArray = np.ma.asarray(data)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers; got {array.dtype}")
    values = np.array(array.data, np.float64)
    if array.mask is not np.ma.nomask:
        values[array.mask] = np.nan
    if np.isinf(values).any():
        raise ValueError(f"{name} holds infinite values; mark missing data with NaN or a mask")
    return values
