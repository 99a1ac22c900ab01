"""The command line

Whole commands on a 512² image, first with an empty compilation cache and then again. The second table is
for `jf.analyze` in Python, with no environment variable set.
"""

import concurrent.futures
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import numpy as np
import scipy

from benchmarks.harness import duration, measure, table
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


def large(shape: tuple[int, ...]) -> Callable[[], object]:
    import jaxfields as jf

    cycles = np.meshgrid(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]), indexing="ij", sparse=True)
    amplitudes = (sum(along.astype("f4") ** 2 for along in cycles) + 1e-6) ** (-0.3 - len(shape) / 4)
    white = scipy.fft.rfftn(np.random.default_rng(0).standard_normal(shape, "f4"))
    return functools.partial(jf.analyze, scipy.fft.irfftn(white * amplitudes, shape))


def report() -> str:
    timings = {f"`jaxfields {line.split()[0]}`": measure(command, line, repeats=1) for line in COMMANDS}
    commands = [[name, duration(found.first), duration(found.warm)] for name, found in timings.items()]
    alone = measure(in_python, repeats=3)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        both = max(
            pool.map(lambda _: measure.__wrapped__(in_python, repeats=3), range(2)), key=lambda found: found.warm
        )
    timings = {"512²": alone, "512², in two processes at once": both}
    timings |= {
        name: measure(large, shape, repeats=0) for name, shape in (("4096²", (4096,) * 2), ("256³", (256,) * 3))
    }
    calls = [[name, duration(found.warm), f"{found.memory:.2f} GB"] for name, found in timings.items()]
    return f"{table(['command', 'first', 'again'], commands)}\n\n{table(['`jf.analyze`', 'time', 'memory'], calls)}"
