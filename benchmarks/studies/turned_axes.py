"""Operator scaling at any angle: the error of the samples, and how well `fit` finds the axes.

Run it with ``python -m benchmarks.studies.turned_axes``. docs/methods/exact.md sums up its output.
"""

import warnings

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import table

GRID = jf.Grid((256, 256))
MODELS, IMAGES = 20, 16
START = jf.OperatorScaling((0.5, 0.5), 0.8, (1.0, 1.0), angle=0.0)


def sampling_errors() -> str:
    """Over every lag of the grid, for random indices and angles."""
    random, plan, rows = np.random.default_rng(0), jf.plan(START, GRID, method="turned"), []
    lags = np.stack(np.meshgrid(np.arange(256.0), np.arange(-255.0, 256)), -1).reshape(-1, 2)
    lags = lags[lags.any(1)]
    for low, high in ((0.2, 0.7), (0.7, 0.9), (0.9, 1.0)):
        largest, mean = [], []
        for power in random.uniform(low, high, MODELS):
            model = jf.OperatorScaling(power * random.uniform(0.3, 1, 2), power, (1, 1), angle=random.uniform(0, np.pi))
            errors = np.abs(jf.simulated_variogram(model, plan, lags) / np.asarray(model.variogram(lags)) - 1)
            largest.append(errors.max())
            mean.append(errors.mean())
        figures = (f"{value:.0e}" for value in (np.median(largest), max(largest), max(mean)))
        rows.append([f"{low} to {high}", *figures, f"{np.mean(np.less_equal(largest, 5e-3)):.0%}"])
    return table(["power", "largest error, median", "worst", "mean error, worst", "within 5e-3"], rows)


def fits(hurst: tuple[float, float], power: float) -> list[object]:
    """A row for images at random angles, with the rougher axis first."""
    random, plan, misses, errors = np.random.default_rng(1), jf.plan(START, GRID, method="turned"), [], []
    for seed, angle in enumerate(random.uniform(0, np.pi, IMAGES)):
        image = jf.sample(jax.random.key(seed), jf.OperatorScaling(hurst, power, (1, 1), angle=angle), plan)
        result = jf.fit(START, jf.empirical_variogram(image))
        order = np.argsort(result.model.hurst)
        turn = (result.model.angle + order[0] * np.pi / 2 - angle + np.pi / 2) % np.pi - np.pi / 2
        misses.append([np.degrees(turn), *(np.asarray(result.model.hurst)[order] - hurst)])
        errors.append([np.degrees(result.stderr.angle), *np.asarray(result.stderr.hurst)[order]])
    rms, covered = np.sqrt(np.mean(np.square(misses), 0)), np.mean(np.abs(misses) < 1.96 * np.array(errors), 0)
    return [hurst, power, *(f"{size:.2g} ({share:.0%})" for size, share in zip(rms, covered, strict=True))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(sampling_errors(), end="\n\n", flush=True)
    header = ["hurst", "power", "angle in degrees: rms error (95% intervals that cover)", "rougher index", "smoother"]
    print(table(header, [fits((0.3, 0.5), 0.6)]))
