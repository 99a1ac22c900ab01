"""Comparing groups

`jaxfields compare` on 211 16-bit PNG regions of 400², from start to exit, with both tables and the figure. Half are
simulated; if `JAXFIELDS_DATA` is set, the others are crops of a mammogram.
"""

import os
import pathlib
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
from PIL import Image

import jaxfields as jf
from benchmarks.harness import duration, measure, table

COUNT, SIDE = 211, 400


def write_regions(folder: pathlib.Path) -> None:
    fields = np.asarray(jf.sample(jax.random.key(0), jf.FBF(0.68), jf.Grid((SIDE + COUNT, SIDE))))
    real = pathlib.Path(os.environ.get("JAXFIELDS_DATA", "."), "mammogram_roi_512.png")
    sources = {
        "cases": 30_000 + 100 * fields,
        "controls": jf.read(real).values if real.exists() else 9000 - 30 * fields,
    }
    for index in range(COUNT):
        group = [*sources][index % 2]
        (folder / group).mkdir(exist_ok=True)
        region = sources[group][index // 2 : index // 2 + SIDE, :SIDE]
        Image.fromarray(region.round().astype(np.uint16)).save(folder / group / f"{index}.png", compress_level=1)


def in_python(folder: pathlib.Path):
    return lambda: jf.compare(folder / "cases", folder / "controls").p_value


def report() -> str:
    with tempfile.TemporaryDirectory() as name:
        write_regions(folder := pathlib.Path(name))
        command = "-m jaxfields compare cases controls --csv a.csv --summary b.csv --figure c.png"
        start = time.perf_counter()
        subprocess.run([sys.executable, *command.split()], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        whole, timing = time.perf_counter() - start, measure(in_python, folder, repeats=0)
    row = duration(whole), duration(timing.first), f"{timing.memory:.2f} GB"
    return table(("command", "`jf.compare`, first call", "its memory"), [row])
