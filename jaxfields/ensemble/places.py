"""Where an ensemble lives: a folder whose files reach the device before a write returns, or an object store."""

import asyncio
import contextlib
import os
import pathlib
import re
import urllib.parse
from collections.abc import Iterator, Mapping
from typing import Any

import filelock
import fsspec
import numpy as np
import zarr.abc.store
import zarr.errors
import zarr.storage
from zarr.core.buffer import Buffer
from zarr.core.sync import sync

from jaxfields.io.atomic import DRAFT, Path, atomic_file, flush_names
from jaxfields.numerics.notices import ignoring

_URL = re.compile(r"([\w+.-]+::)*[\w+.-]{2,}://")  # one letter is a Windows drive
# The lock is inside an array's folder, since Zarr warns of a stray file beside the arrays.
_LOCK_FOLDER, _LOCK = "done", ".lock"
_LOCK_WAIT = 15.0  # seconds; a live run holds the lock for a few small writes


class DurableFolder(zarr.storage.LocalStore):
    """Zarr's own folder store never flushes, so after a power cut ``done`` could be there without its fields."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._replace, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):  # only metadata come here, under the lock
            await self.set(key, value)

    def set_sync(self, key: str, value: Buffer) -> None:
        self._replace(key, value)

    def _replace(self, key: str, value: Buffer) -> None:
        target = self.root / key
        changed = [folder.parent for folder in target.parents if not folder.exists()]
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with atomic_file(target, overwrite=True) as file:
                file.write(value.as_numpy_array().data)
        except FileNotFoundError:
            if not target.exists():  # otherwise another run wrote this chunk, and swept our draft away
                raise
        for folder in changed:
            flush_names(folder)


def open_place(path: Path) -> zarr.abc.store.Store:
    """The Zarr store of a folder or a URL. Nothing is written yet."""
    text = os.fspath(path)
    if text.startswith(("file://", "local://")):
        text = fsspec.core.strip_protocol(text)
        if not pathlib.Path(text).parent.exists():
            text = urllib.parse.unquote(text)  # as `pathlib.Path.as_uri` gives it
    elif _URL.match(text):
        return zarr.storage.FsspecStore.from_url(text)
    folder = pathlib.Path(text)
    if not folder.parent.is_dir():
        mangled = folder.parts[0].endswith(":")
        raise FileNotFoundError(f"the folder {folder.parent} does not exist{'; give a URL as a str' * mangled}")
    if folder.is_file():
        raise FileExistsError(f"{path} exists and is not a jaxfields ensemble; it was left untouched")
    return DurableFolder(folder)


def is_vacant(place: zarr.abc.store.Store) -> bool:
    """Whether the place holds nothing, or only what a run makes before it has claimed the place."""

    async def names(prefix: str) -> set[str]:
        return {name async for name in place.list_dir(prefix) if not name.endswith(DRAFT)}

    found = sync(names(""))
    if found == {_LOCK_FOLDER}:
        return not sync(place.exists(_LOCK_FOLDER)) and sync(names(_LOCK_FOLDER)) <= {_LOCK}
    return not found


@contextlib.contextmanager
def metadata_lock(place: zarr.abc.store.Store) -> Iterator[None]:
    """Keep other runs from changing a folder's metadata. With no lock to be had, it is as safe as an object store."""
    with contextlib.ExitStack() as stack:
        if isinstance(place, DurableFolder):
            path = place.root / _LOCK_FOLDER / _LOCK
            path.parent.mkdir(parents=True, exist_ok=True)
            flush_names(place.root.parent)
            try:
                with ignoring(message=".*flock"):  # filelock says that it falls back on a marker file
                    stack.enter_context(filelock.FileLock(path, timeout=_LOCK_WAIT))
            except filelock.Timeout:  # Its holder is dead, on a node that cannot free it.
                path.unlink(missing_ok=True)
            except (OSError, NotImplementedError):  # A cluster's file system may have no locks.
                pass
        yield


def sweep(place: zarr.abc.store.Store, prefix: str) -> None:
    """Remove the drafts that killed runs left under ``prefix``. An upload to an object store leaves none."""
    if isinstance(place, DurableFolder):
        for draft in (place.root / prefix).rglob(f"*{DRAFT}"):
            draft.unlink(missing_ok=True)


def sizes(place: zarr.abc.store.Store, keys: list[str]) -> list[int]:
    """In bytes, and 0 for what is not there. An object store is asked for all at once."""

    async def size(key: str) -> int:
        try:
            return await place.getsize(key)
        except FileNotFoundError:
            return 0

    async def together() -> list[int]:
        return await asyncio.gather(*map(size, keys))

    return sync(together())


def attributes_of(place: zarr.abc.store.Store) -> dict[str, Any]:
    """Those of the group there, or none."""
    # Consolidated metadata may be stale, and resizing from a stale shape would delete chunks.
    try:
        return dict(zarr.open_group(place, mode="r", use_consolidated=False, zarr_format=3).attrs)
    except (FileNotFoundError, ValueError):
        return {}


def claim(place: zarr.abc.store.Store, attributes: Mapping[str, Any]) -> None:
    """Create the group, unless another run got there first."""
    if not attributes_of(place):
        with contextlib.suppress(zarr.errors.ContainsGroupError):
            zarr.create_group(place, attributes=dict(attributes), zarr_format=3)


def require_array(
    place: zarr.abc.store.Store,
    name: str,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: np.dtype,
    axes: list[str],
) -> zarr.Array:
    """Open the array, once it has been created if it was missing."""
    with contextlib.suppress(zarr.errors.ContainsArrayError):
        zarr.create_array(
            place,
            name=name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=0 if name == "done" else np.nan,
            compressors=None,  # noise hardly compresses, and trying would halve the throughput
            dimension_names=axes,
            zarr_format=3,
        )
    return zarr.open_array(place, path=name, mode="r+", zarr_format=3)


def require_coordinate(place: zarr.abc.store.Store, name: str, values: np.ndarray) -> None:
    array = require_array(place, name, values.shape, values.shape, values.dtype, [name])
    if not np.array_equal(array[:], values):
        array[:] = values
