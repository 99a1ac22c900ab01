"""Where a grid lies on a map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:  # That module loads JAX, which reading a file does not need.
    from jaxfields.io.models import Json

Affine = tuple[float, float, float, float, float, float]

_VERSION = 1


@dataclass(frozen=True)
class Georeference:
    """The place of a 2-D grid on a map.

    Attributes:
        crs: The coordinate reference system, as well-known text (WKT); empty if the map names none.
        transform: (a, b, c, d, e, f), which puts the outer corner of the cell at (row, column) at
            x = a·column + b·row + c and y = d·column + e·row + f, in the map's units.
        spacing: The distances on the ground between rows and between columns, in the unit of the grid's spacing.

    Example:
        >>> place = Georeference('LOCAL_CS["site"]', (2.0, 0.0, 100.0, 0.0, -2.0, 500.0), (2.0, 2.0))
        >>> place.cropped(10, 5).with_spacing((1.0, 1.0)).transform
        (1.0, 0.0, 110.0, 0.0, -1.0, 480.0)
        >>> Georeference.from_json(place.to_json()) == place
        True
    """

    crs: str
    transform: Affine
    spacing: tuple[float, float]

    def cropped(self, row: int, column: int) -> Self:
        """The place of the part of the grid that starts at this cell."""
        a, b, c, d, e, f = self.transform
        return replace(self, transform=(a, b, c + a * column + b * row, d, e, f + d * column + e * row))

    def with_spacing(self, spacing: Sequence[float]) -> Self:
        """The place of a grid with the same first corner and directions, and these distances on the ground."""
        a, b, c, d, e, f = self.transform
        down, across = (new / old for new, old in zip(spacing, self.spacing, strict=True))
        transform = (a * across, b * down, c, d * across, e * down, f)
        return replace(self, transform=transform, spacing=(spacing[0], spacing[1]))

    def to_json(self) -> dict[str, "Json"]:
        """The record as a dictionary that `json` can write."""
        return {"version": _VERSION, "crs": self.crs, "transform": [*self.transform], "spacing": [*self.spacing]}

    @classmethod
    def from_json(cls, record: object) -> Self:
        """The record that `to_json` made. Anything else raises ValueError."""
        if not isinstance(record, Mapping) or not isinstance(record.get("crs"), str):
            raise ValueError("a georeference must hold a crs as text, a transform and a spacing")
        if record.get("version") != _VERSION:
            raise ValueError(f"the georeference has version {record.get('version')!r}, and this release reads 1")
        a, b, c, d, e, f = _numbers(record, "transform", 6)
        down, across = _numbers(record, "spacing", 2)
        if min(down, across) <= 0 or a * e == b * d:
            raise ValueError("the cells of a georeference must have a size above zero")
        return cls(record["crs"], (a, b, c, d, e, f), (down, across))


def _numbers(record: Mapping[str, object], key: str, count: int) -> list[float]:
    given = record.get(key)
    items = given if isinstance(given, list | tuple) else []
    if len(items) != count or not all(isinstance(item, int | float) and math.isfinite(item) for item in items):
        raise ValueError(f"the georeference's {key} must be {count} finite numbers; got {given!r}")
    return [float(item) for item in items]
