"""Streaming an ensemble to disk."""

import importlib.util
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxfields.domains import Grid
from jaxfields.ensemble.generator import MAX_FIELDS, Batch, Generator, make_generator, one_ahead
from jaxfields.ensemble.identity import describe
from jaxfields.io.atomic import Path, naming
from jaxfields.io.models import document
from jaxfields.models.base import Model
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.notices import warn
from jaxfields.numerics.white_noise import seed_key
from jaxfields.samplers.base import Plan
from jaxfields.samplers.ranges import Vary

_VALUES_IN_CHUNK = 2**21  # 8 MB, which suits both a disk and an object store
_MOST_IN_CHUNK = 4096  # so that a few short paths do not cost a whole 8 MB
# One chunk would leave an accelerator mostly idle. This is 256 MB, of which the host holds two for each device.
_VALUES_ON_ACCELERATOR = 2**26


def write_ensemble(
    path: Path,
    model: Model,
    where: Plan | Grid,
    n: int,
    *,
    seed: int = 0,
    vary: Vary = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Draw ``n`` fields into a Zarr store that xarray opens, in flat memory.

    Call it again to resume an interrupted run, or with a larger ``n`` to extend the store. A store made with other
    settings is refused and left untouched. After ``jax.distributed.initialize`` every process makes the same call,
    writes its own share and then whatever the others have left, and returns when the store is complete.

    Args:
        path: a folder, or the URL of an object store that fsspec knows, such as ``"gs://bucket/fields.zarr"``.
        where: a `Grid`, or a `Plan` on one.
        seed: field i is that of ``batches(jax.random.key(seed), ...)``, whatever the chunks, devices and hosts.
        vary: parameters to draw anew for each field, as for `batches`. They are stored beside the fields.
        chunk_size: how many fields a file of a new store holds; by default 8 MB of them.
        devices: by default all those of this process.
        progress: called with how many of this process's chunks are done, and how many it has.

    >>> import tempfile, xarray, jaxfields as jf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jf.write_ensemble(f"{folder}/paths.zarr", jf.FBF(0.5), jf.Grid(32), 4, vary={"hurst": (0.2, 0.8)})
    ...     dict(xarray.open_zarr(f"{folder}/paths.zarr", consolidated=False).sizes) == {"sample": 4, "axis_0": 32}
    True
    """
    check_size("n", as_count("n", n), MAX_FIELDS)
    require_zarr()
    from jaxfields.ensemble.store import Store

    document(model)  # a model that cannot be saved is refused before any work
    generator = make_generator(seed_key(seed), model, where, vary)
    grid = generator.plan.domain
    if not isinstance(grid, Grid):
        raise TypeError(f"where must be a Grid, or a plan on one; got {grid!r}")
    if chunk_size is None:
        chunk_size = int(np.clip(_VALUES_IN_CHUNK // grid.size, 1, _MOST_IN_CHUNK))
    chunk_size = as_count("chunk_size", chunk_size)
    devices = chosen_devices(devices)

    def draw(chunks: Iterable[int], size: int, total: int) -> Iterator[tuple[int, Batch, np.ndarray]]:
        each = chunks_at_once(devices[0].platform, size * grid.size, -(-total // (size * len(devices))))
        return _draw_chunks(generator, devices, each, chunks, size, total)

    _, first, _ = next(draw([0], chunk_size, n))
    with naming(path, ". The finished chunks are safe; run the same again to resume"):
        store = Store(path, describe(generator, grid, seed, first), grid, first, n, generator.plan_is_given)
        if notice := store.note_other_numbers():
            warn(notice)
        own = range(jax.process_index(), store.chunks, jax.process_count())
        for chunk, batch, sound in draw(work_order(store.pending, own), store.chunk, store.size):
            store.write(chunk, batch, sound)
            if progress and chunk in own:
                progress(own.index(chunk) + 1, len(own))
        store.grow()


def require_zarr() -> None:
    if not all(map(importlib.util.find_spec, ("zarr", "fsspec", "filelock"))):
        raise ImportError('Zarr stores need Zarr, fsspec and filelock: run  pip install ".[ensemble]"  in the clone')


def chosen_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    chosen = list(jax.local_devices() if devices is None else devices)
    if not chosen:
        raise ValueError("devices must hold at least one device")
    return chosen


def work_order(pending: Callable[[range], list[int]], own: range) -> Iterator[int]:
    """The chunks that are left: this process's ``own``, and then those of each other process, from their last.

    So nobody waits for a slow or a dead host. Two that draw the same chunk write the same fields.
    """
    hosts = own.step
    for turn in range(hosts):
        left = pending(range((own.start + turn) % hosts, own.stop, hosts))
        for chunk in reversed(left) if turn else left:
            if hosts == 1 or pending(range(chunk, chunk + 1)):
                yield chunk


def chunks_at_once(platform: str, values: int, most: int) -> int:
    """How many chunks, of so many values each, one device draws in one call."""
    return 1 if platform == "cpu" else int(np.clip(_VALUES_ON_ACCELERATOR // values, 1, most))


def _draw_chunks(
    generator: Generator, devices: Sequence[jax.Device], each: int, chunks: Iterable[int], size: int, total: int
) -> Iterator[tuple[int, Batch, np.ndarray]]:
    """Each chunk's number, its ``size`` fields on the host, and which are sound: all of those below ``total``."""
    step = len(devices) * each
    remaining = iter(chunks)
    rounds = iter(lambda: list(itertools.islice(remaining, step)), [])
    # A short last round is padded with repeats, so that nothing compiles again.
    launched = (
        (part, generator.on_devices(devices, size * np.resize(part, (len(devices), each)), size)) for part in rounds
    )
    for part, results in one_ahead(launched):
        for place, chunk in enumerate(part):
            batch, sound = _rows_of(
                results, devices[place // each], slice(place % each * size, (place % each + 1) * size)
            )
            for row in np.flatnonzero(~sound).tolist():
                batch, sound = batch._replace(fields=batch.fields.copy()), sound.copy()
                try:
                    batch.fields[row], sound[row] = generator.redraw(batch, row), True
                except ValueError:
                    if batch.indices[row] < total:
                        raise
            yield chunk, batch, sound


def _rows_of(results: tuple[Batch, jax.Array], device: jax.Device, rows: slice) -> tuple[Batch, np.ndarray]:
    """Some rows of one device's part, on the host."""
    return jax.tree.map(
        lambda part: next(np.asarray(s.data)[rows] for s in part.addressable_shards if s.device == device), results
    )
