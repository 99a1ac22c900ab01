"""Whether H survives changes to an image that should not move it. For docs/methods/spectra.md.

    python -m benchmarks.studies.stability FILE...

Each image is binned 2×2, cropped at two places, and given noise. Both members of a pair show one surface, so no true
value is needed: z is the gap between their H over its stated standard error.
"""

import concurrent.futures
import sys
from typing import NamedTuple

import numpy as np

from benchmarks.harness import table


class Pair(NamedTuple):
    change: str
    gap: float
    z: float
    stderr: float


def compare(path: str, chosen_range: bool) -> list[Pair]:
    """The pairs in which both members get an H."""
    import jaxfields as jf

    image = jf.read(path).values
    image = image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2]
    width, shift = 3 * image.shape[1] // 4, image.shape[1] // 16
    noise = np.random.default_rng(0).normal(0, np.nanstd(np.diff(image)) / 2, image.shape)
    options = {"wavelengths": (12, max(min(image.shape) / 6, 24))} if chosen_range else {}

    def analysed(values: np.ndarray, spacing: float = 1.0) -> jf.Analysis:
        return jf.analyze(values, spacing, **options)

    whole = analysed(image)
    reports = {
        "binned": (whole, analysed(sum(image[i::2, j::2] for i, j in np.ndindex(2, 2)) / 4, 2.0)),
        "shifted": (analysed(image[:, :width]), analysed(image[:, shift : shift + width])),
        "noisier": (whole, analysed(image + noise)),
    }
    found = []
    for change, (first, second) in reports.items():
        if all(warning.kind != "no-power-law" for warning in first.warnings + second.warnings):
            gap = abs(first.hurst - second.hurst)
            found.append(Pair(change, gap, gap / np.hypot(first.hurst_stderr, second.hurst_stderr), first.hurst_stderr))
    return found


def row(pool: concurrent.futures.Executor, paths: list[str], chosen_range: bool) -> list[str]:
    pairs = [pair for found in pool.map(compare, paths, [chosen_range] * len(paths)) for pair in found]
    z = np.array([pair.z for pair in pairs])
    return [
        "12 pixels to a sixth of the side" if chosen_range else "by default",
        f"{len(pairs) / (3 * len(paths)):.0%}",
        f"{np.mean(z > 2):.0%}",
        f"{z.max():.1f}",
        f"{np.median([pair.gap for pair in pairs if pair.change == 'binned']):.3f}",
        f"{np.median([pair.stderr for pair in pairs]):.3f}",
    ]


if __name__ == "__main__":
    header = ["wavelengths", "pairs with an H", "z > 2", "largest z", "median move when binned", "median error"]
    with concurrent.futures.ProcessPoolExecutor() as pool:
        print(table(header, [row(pool, sys.argv[1:], chosen) for chosen in (False, True)]))
