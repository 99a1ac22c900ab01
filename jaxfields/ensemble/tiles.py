"""The Zarr store of one large field, whose chunks are tiles. docs/ensembles.md gives the format.

As in an ensemble's store, every write replaces a whole file, and a tile is marked as done after its values.
"""

import errno
import math
import os
import shutil
from collections.abc import Sequence

import numpy as np

from jaxfields.domains import Grid
from jaxfields.ensemble import places
from jaxfields.ensemble.identity import Attributes, check_same_field
from jaxfields.io.atomic import DRAFT, Path

_TILES_AT_ONCE = 2**8  # in one round of questions to an object store


class TileStore:
    """Opens the store at ``path`` if it holds the field that ``attributes`` describe, or creates it."""

    def __init__(self, path: Path, attributes: Attributes, grid: Grid, tile: Sequence[int]) -> None:
        self.place, self.tile, dtype = places.open_place(path), tuple(tile), np.dtype(attributes["dtype"])
        self.counts = tuple(-(-size // side) for size, side in zip(grid.shape, tile, strict=True))
        axes = [f"axis_{axis}" for axis in range(grid.ndim)]
        if not places.is_vacant(self.place):
            check_same_field(os.fspath(path), places.attributes_of(self.place), attributes)
        with places.metadata_lock(self.place):
            places.claim(self.place, attributes)
            check_same_field(os.fspath(path), places.attributes_of(self.place), attributes)
            self.field = places.require_array(self.place, "field", grid.shape, self.tile, dtype, axes)
            self.done = places.require_array(
                self.place, "done", (math.prod(self.counts),), (1,), np.dtype("u1"), ["tile"]
            )
            for name, coordinates in zip(axes, grid.axes(), strict=True):
                places.require_coordinate(self.place, name, coordinates)

    def corner(self, number: int) -> np.ndarray:
        """The index of a tile's first point."""
        return np.multiply(np.unravel_index(number, self.counts), self.tile)

    def _key(self, number: int) -> str:
        return f"field/{self.field.metadata.encode_chunk_key(tuple(map(int, np.unravel_index(number, self.counts))))}"

    def pending(self, tiles: range) -> list[int]:
        """Those that are not done. Where a file system's writes are not atomic, one that is marked may be torn."""
        left, whole = [], [math.prod(self.tile) * self.field.dtype.itemsize, 1]
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            part = tiles[first : first + _TILES_AT_ONCE]
            sizes = places.sizes(
                self.place, [key for number in part for key in (self._key(number), f"done/c/{number}")]
            )
            left += [
                number
                for number, found in zip(part, np.reshape(sizes, (-1, 2)).tolist(), strict=True)
                if found != whole
            ]
        return left

    def write(self, number: int, values: np.ndarray) -> None:
        """A tile at the field's edge is cut to fit."""
        corner = self.corner(number)
        sides = np.minimum(self.tile, self.field.shape - corner)
        self.field[tuple(map(slice, corner.tolist(), (corner + sides).tolist()))] = values[tuple(map(slice, sides))]
        self.done[number] = 1

    def sweep(self) -> None:
        """Remove what killed runs left. Call it when every tile is done."""
        for name in ("field", "done"):
            places.sweep(self.place, name)


def check_room(path: Path, needed: int) -> None:
    """Refuse a field that the disk cannot hold. An object store has no size to ask for."""
    place = places.open_place(path)
    if not isinstance(place, places.DurableFolder):
        return
    files = (file for file in place.root.glob("field/c/**/*") if not file.name.endswith(DRAFT) and file.is_file())
    written = sum(file.stat().st_size for file in files)
    free = shutil.disk_usage(place.root if place.root.exists() else place.root.parent).free
    if needed - written > free:
        raise OSError(
            errno.ENOSPC,
            f"the field needs {(needed - written) / 1e9:,.1f} GB more, and the disk has {free / 1e9:,.1f} GB free",
            os.fspath(path),
        )
