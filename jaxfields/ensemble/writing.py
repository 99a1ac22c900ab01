"""Streaming an ensemble to disk."""

import itertools
import json
import pathlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxfields.domains import Grid
from jaxfields.ensemble.generator import MAX_FIELDS, Batch, Generator, one_ahead
from jaxfields.ensemble.parameters import Uniform, Vary
from jaxfields.ensemble.store import Store
from jaxfields.io.atomic import Path
from jaxfields.io.models import document
from jaxfields.models.base import Model
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.white_noise import STREAM, seed_key

_VALUES_IN_CHUNK = 2**21
_MOST_IN_CHUNK = 4096


def write_ensemble(
    path: Path,
    model: Model,
    where: Any,
    n: int,
    *,
    seed: int = 0,
    vary: Vary = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Draw ``n`` fields into a Zarr store that xarray opens, in flat memory.

    Call it again to resume an interrupted run, or with a larger ``n`` to extend the store. A store made with other
    settings is refused and left untouched. After ``jax.distributed.initialize`` every process makes the same call,
    on a shared file system, and returns once it has written its own share.

    Args:
        where: a `Grid`, or a `Plan` on one.
        seed: field i is that of ``batches(jax.random.key(seed), ...)``, whatever the chunks, devices and hosts.
        vary: parameters to draw anew for each field, as for `batches`. They are stored beside the fields.
        chunk_size: how many fields a file of a new store holds, and a device draws at once; by default 8 MB.
        devices: by default all those of this process.
        progress: called with how many of this process's chunks are done, and how many it has.

    >>> import tempfile, xarray, jaxfields as jf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jf.write_ensemble(f"{folder}/paths.zarr", jf.FBF(0.5), jf.Grid(32), 4, vary={"hurst": (0.2, 0.8)})
    ...     dict(xarray.open_zarr(f"{folder}/paths.zarr", consolidated=False).sizes) == {"sample": 4, "axis_0": 32}
    True
    """
    check_size("n", as_count("n", n), MAX_FIELDS)
    described = document(model)
    generator = Generator(seed_key(seed), model, where, vary)
    grid = generator.plan.domain
    if not isinstance(grid, Grid):
        raise TypeError(f"where must be a Grid, or a plan on one; got {grid!r}")
    if chunk_size is None:
        chunk_size = int(np.clip(_VALUES_IN_CHUNK // grid.size, 1, _MOST_IN_CHUNK))
    devices = list(jax.local_devices() if devices is None else devices)

    def compute(chunks: Sequence[int], size: int) -> Iterator[tuple[int, Batch]]:
        batch = generator.on_devices(devices, size * np.resize(chunks, len(devices)), size)
        return ((chunk, _shard(batch, device)) for chunk, device in zip(chunks, devices, strict=False))

    _, first = next(compute([0], as_count("chunk_size", chunk_size)))
    _check_finite(first, min(n, chunk_size))
    store = Store(pathlib.Path(path), _attributes(generator, described, seed, first), grid, first, n, chunk_size)
    own = range(jax.process_index(), -(-n // store.chunk), jax.process_count())
    pending = (chunk for chunk in own if not store.is_done(chunk))
    rounds = iter(lambda: list(itertools.islice(pending, len(devices))), [])
    for chunk, batch in itertools.chain.from_iterable(one_ahead(compute(chunks, store.chunk) for chunks in rounds)):
        _check_finite(batch, store.size - store.span(chunk).start)
        store.sweep(chunk)
        try:
            store.write(chunk, batch)
        except OSError as error:
            store.sweep(chunk)
            raise OSError(f"{path}: {error}. The finished chunks are safe; run the same again to resume") from error
        if progress is not None:
            progress(own.index(chunk) + 1, len(own))


def _shard(batch: Batch, device: Any) -> Batch:
    """One device's part, on the host."""
    return jax.tree.map(
        lambda part: next(np.asarray(s.data) for s in part.addressable_shards if s.device == device), batch
    )


def _check_finite(batch: Batch, count: int) -> None:
    # A bad parameter makes the whole field NaN, so one value tells.
    bad = np.flatnonzero(~np.isfinite(batch.fields.reshape(len(batch.fields), -1)[:count, -1]))
    if len(bad):
        values = ", ".join(f"{name} = {part[bad[0]]}" for name, part in batch.parameters.items()) or "the model's"
        raise ValueError(
            f"field {batch.indices[bad[0]]} has parameters that are out of range, or beyond the plan: {values}"
        )


def _attributes(generator: Generator, described: dict[str, Any], seed: int, first: Batch) -> dict[str, Any]:
    grid, prior = generator.plan.domain, generator.prior
    assert isinstance(grid, Grid)
    vary = jax.tree.map(lambda end: end.tolist(), prior.ranges) if isinstance(prior, Uniform) else prior and "function"
    field = first.fields[0].ravel().astype(np.float64)
    probes = field[np.linspace(0, len(field) - 1, 16).astype(int)] / (np.abs(field).max() or 1)
    drawn = [np.log(np.abs(part[0].ravel()[:16]) + 1e-30) for part in first.parameters.values()]
    attributes = {
        "model": described,
        "vary": vary,
        "seed": int(seed),
        "grid": {"shape": grid.shape, "spacing": grid.spacing, "origin": grid.origin},
        "dtype": str(first.fields.dtype),
        "stream": f"{STREAM}: {generator.plan.method}, {generator.plan.details()}",
        "fingerprint": np.concatenate([probes, *drawn]).tolist(),
    }
    return json.loads(json.dumps(attributes))
