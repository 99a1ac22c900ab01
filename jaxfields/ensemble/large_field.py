"""Streaming one field that is larger than memory to disk."""

import collections
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxfields.domains import Grid
from jaxfields.ensemble.identity import describe_field
from jaxfields.ensemble.writing import chosen_devices, require_zarr, work_order
from jaxfields.io.atomic import Path, naming
from jaxfields.io.models import document
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import float_dtype
from jaxfields.numerics.tracing import eagerly
from jaxfields.numerics.white_noise import seed_key
from jaxfields.samplers.planning import plan
from jaxfields.samplers.sampling import sample
from jaxfields.samplers.window import first_index

_TILES = {1: (2**22,), 2: (2048, 2048), 3: (128, 256, 256)}  # 17 to 34 MB, beside which a kernel's margin is small


def write_field(
    path: Path,
    model: Model,
    grid: Grid,
    seed: int = 0,
    *,
    tile: int | Sequence[int] | None = None,
    tolerance: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Draw one field of any size into a Zarr store, tile by tile, in flat memory. xarray and Dask open the result.

    It is the window ``grid`` on the unbounded field of ``jax.random.key(seed)``, whatever the tiles, devices and hosts.
    Call it again to resume an interrupted run. A store of another field is refused and left untouched. After
    ``jax.distributed.initialize``, every process makes the same call and returns when the store is complete.

    Args:
        path: a folder, or the URL of an object store that fsspec knows.
        model: any that ``plan(unbounded=True)`` serves.
        grid: its origin must be a whole multiple of its spacing.
        tile: the shape of the pieces that are drawn and stored. By default each has a few million points.
        tolerance: as for `plan`.
        devices: by default all those of this process.
        progress: called with how many of this process's tiles are done, and how many it has.

    >>> import tempfile, xarray, jaxfields as jf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jf.write_field(f"{folder}/path.zarr", jf.FBF(0.5), jf.Grid(250), tile=100)
    ...     xarray.open_zarr(f"{folder}/path.zarr", consolidated=False).field.shape
    (250,)
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid; got {type(grid).__name__}")
    require_zarr()
    from jaxfields.ensemble.tiles import TileStore, check_room

    document(model)  # a model that cannot be saved is refused before any work
    wanted = np.array(_TILES[grid.ndim] if tile is None else tile)
    sides = Grid((wanted if wanted.ndim else wanted.repeat(grid.ndim)).tolist()).shape
    if len(sides) != grid.ndim:
        raise ValueError(f"tile must be a number, or one for each of {grid.ndim} axes; got {tile}")
    sides, start = tuple(map(min, sides, grid.shape)), first_index(grid, grid.origin)
    keys = [jax.device_put(seed_key(seed), device) for device in chosen_devices(devices)]
    stored = math.prod(-(-size // side) * side for size, side in zip(grid.shape, sides, strict=True))
    check_room(path, stored * float_dtype().itemsize)

    with eagerly(), naming(path, ". The finished tiles are safe; run the same again to resume"):
        windows = plan(model, Grid(sides, grid.spacing, grid.origin), unbounded=True, tolerance=tolerance)
        attributes = describe_field(model, windows, grid, seed, _finite(sample(keys[0], model, windows)))
        store = TileStore(path, attributes, grid, sides)
        own = range(jax.process_index(), math.prod(store.counts), jax.process_count())
        launched: collections.deque[tuple[int, jax.Array]] = collections.deque()

        def store_oldest() -> None:
            number, values = launched.popleft()
            store.write(number, _finite(values))
            if progress and number in own:
                progress(own.index(number) + 1, len(own))

        # Each device draws its next tile while the host writes an earlier one.
        for number, key in zip(work_order(store.pending, own), itertools.cycle(keys)):
            launched.append((number, sample(key, model, windows.at((start + store.corner(number)) * grid.spacing))))
            if len(launched) > len(keys):
                store_oldest()
        while launched:
            store_oldest()
        store.sweep()


def _finite(values: jax.Array) -> np.ndarray:
    found = np.asarray(values)
    if not np.isfinite(found).all():
        raise ValueError(
            f"the field is not finite: its values are beyond {found.dtype}. Change the scale or the spacing"
        )
    return found
