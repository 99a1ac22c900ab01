"""What every reader returns, and the checks that all of them share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.georeference import Georeference
from jaxfields.numerics.notices import Notice

from .request import Unreadable
from .units import METRES, length_ratio, length_unit

Floats = NDArray[np.float64]

_USUAL_NODATA = (-9999.0, -99999.0, -999999.0, -32767.0, -32768.0)
# No measurement is this large, whereas the markers of GDAL, Surfer and NetCDF are: 3.4e38, 1.7e38 and 1e37.
_HUGE = 1e30
_MOST_SHEAR = 1.0  # degrees; this much makes an isotropic field look 2% longer one way than the other


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Values from a file, on a grid or at scattered points.

    Attributes:
        values: float64, NaN where missing. Shape (n,) for a series or scattered data, (rows, columns) for
            an image, (pages, rows, columns) for a volume.
        spacing: The step along each axis of ``values``; 1.0 each if the file gives none, and None for
            scattered data.
        unit: The length unit of ``spacing`` or ``points``, if known.
        value_unit: The unit of ``values``, if known.
        points: Shape (n, d) for scattered data, otherwise None.
        notices: A sentence for each thing that was converted, assumed or left out. Each has a ``kind``.
        georeference: Where an image lies on a map, if the file says so and the ``maps`` extra is installed.
        affine: Where a NIfTI or DICOM grid lies in the patient, if the file says so: the matrix ``(3, ndim + 1)``
            that takes ``(*index, 1)`` to millimetres toward the right, the front and the head.

    Example:
        >>> scan = Measurement(np.array([[1.0, np.nan], [3.0, 4.0]]), spacing=(0.5, 0.25), unit="mm")
        >>> scan
        Measurement(2 × 2 values, spacing 0.5 × 0.25 mm, 1 missing)
        >>> scan.values[~scan.missing]
        array([1., 3., 4.])
    """

    values: Floats
    spacing: tuple[float, ...] | None
    unit: str | None = None
    value_unit: str | None = None
    points: Floats | None = None
    notices: tuple[str, ...] = ()
    georeference: Georeference | None = None
    affine: Floats | None = None

    @property
    def missing(self) -> NDArray[np.bool_]:
        """True where a value is missing, in the shape of ``values``."""
        return np.isnan(self.values)

    def in_unit(self, unit: str) -> "Measurement":
        """These heights with their spacing or points in one unit of length, so that slopes are pure numbers.

        >>> Measurement(np.array([20.0, 50.0]), (0.5,), unit="µm", value_unit="nm").in_unit("um").values
        array([0.02, 0.05])
        """
        target, along, up = map(length_unit, (unit, self.unit, self.value_unit))
        if not (target and along and up):
            units = f"unit={self.unit!r} and value_unit={self.value_unit!r}, to be turned into {unit!r}"
            raise ValueError(f"in_unit needs units of length ({', '.join(METRES)}); got {units}")
        ratio = length_ratio(along, target)
        return replace(
            self,
            values=self.values * length_ratio(up, target),
            spacing=self.spacing and tuple(ratio * step for step in self.spacing),
            points=None if self.points is None else ratio * self.points,
            unit=target,
            value_unit=target,
            georeference=self.georeference if ratio == 1 else None,
        )

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.values.shape))
        parts = [f"{shape} values" + (f" in {self.value_unit}" if self.value_unit else "")]
        if self.spacing is not None:
            steps = " × ".join(f"{step:.6g}" for step in self.spacing)
            parts.append(f"spacing {steps}" + (f" {self.unit}" if self.unit else ""))
        if self.points is not None:
            parts.append(f"scattered in {self.points.shape[1]}-D" + (f" ({self.unit})" if self.unit else ""))
        if missing := np.count_nonzero(self.missing):
            parts.append(f"{missing} missing")
        if self.notices:
            parts.append(f"{len(self.notices)} notice" + "s" * (len(self.notices) > 1))
        return f"Measurement({', '.join(parts)})"


class Scale(NamedTuple):
    """What a file says about the size and the place of its pixels, and about the unit of their values."""

    spacing: Sequence[float] | None = None
    unit: str | None = None
    notices: tuple[Notice, ...] = ()
    value_unit: str | None = None
    georeference: Georeference | None = None
    affine: Floats | None = None

    def noting(self, kind: str, text: str) -> "Scale":
        return self._replace(notices=(*self.notices, Notice(kind, text)))


UNSCALED = Scale()


