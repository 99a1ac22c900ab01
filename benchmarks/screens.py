"""Phase screens

A Kolmogorov phase screen is an `FBF` with H = 5/6. Each library draws 512² screens in batches of 16, pyturb with its
default 8 levels of subharmonics. The *error* is that of the mean squared second differences along the axes, from 256
screens, with its standard error. At long lags sampling noise hides it, so ours is also computed exactly.
"""

from collections.abc import Callable

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table

SIZE, BATCH, LAGS = 512, 16, (1, 4, 64)
MODEL = jf.FBF(5 / 6, 6.88**0.5)  # Fried's parameter is one pixel


def _ours() -> Callable[[], object]:
    keys = iter(jax.random.split(jax.random.key(0), 100))
    return lambda: jf.sample(next(keys), MODEL, jf.Grid((SIZE, SIZE)), BATCH)


def _pyturb() -> Callable[[], object]:
    import pyturb

    screens = pyturb.PhaseScreen(SIZE, 1.0, 1.0, L0=np.inf, seed=0)
    return lambda: screens.generate(BATCH)


def _errors(draw: Callable[[], object]) -> list[str]:
    ratios = []
    for batch in (np.asarray(draw()) for _ in range(16)):
        for screen in batch:
            squares = [np.mean([np.diff(each[::lag, ::lag], 2) ** 2 for each in (screen, screen.T)]) for lag in LAGS]
            ratios.append(np.divide(squares, 6.88 * (4 - 2 ** (5 / 3)) * np.power(LAGS, 5 / 3)))
    means, errors = np.mean(ratios, 0) - 1, np.std(ratios, 0) / len(ratios) ** 0.5
    return [f"{mean:+.2%} ± {error:.2%}" for mean, error in zip(means, errors, strict=True)]


def report() -> str:
    ours, peer = measure(_ours, repeats=15).warm / BATCH, measure(_pyturb, repeats=15).warm / BATCH
    rows = [
        ["jaxfields", f"{duration(ours)} ({ratio(peer, ours)})", *_errors(_ours())],
        ["pyturb", duration(peer), *_errors(_pyturb())],
    ]
    exact = jf.variogram_error(MODEL, jf.plan(MODEL, jf.Grid((SIZE, SIZE)))).max
    header = ["library", "each screen", *(f"error at a lag of {lag}" for lag in LAGS)]
    return f"{table(header, rows)}\n\nThe largest relative error of our variogram, at any lag, is {exact:.0e}."
