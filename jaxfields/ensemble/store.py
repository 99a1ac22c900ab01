"""The Zarr store of an ensemble. docs/ensembles.md gives the format.

Every write replaces a whole file, and a chunk is marked as done after its data. So a run may stop anywhere.
"""

import pathlib
import shutil
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfields.domains import Grid
from jaxfields.ensemble.generator import Batch
from jaxfields.io.atomic import temporary_beside

FORMAT, VERSION = "jaxfields-ensemble", 1
_IDENTITY = ("model", "vary", "seed", "grid", "dtype", "stream")


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise ImportError('ensembles need Zarr: run  pip install ".[ensemble]"  in the clone') from None
    return zarr


def _array_name(parameter: str) -> str:
    return parameter.replace(".", "_")


class Store:
    """Opens the store at ``path`` if it matches ``attributes``, or creates it; then makes room for ``n`` fields."""

    def __init__(
        self, path: pathlib.Path, attributes: Mapping[str, Any], grid: Grid, example: Batch, n: int, chunk: int
    ) -> None:
        self.path = path
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            _create(path, attributes, grid, example, n, chunk)
        _check_identity(path, attributes)
        group = _zarr().open_group(path, mode="r+")
        self.fields, self.done = group["field"], group["done"]
        self.parameters = {name: group[_array_name(name)] for name in example.parameters}
        self.chunk: int = self.fields.chunks[0]
        arrays = [self.fields, *self.parameters.values(), self.done]
        self.size: int = max(n, *(array.shape[0] for array in arrays))
        for array in arrays:
            if array.shape[0] < self.size:
                array.resize((self.size, *array.shape[1:]))

    def span(self, chunk: int) -> slice:
        return slice(chunk * self.chunk, min((chunk + 1) * self.chunk, self.size))

    def is_done(self, chunk: int) -> bool:
        return bool(self.done[self.span(chunk)].all())

    def write(self, chunk: int, batch: Batch) -> None:
        span = self.span(chunk)
        size = span.stop - span.start
        self.fields[span] = batch.fields[:size]
        for name, array in self.parameters.items():
            array[span] = batch.parameters[name][:size]
        self.done[span] = 1

    def sweep(self, chunk: int) -> None:
        """Remove what an interrupted write of this chunk's fields left behind."""
        for leftover in (self.path / "field" / "c" / str(chunk)).rglob("*.partial"):
            leftover.unlink(missing_ok=True)


def _create(path: pathlib.Path, attributes: Mapping[str, Any], grid: Grid, example: Batch, n: int, chunk: int) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    axes = [f"axis_{axis}" for axis in range(grid.ndim)]
    arrays = {"field": (example.fields, axes)}
    for name, values in example.parameters.items():
        arrays[_array_name(name)] = values, [f"{_array_name(name)}_{axis}" for axis in range(values.ndim - 1)]
    draft = temporary_beside(path)
    try:
        group = _zarr().create_group(draft, attributes={"format": FORMAT, "version": VERSION, **attributes})
        for name, (values, names) in arrays.items():
            shape = values.shape[1:]
            # Noise hardly compresses, and trying would halve the throughput.
            group.create_array(
                name,
                shape=(n, *shape),
                chunks=(chunk, *shape),
                dtype=values.dtype,
                fill_value=np.nan,
                compressors=None,
                dimension_names=["sample", *names],
            )
        group.create_array("done", shape=(n,), chunks=(chunk,), dtype="uint8", fill_value=0, dimension_names=["sample"])
        for name, coordinates in zip(axes, grid.axes(), strict=True):
            group.create_array(name, data=coordinates, dimension_names=[name])
        try:
            draft.rename(path)
        except OSError:
            if not (path / "zarr.json").exists():  # otherwise another host got there first
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _check_identity(path: pathlib.Path, wanted: Mapping[str, Any]) -> None:
    try:
        found = dict(_zarr().open_group(path, mode="r").attrs) if (path / "zarr.json").is_file() else {}
    except ValueError:
        found = {}
    if found.get("format") != FORMAT:
        raise FileExistsError(f"{path} exists and is not a jaxfields ensemble; it was left untouched")
    if found.get("version") != VERSION:
        raise ValueError(f"{path} has format version {found.get('version')!r}, and this release writes {VERSION}")
    different = [name for name in _IDENTITY if found.get(name) != wanted[name]]
    if not different:
        # The same settings must also give the same numbers: a user's function or a sampler may have changed.
        ours, theirs = np.array(wanted["fingerprint"]), np.array(found.get("fingerprint", []))
        if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-3, atol=1e-3):
            return
    reason = ", ".join(different) or "random stream or function of parameters"
    raise ValueError(f"{path} was made with another {reason}; it was left untouched. Write to a new path")