def on_grid(
    values: NDArray, scale: Scale = UNSCALED, *, value_unit: str | None = None, notices: Iterable[Notice] = ()
) -> Measurement:
    """A measurement on a regular grid. Axes of length 1 are dropped, so a single row is a series."""
    spacing, unit, notices = scale.spacing, scale.unit, (*notices, *scale.notices)
    if spacing is not None and not all(0 < step < math.inf for step in spacing):
        text = f"The file's spacing, {tuple(map(float, spacing))}, is impossible and was ignored."
        notices += (Notice("unused-header", text),)
        spacing = None
    if spacing is None:
        spacing, unit = (1.0,) * values.ndim, None
    steps = tuple(float(step) for step, size in zip(spacing, values.shape, strict=True) if size > 1)
    if len(steps) > 3:
        raise Unreadable("unsupported-file", f"its array has shape {values.shape}, and at most 3 axes can be read")
    affine = None if scale.affine is None else scale.affine[:, [*(size > 1 for size in values.shape), True]]
    values, remarks = _checked(values.squeeze())
    place = scale.georeference if spacing is scale.spacing and len(steps) == 2 else None
    return Measurement(values, steps, unit, value_unit or scale.value_unit, None, notices + remarks, place, affine)


def holes(what: str, where: NDArray[np.bool_]) -> Notice:
    """The notice for values that a reader has marked as missing."""
    return Notice("holes", f"{what} ({np.count_nonzero(where)}) are treated as missing.")


def shear(first: Floats, second: Floats) -> tuple[Notice, ...]:
    """A notice if two steps of a grid, as vectors, are not at right angles."""
    lengths, product = float(np.linalg.norm(first) * np.linalg.norm(second)), float(first @ second)
    angle = math.degrees(math.acos(min(1.0, abs(product) / lengths))) if 0 < lengths < math.inf else 90
    text = f"The axes are sheared: they meet at {angle:.1f}°, so directions and anisotropy are distorted."
    return (Notice("sheared-axes", text),) if angle < 90 - _MOST_SHEAR else ()


def at_points(
    values: Floats, points: Floats, *, unit: str | None, value_unit: str | None, notices: Iterable[Notice]
) -> Measurement:
    """A measurement of (n,) values at (n, d) scattered points."""
    values, remarks = _checked(values)
    return Measurement(values, None, unit, value_unit, points, (*notices, *remarks))


def as_floats(values: NDArray) -> Floats:
    """Real numbers as a contiguous, writable float64 array; a copy only if need be."""
    if values.dtype.kind not in "buif":
        raise Unreadable(
            "unsupported-file", f"it holds values of type {values.dtype}, and only real numbers can be read"
        )
    with np.errstate(invalid="ignore"):  # Some instruments mark holes with signalling NaNs.
        return np.require(values, np.float64, ["C", "W", "E"])


def _checked(stored: NDArray) -> tuple[Floats, tuple[Notice, ...]]:
    if stored.size < 2:
        raise Unreadable("no-values", "it holds fewer than two values")
    values, notices = as_floats(stored), []
    if (infinite := np.isinf(values)).any():
        values = np.where(infinite, np.nan, values)
        notices.append(holes("Infinite values", infinite))
    return values, tuple(notices)


def is_nodata(values: NDArray, nodata: float) -> NDArray[np.bool_]:
    """True where a value is the marker, though either may have been rounded to float32 or for printing."""
    marker = np.float64(nodata)
    if abs(marker) > _HUGE:  # Extreme floats are printed to as few as two digits: -3.4e38.
        return (values >= 0.999 * marker) if marker > 0 else (values <= 0.999 * marker)
    single = np.float32(marker)
    found = (values == marker) | (values == np.float64(single))
    return found | (values == np.float64(str(single))) if np.float64(single) == marker and marker % 1 else found


def with_signedness(number: int, dtype: np.dtype) -> int:
    """The integer that has this one's bits in a type, if the two differ only in having a sign."""
    limits, period = np.iinfo(dtype), 2 ** (8 * dtype.itemsize)
    return (number - limits.min) % period + limits.min if -period // 2 <= number < period else number


def without_nodata(measurement: Measurement, nodata: float | None) -> Measurement:
    """The last step of every read: apply the caller's marker, and point out a likely one that nobody declared."""
    values, notices = measurement.values, measurement.notices
    if nodata is not None:
        values[is_nodata(values, nodata)] = np.nan
    if np.isnan(values).all():
        raise Unreadable("no-values", "every value is missing")
    lowest, highest = np.nanmin(values), np.nanmax(values)
    # −999 is also air in a CT scan, so it counts only if no value comes near it.
    is_lone = lowest == -999 and not ((lowest < values) & (values < lowest / 2)).any()
    if is_lone or lowest in _USUAL_NODATA or max(-lowest, highest) > _HUGE:
        marker = highest if highest > _HUGE else lowest
        text = f"The value {marker:g} often marks missing data, but was kept; if it does here, give it as nodata."
        notices += (Notice("possible-nodata", text),)
    return replace(measurement, notices=notices)
