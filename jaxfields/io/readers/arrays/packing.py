"""From stored numbers to values and holes, by sections 2.5.1 and 8.1 of the Climate and Forecast conventions."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..measurement import Floats, as_floats, is_nodata, with_signedness
from ..text.cells import is_number

MARKERS = ("_FillValue", "missing_value")
ATTRIBUTES = (*MARKERS, "scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max")

_UNWRITTEN = 9.969209968386869e36
# What NetCDF puts where nothing was written. Its user's guide exempts bytes, all of whose values are needed.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}


def unpacked(stored: NDArray, attributes: Mapping[str, object], is_netcdf: bool) -> Floats:
    """The values, with NaN for each that is marked as missing or lies outside the valid range."""
    default = _DEFAULT_FILLS.get(stored.dtype.str[1:]) if is_netcdf and "_FillValue" not in attributes else None
    missing = stored == (np.float64(_UNWRITTEN) if default is None else default)
    signedness = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    if signedness and stored.dtype.kind in "iu":
        stored = stored.view(f"{stored.dtype.byteorder}{signedness}{stored.dtype.itemsize}")

    def numbers(key: str) -> list[np.number]:
        return [_for_type(number, stored.dtype, bool(signedness)) for number in _numbers(attributes.get(key, ()))]

    factor = float(next(iter(_numbers(attributes.get("scale_factor", ()))), 1))
    offset = float(next(iter(_numbers(attributes.get("add_offset", ()))), 0))
    is_packed = stored.dtype.kind != "f" and (factor, offset) != (1, 0)
    raw = as_floats(stored)
    values = raw * factor + offset
    for marker in (number for key in MARKERS for number in numbers(key)):
        is_exact = stored.dtype.kind != "f" or marker.dtype == stored.dtype
        missing |= stored == marker if is_exact else is_nodata(raw, float(marker))
        # Against the conventions, a float beside packed integers may be meant for the unpacked values.
        if is_packed and marker.dtype.kind == "f":
            missing |= np.abs(values - marker) < abs(factor) / 2
    limits = numbers("valid_range")
    for key, stated, is_outside in (("valid_min", limits[:1], np.less), ("valid_max", limits[1:2], np.greater)):
        for limit in numbers(key) or stated:
            if stored.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    limit = limit.astype(stored.dtype)
            missing |= is_outside(values if is_packed and limit.dtype.kind == "f" else stored, limit)
    values[missing] = np.nan
    return values


def _numbers(attribute: object) -> list[np.number]:
    """An attribute's numbers, which some writers give as text."""
    if isinstance(attribute, str):
        return [np.float64(word) for word in attribute.replace(",", " ").split() if is_number(word)]
    found = np.ravel(np.asarray(attribute))
    return list(found) if found.dtype.kind in "uif" else []


def _for_type(number: np.number, dtype: np.dtype, is_reinterpreted: bool) -> np.number:
    """An integer attribute has the same bits as the data, whichever of the two was declared to have a sign."""
    shares_bits = number.dtype.kind in "iu" and (is_reinterpreted or number.dtype.itemsize == dtype.itemsize)
    if not shares_bits or dtype.kind not in "iu":
        return number
    return np.ravel(with_signedness(int(number), dtype))[0]
