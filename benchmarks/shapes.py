"""New shapes

A first draw of an `FBF` on each of 2,000 random shapes, with sides from 100 to 400. Shapes share a program if their
sides round up to the same sizes, and the programs of the last 128 are kept.
"""

import time

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import duration, in_process, peak_memory, table

MARKS = (1, 100, 500, 1000, 2000)


def _draws() -> list[list[str]]:
    rows, start, done = [], time.perf_counter(), 0
    for count, shape in enumerate(np.random.default_rng(0).integers(100, 401, (MARKS[-1], 2)).tolist(), 1):
        jf.sample(jax.random.key(0), jf.FBF(0.5), jf.Grid(shape)).block_until_ready()
        if count in MARKS:
            mean = (time.perf_counter() - start) / (count - done)
            rows.append(
                [f"{done + 1:,} to {count:,}" if done else "the first", duration(mean), f"{peak_memory():.2f} GB"]
            )
            start, done = time.perf_counter(), count
    return rows


def report() -> str:
    return table(["shapes", "mean time for each", "peak memory"], in_process(_draws))
