"""Timing a case in a process of its own, and printing tables."""

import concurrent.futures
import functools
import itertools
import multiprocessing
import os
import pathlib
import re
import statistics
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
ROOT = pathlib.Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"

# This process and the one that it times share a GPU, of which JAX would otherwise give the first three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Timing(NamedTuple):
    setup: float  # seconds spent in the case itself: planning, and making the data
    first: float  # seconds for the first call, compiling included
    warm: float  # the median of later calls
    memory: float  # the peak memory of the process or of its device, whichever is larger, in GB


def peak_memory() -> float:
    # ru_maxrss would count the parent's memory too, as it survives exec.
    status = pathlib.Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else float("nan")


def _time(case: Callable[..., Callable[[], object]], args: tuple[Hashable, ...], repeats: int) -> Timing:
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
    return Timing(setup, first, statistics.median(warm or [first]), max(peak_memory(), on_device))


@functools.cache
def measure(case: Callable[..., Callable[[], object]], *args: Hashable, repeats: int = 5) -> Timing:
    """Run ``call = case(*args)`` in a new process, on JAX's default device, and time ``call()``."""
    return in_process(_time, case, args, repeats)


def in_process(function: Callable[..., Result], *args: object) -> Result:
    """Call a function of an importable module in a new process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def ratio(slow: float, fast: float) -> str:
    return f"{slow / fast:,.0f}×" if slow / fast >= 10 else f"{slow / fast:.2g}×"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
