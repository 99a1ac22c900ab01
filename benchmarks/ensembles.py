"""Ensembles

Fields of 256² written to a Zarr store on the local disk, beside the same fields from `batches`, kept in memory
only. The varying case draws the Hurst index anew for each field.
"""

import shutil
import tempfile
from collections.abc import Callable

import jax

import jaxfields as jf
from benchmarks.harness import measure, table

MODEL, GRID = jf.FBF(0.5), jf.Grid((256, 256))
VARY = {False: None, True: {"hurst": (0.2, 0.8)}}


def to_disk(n: int, varying: bool) -> Callable[[], None]:
    def write() -> None:
        folder = tempfile.mkdtemp()
        try:
            jf.write_ensemble(f"{folder}/out.zarr", MODEL, GRID, n, vary=VARY[varying])
        finally:
            shutil.rmtree(folder)

    return write


def in_memory(n: int, varying: bool) -> Callable[[], None]:
    def draw() -> None:
        for batch in jf.batches(jax.random.key(0), MODEL, GRID, 32, n=n, vary=VARY[varying]):
            batch.fields.block_until_ready()

    return draw


def report() -> str:
    rows = []
    for n, varying in ((1024, False), (10240, False), (1024, True)):
        stored, held = (
            measure(to_disk, n, varying, repeats=1 if n > 2000 else 3),
            measure(in_memory, 1024, varying, repeats=3),
        )
        rates = n / stored.warm, 1024 / held.warm
        row = [f"{n:,}", "varying" if varying else "fixed", *(f"{rate:.0f}" for rate in rates)]
        rows.append([*row, f"{rates[0] / rates[1]:.0%}", f"{stored.memory:.2f} GB"])
    return table(["n", "model", "fields a second, stored", "in memory", "ratio", "memory"], rows)
