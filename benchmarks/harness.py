"""Timing a case in a process of its own, and printing tables."""

import concurrent.futures
import functools
import itertools
import multiprocessing
import pathlib
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

IMAGES = pathlib.Path(__file__).parents[1] / "docs" / "images"


class Timing(NamedTuple):
    setup: float  # seconds spent in the case itself: planning, and making the data
    first: float  # seconds for the first call, compiling included
    warm: float  # the median of later calls
    memory: float  # the process's peak resident memory, in GB


def _peak_memory() -> float:
    # ru_maxrss would count the parent's memory too, as it survives exec.
    status = pathlib.Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else float("nan")


def _time(case: Callable[..., Callable[[], Any]], args: tuple[Any, ...], repeats: int) -> Timing:
    import jax

    jax.devices()
    times = [time.perf_counter()]
    call = case(*args)
    times.append(time.perf_counter())
    for _ in range(1 + repeats):
        jax.block_until_ready(call())
        times.append(time.perf_counter())
    setup, first, *warm = (end - start for start, end in itertools.pairwise(times))
    return Timing(setup, first, statistics.median(warm or [first]), _peak_memory())


@functools.cache
def measure(case: Callable[..., Callable[[], Any]], *args: Any, repeats: int = 5) -> Timing:
    """Run ``call = case(*args)`` in a new process, and time ``call()``. ``case`` is a module-level function."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time, case, args, repeats).result()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def ratio(slow: float, fast: float) -> str:
    return f"{slow / fast:,.0f}×" if slow / fast >= 10 else f"{slow / fast:.2g}×"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
