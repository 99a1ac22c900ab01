"""The cache of compiled code that commands keep between runs: mended when damaged, and held to a size.

JAX writes an entry in place and never replaces it, so a killed run or a full disk would spoil that entry for good.
Its own size limit needs a lock file and an optional package, and fails on entries written without the limit.
"""

import atexit
import contextlib
import importlib
import json
import os
import pathlib
import zlib

import jax
import platformdirs

from jaxfields.io.atomic import atomic_file

MAX_BYTES = 2**29  # a command compiles a few megabytes, so this holds a hundred different jobs or more
_LARGEST_ENTRY = 2**26  # larger ones are another program's, in a shared folder, and would be slow to read
_INDEX = ".jaxfields-index-1.json"  # for each sound entry: its size, time of change and checksum
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def use_cache() -> None:
    """Turn JAX's cache on, in the user's cache folder. If they have chosen another, its size is theirs to limit."""
    own = platformdirs.user_cache_path("jaxfields") / "compiled"
    folder, limit = jax.config.values["jax_compilation_cache_dir"], None
    if folder is None:
        with contextlib.suppress(OSError):
            own.mkdir(parents=True, exist_ok=True)
        if os.access(own, os.W_OK):
            folder, asked = str(own), jax.config.values["jax_compilation_cache_max_size"]
            limit = MAX_BYTES if asked < 0 else asked
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder:
        tend(pathlib.Path(folder), limit)
        atexit.register(tend, pathlib.Path(folder), limit)  # records this run's entries while they are sound


def tend(folder: pathlib.Path, limit: int | None) -> None:
    """Delete the damaged entries, then the least recently used until ``limit`` bytes hold the rest.

    Only new and changed entries are read. Another run may be using the folder: at worst it compiles again.
    """
    known, sound, last_used = _read_index(folder), {}, {}
    for entry in _entries(folder):
        with contextlib.suppress(OSError):
            status = entry.stat()
            record = _examine(entry, [status.st_size, status.st_ctime_ns], known.get(entry.name))
            if record is None:
                entry.unlink()
            else:
                sound[entry.name], last_used[entry.name] = record, max(status.st_atime, status.st_mtime)
    total = sum(record[0] for record in sound.values())
    with contextlib.suppress(OSError):  # a cache is never worth a failed command
        for name in sorted(sound, key=last_used.__getitem__):
            if limit is not None and total > limit:
                total -= sound.pop(name)[0]
                (folder / name).unlink(missing_ok=True)
        if sound != known:
            with atomic_file(folder / _INDEX, overwrite=True) as file:
                file.write(json.dumps(sound).encode())


def _entries(folder: pathlib.Path) -> list[pathlib.Path]:
    try:
        return list(folder.glob("*-cache"))
    except OSError:  # a folder that this user may not read
        return []


def _read_index(folder: pathlib.Path) -> dict[str, list[int]]:
    try:
        return {name: list(record) for name, record in json.loads((folder / _INDEX).read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _examine(entry: pathlib.Path, stamp: list[int], known: list[int] | None) -> list[int] | None:
    """An entry's record for the index, or ``None`` if it is damaged."""
    if known and known[:2] == stamp:
        return known
    if stamp[0] > _LARGEST_ENTRY:
        return stamp
    content = entry.read_bytes()
    checksum = zlib.crc32(content)
    whole = known[2:] == [checksum] if known else _decompresses(content)
    return [*stamp, checksum] if whole else None


def _decompresses(content: bytes) -> bool:
    # JAX compresses with the first of these that is installed.
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD_MAGIC) else ("zlib",):
        try:
            return bool(importlib.import_module(name).decompress(content))
        except ImportError:
            continue
        except Exception:  # each library has its own class of error
            return False
    return True  # another installation wrote it, and this one will never ask for it
