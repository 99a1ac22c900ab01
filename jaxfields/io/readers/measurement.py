"""What every reader returns, and the checks that all of them share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .request import Unreadable

Floats = NDArray[np.float64]

_USUAL_NODATA = (-9999.0, -99999.0, -32767.0, -32768.0)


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
        notices: A sentence for each thing that was converted, assumed or left out.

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

    @property
    def missing(self) -> NDArray[np.bool_]:
        """True where a value is missing, in the shape of ``values``."""
        return np.isnan(self.values)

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
    """What a file says about the size of its pixels."""

    spacing: Sequence[float] | None = None
    unit: str | None = None
    notices: tuple[str, ...] = ()


UNSCALED = Scale()


def on_grid(
    values: NDArray, scale: Scale = UNSCALED, *, value_unit: str | None = None, notices: Iterable[str] = ()
) -> Measurement:
    """A measurement on a regular grid. Axes of length 1 are dropped, so a single row is a series."""
    spacing, unit, notices = scale.spacing, scale.unit, (*notices, *scale.notices)
    if spacing is not None and not all(0 < step < math.inf for step in spacing):
        notices += (f"The file's spacing, {tuple(map(float, spacing))}, is impossible and was ignored.",)
        spacing = None
    if spacing is None:
        spacing, unit = (1.0,) * values.ndim, None
    steps = tuple(float(step) for step, size in zip(spacing, values.shape, strict=True) if size > 1)
    if len(steps) > 3:
        raise Unreadable(f"its array has shape {values.shape}, and at most 3 axes can be read")
    values, remarks = _checked(values.squeeze())
    return Measurement(values, steps, unit, value_unit, None, notices + remarks)


def at_points(
    values: Floats, points: Floats, *, unit: str | None, value_unit: str | None, notices: Iterable[str]
) -> Measurement:
    """A measurement of (n,) values at (n, d) scattered points."""
    values, remarks = _checked(values)
    return Measurement(values, None, unit, value_unit, points, (*notices, *remarks))


def as_floats(values: NDArray) -> Floats:
    """Real numbers as a contiguous, writable float64 array; a copy only if need be."""
    if values.dtype.kind not in "buif":
        raise Unreadable(f"it holds values of type {values.dtype}, and only real numbers can be read")
    with np.errstate(invalid="ignore"):  # Some instruments mark holes with signalling NaNs.
        return np.require(values, np.float64, ["C", "W", "E"])


def _checked(stored: NDArray) -> tuple[Floats, tuple[str, ...]]:
    if stored.size < 2:
        raise Unreadable("it holds fewer than two values")
    values, notices = as_floats(stored), []
    if (infinite := np.isinf(values)).any():
        values = np.where(infinite, np.nan, values)
        notices.append(f"Infinite values ({np.count_nonzero(infinite)}) are treated as missing.")
    if np.isnan(values).all():
        raise Unreadable("every value is missing")
    lowest = np.nanmin(values)
    if lowest in _USUAL_NODATA or lowest < -1e38:
        notices.append(f"The value {lowest:g} often marks missing data, but was kept: the file does not say so.")
    return values, tuple(notices)
