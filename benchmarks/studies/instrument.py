"""How well `analyze` finds H through an instrument, on surfaces that NumPy drew. For docs/methods/spectra.md."""

import concurrent.futures
import sys

import numpy as np

from benchmarks.harness import table
from benchmarks.surfaces import surface


def trial(kind: str, seed: int) -> tuple[float, float, bool]:
    """The error in H, its stated standard error, and whether there was a warning."""
    import jaxfields as jf

    random = np.random.default_rng([11, seed])
    hurst, roll_off = random.uniform(0.2, 0.9), 64 * 2 ** random.uniform(0, 4)
    blur, noise = np.maximum(random.uniform([-0.3, -0.2], [1.5, 1]), 0)  # each is 0 one time in six
    if kind == "roll-off, blur and noise":
        image = surface(seed, hurst, roll_off if roll_off < 512 else None, blur, noise, sharp=seed % 3 == 0)
    elif kind == "correlated noise":
        image = surface(seed, hurst, noise=random.uniform(0.3, 1.5), noise_blur=random.uniform(0.5, 1.2))
    elif kind == "means over cells":
        image = surface(seed, hurst, noise=noise / 2, cell_means=True)
    else:
        image = surface(seed, hurst, aliases=kind == "clean point samples")
    found = jf.analyze(image)
    return found.hurst - hurst, found.hurst_stderr, bool(found.warnings)


def row(pool: concurrent.futures.Executor, kind: str, count: int) -> list[object]:
    errors, stated, warned = np.transpose(list(pool.map(trial, [kind] * count, range(1000, 1000 + count))))
    figures = errors.mean(), np.sqrt(np.mean(errors**2)), np.median(stated)
    covered = np.mean(np.abs(errors) < 1.96 * stated)
    return [kind, count, *(f"{figure:.3f}" for figure in figures), f"{covered:.0%}", int(warned.sum())]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    others = "correlated noise", "means over cells", "clean point samples", "Fourier filtering"
    kinds = {"roll-off, blur and noise": count} | dict.fromkeys(others, count // 4)
    header = ["512² surfaces", "count", "bias", "rms error", "median stated error", "95% intervals cover", "warned"]
    with concurrent.futures.ProcessPoolExecutor() as pool:
        print(table(header, [row(pool, *pair) for pair in kinds.items()]))
