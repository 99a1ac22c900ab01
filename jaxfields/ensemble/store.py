"""The Zarr store of an ensemble. docs/ensembles.md gives the format.

Every write replaces a whole file, and a chunk is marked as done after its data. So a run may stop anywhere.
A chunk's files hold all its fields, even those past the arrays' end. So runs with different n write the same
bytes, and may work on one store at once.
"""

import math
import os

import numpy as np
import zarr
import zarr.errors

from jaxfields.domains import Grid
from jaxfields.ensemble import places
from jaxfields.ensemble.generator import Batch
from jaxfields.ensemble.identity import Attributes, draws_alike
from jaxfields.io.atomic import Path
from jaxfields.numerics.notices import Notice, ignoring

_FLAGS_AT_ONCE = 2**8  # chunks of `done` in one read, which an object store serves side by side


class Store:
    """Opens the store at ``path`` if it matches ``attributes``, or creates it; then makes room for ``n`` fields."""

    def __init__(
        self, path: Path, attributes: Attributes, grid: Grid, example: Batch, n: int, plan_is_given: bool
    ) -> None:
        self.name, self.place, self.attributes = os.fspath(path), places.open_place(path), attributes
        self.size, self.plan_is_given = n, plan_is_given
        if not places.is_vacant(self.place):
            self._check()  # before the lock, which leaves a file behind
        with places.metadata_lock(self.place):
            places.claim(self.place, attributes)
            self._check()
            self.names = self._require_arrays(grid, example)
        self.size = self.grow()
        self.chunk: int = self._array("field").chunks[0]
        self.chunks = -(-self.size // self.chunk)
        self.arrays = {name: _with_length(self._array(name), self.chunks * self.chunk) for name in self.names}

    def _array(self, name: str) -> zarr.Array:
        return zarr.open_array(self.place, path=name, mode="r+", zarr_format=3)

    def _check(self) -> bool:
        return draws_alike(self.name, places.attributes_of(self.place), self.attributes, self.plan_is_given)

    def _require_arrays(self, grid: Grid, example: Batch) -> list[str]:
        """Create the arrays that are missing, and name those along the samples, ``done`` last."""
        axes = [f"axis_{axis}" for axis in range(grid.ndim)]
        rows = _rows(example) | {"done": np.zeros(0, np.uint8)}
        for name, values in rows.items():
            others = axes if name == "field" else [f"{name}_{axis}" for axis in range(values.ndim - 1)]
            chunk = len(values) if name == "field" else self._array("field").chunks[0]
            shape = values.shape[1:]
            places.require_array(
                self.place, name, (self.size, *shape), (chunk, *shape), values.dtype, ["sample", *others]
            )
        for name, coordinates in zip(axes, grid.axes(), strict=True):
            places.require_coordinate(self.place, name, coordinates)
        return list(rows)

    def grow(self) -> int:
        """Lengthen the arrays to the longest of them, or to ``size``, and give that length.

        A run calls it again at its end: an object store has no lock, so another run may have set a smaller shape.
        """
        with places.metadata_lock(self.place):
            self._check()
            arrays = [self._array(name) for name in self.names]
            longest = max(self.size, *(array.shape[0] for array in arrays))
            for array in arrays:
                if array.shape[0] < longest:
                    array.resize((longest, *array.shape[1:]))
            self._refresh_consolidated(longest)
        return longest

    def _refresh_consolidated(self, length: int) -> None:
        """Readers trust consolidated metadata, and would miss the new fields."""
        listed = zarr.open_group(self.place, mode="r+", zarr_format=3).metadata.consolidated_metadata
        if listed and any(getattr(listed.metadata.get(name), "shape", [0])[0] != length for name in self.names):
            with ignoring(zarr.errors.ZarrUserWarning):
                zarr.consolidate_metadata(self.place)

    def note_other_numbers(self) -> Notice | None:
        """If another release or machine drew other numbers from this seed, record that this run draws the rest."""
        if self._check() or not (missing := self.pending(range(self.chunks))):
            return None
        with places.metadata_lock(self.place):
            first = missing[0] * self.chunk + int(np.argmin(self._flags(np.array(missing[:1]))))
            group = zarr.open_group(self.place, mode="r+", zarr_format=3)
            found: Attributes = dict(group.attrs)
            record = {name: self.attributes[name] for name in ("release", "stream", "fingerprint")} | {"first": first}
            group.attrs["continued"] = [*found.get("continued", []), record]
        return Notice(
            "other-release",
            f"{self.name} was begun by a release or a machine that drew other numbers from this seed "
            f"({found['stream']}). Its finished fields are kept. The rest, from field {first}, are independent draws "
            f"of the same model ({record['stream']}). To reproduce a store whole, write to a new path",
        )

    def _flags(self, chunks: np.ndarray) -> np.ndarray:
        """``(chunks, fields)``: what is done. Where a file system's writes are not atomic, a chunk may be torn."""
        whole = np.ones(len(chunks), bool)
        for name in reversed(self.names):
            whole[whole] = self._is_whole(name, chunks[whole])
        flags = np.zeros((len(chunks), self.chunk), bool)
        if whole.any():
            fields = self.chunk * chunks[whole, None] + np.arange(self.chunk)
            flags[whole] = np.reshape(self.arrays["done"].oindex[fields.ravel()], fields.shape)
        return flags

    def _is_whole(self, name: str, chunks: np.ndarray) -> np.ndarray:
        array = self.arrays[name]
        if array.compressors:  # as `done` is in the oldest stores
            return np.array([_decodes(array, chunk) for chunk in chunks.tolist()], bool)
        others = [0] * (array.ndim - 1)
        keys = [f"{name}/{array.metadata.encode_chunk_key((chunk, *others))}" for chunk in chunks.tolist()]
        return np.equal(places.sizes(self.place, keys), math.prod(array.chunks) * array.dtype.itemsize)

    def wanted(self, chunk: int) -> int:
        """How many of a chunk's fields lie within the store."""
        return min(self.chunk, self.size - chunk * self.chunk)

    def pending(self, chunks: range) -> list[int]:
        """Those of the chunks that have a field to draw."""
        parts = (chunks[first : first + _FLAGS_AT_ONCE] for first in range(0, len(chunks), _FLAGS_AT_ONCE))
        flags = (pair for part in parts for pair in zip(part, self._flags(np.array(part)), strict=True))
        return [chunk for chunk, done in flags if not done[: self.wanted(chunk)].all()]

    def write(self, chunk: int, batch: Batch, sound: np.ndarray) -> None:
        """Store a whole chunk, and mark its ``sound`` fields as done. Fields that were done keep their values."""
        span, kept = slice(chunk * self.chunk, (chunk + 1) * self.chunk), self._flags(np.array([chunk]))[0]
        for name, values in _rows(batch).items():
            if kept.any():
                values = np.where(kept.reshape(-1, *[1] * (values.ndim - 1)), self.arrays[name][span], values)
            self.arrays[name][span] = values
        places.sweep(self.place, f"field/c/{chunk}")
        self.arrays["done"][span] = (sound | kept).astype(np.uint8)


def _decodes(array: zarr.Array, chunk: int) -> bool:
    try:
        array.blocks[chunk]
    except (ValueError, RuntimeError):
        return False
    return True


def _rows(batch: Batch) -> dict[str, np.ndarray]:
    """A batch's arrays, by their names in the store."""
    parameters = {name.replace(".", "_"): np.asarray(values) for name, values in batch.parameters.items()}
    return {"field": np.asarray(batch.fields), **parameters}


def _with_length(array: zarr.Array, length: int) -> zarr.Array:
    """The same array as this process alone sees it, with another length. The stored shape stays."""
    return zarr.Array.from_dict(array.store_path, {**array.metadata.to_dict(), "shape": (length, *array.shape[1:])})
