"""Timing a case in a process of its own, and printing tables."""

import atexit
import concurrent.futures
import functools
import io
import itertools
import multiprocessing
import os
import pathlib
import pickle
import re
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

ROOT = pathlib.Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
RELEASE = "5054c4f"  # version 0.1.0

# This process and the one that it times share a GPU, of which JAX would otherwise give the first three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Timing(NamedTuple):
    setup: float  # seconds spent in the case itself: planning, and making the data
    first: float  # seconds for the first call, compiling included
    warm: float  # the median of later calls
    memory: float  # the peak memory of the process or of its device, whichever is larger, in GB


def _peak_memory() -> float:
    # ru_maxrss would count the parent's memory too, as it survives exec.
    status = pathlib.Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else float("nan")


def _time(pickled: bytes, repeats: int, folder: str | None) -> Timing:
    if folder:
        _import_from(folder)
    # Unpickling imports the case's module, and so jaxfields. That must wait until now.
    case, args = pickle.loads(pickled)
    import jax

    device = jax.devices()[0]
    times = [time.perf_counter()]
    call = case(*args)
    times.append(time.perf_counter())
    for _ in range(1 + repeats):
        jax.block_until_ready(call())
        times.append(time.perf_counter())
    setup, first, *warm = (end - start for start, end in itertools.pairwise(times))
    on_device = (device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9
    return Timing(setup, first, statistics.median(warm or [first]), max(_peak_memory(), on_device))


def _import_from(folder: str) -> None:
    """Make ``import jaxfields`` find the copy in ``folder``, here and in the processes that a case starts."""
    # A spawned process has run the imports of the parent's main script, which may include the current jaxfields.
    for name in [name for name in sys.modules if name.split(".")[0] in ("jaxfields", "benchmarks")]:
        if name != __name__ and name != "benchmarks":
            del sys.modules[name]
    sys.path.insert(0, folder)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
    os.chdir(folder)  # `python -m jaxfields` looks in the working folder first


@functools.cache
def release_folder() -> str:
    """A temporary folder that holds the package as of `RELEASE`, taken from this clone's history."""
    folder = tempfile.mkdtemp(prefix="jaxfields-release-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "jaxfields"], capture_output=True, check=False)
    if archive.returncode:
        raise RuntimeError(f"timing the release needs a git clone that holds {RELEASE}: {archive.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@functools.cache
def measure(
    case: Callable[..., Callable[[], object]], *args: Hashable, repeats: int = 5, release: bool = False
) -> Timing:
    """Run ``call = case(*args)`` in a new process, on JAX's default device, and time ``call()``.

    ``case`` is a function of an importable module. With ``release``, that process imports jaxfields as of
    `RELEASE`, so the module's top level and the case may use only the public names of that release.
    """
    folder = release_folder() if release else None
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time, pickle.dumps((case, args)), repeats, folder).result()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def ratio(slow: float, fast: float) -> str:
    return f"{slow / fast:,.0f}×" if slow / fast >= 10 else f"{slow / fast:.2g}×"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
