"""The command line

Whole commands on a 512² image, first with an empty compilation cache and then again. The last row is `jf.analyze`.
"""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import numpy as np

from benchmarks.harness import duration, measure, ratio, table
from benchmarks.surfaces import surface

COMMANDS = ["--help", "simulate {}/field.png --hurst 0.4 --overwrite", "analyze {}/scan.npy"]


def command(line: str) -> Callable[[], object]:
    folder = tempfile.TemporaryDirectory()
    np.save(f"{folder.name}/scan.npy", surface(0, 0.8, 128, 1, 0.1))
    words, cache = line.format(folder.name).split(), {"JAX_COMPILATION_CACHE_DIR": f"{folder.name}/cache"}

    def run(kept: object = folder) -> None:  # the folder lives as long as this function
        subprocess.run(
            [sys.executable, "-m", "jaxfields", *words], env=os.environ | cache, check=True, capture_output=True
        )

    return run


def in_python() -> Callable[[], object]:
    import jaxfields as jf

    return functools.partial(jf.analyze, surface(0, 0.8, 128, 1, 0.1))


def report() -> str:
    rows = []
    for line in COMMANDS:
        now, old = (measure(command, line, repeats=1, release=release) for release in (False, True))
        pairs = (now.first, old.first), (now.warm, old.warm)
        rows.append([f"`{line.split()[0]}`", *(f"{duration(ours)} ({ratio(theirs, ours)})" for ours, theirs in pairs)])
    found = measure(in_python, repeats=3)
    rows.append([f"in Python, {found.memory:.2f} GB", duration(found.first), duration(found.warm)])
    return table(["`jaxfields`", "first (faster than 0.1.0)", "again"], rows)
