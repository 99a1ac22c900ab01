"""Testing the samplers and a fit on the device at hand, against formulas that NumPy and SciPy evaluate on the host."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import scipy

from jaxfields.analysis.variograms.gridded import empirical_variogram
from jaxfields.domains import Grid
from jaxfields.fitting.fit import fit
from jaxfields.models.afbf import Elementary
from jaxfields.models.base import Model
from jaxfields.models.fbf import FBF
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.models.stationary import Matern
from jaxfields.numerics.white_noise import seed_key
from jaxfields.samplers.base import DEFAULT_TOLERANCE
from jaxfields.samplers.planning import plan
from jaxfields.samplers.sampling import sample

Result = TypeVar("Result")
Variogram = Callable[[np.ndarray], float]
_DRAWS, _SIGMAS, _LAGS = 32, 5.0, (1, 8)


class Verdict(NamedTuple):
    error: float  # relative
    allowed: float
    first: float  # seconds, with planning and compiling
    later: float  # seconds for each field or fit

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed


def _timed(call: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def check_law(model: Model, grid: Grid, variogram: Variogram, method: str = "auto", unbounded: bool = False) -> Verdict:
    """The mean squared second differences along the first and the last axis, at the lag that is furthest off."""
    planned, planning = _timed(lambda: plan(model, grid, method=method, unbounded=unbounded))
    (_, first), (fields, later) = (_timed(lambda: sample(seed_key(0), model, planned, _DRAWS)) for _ in range(2))
    misses = []
    for axis, steps in ((axis, steps) for axis in {0, grid.ndim - 1} for steps in _LAGS):
        lines, lag = np.moveaxis(np.asarray(fields, float), axis + 1, -1), steps * np.eye(grid.ndim)[axis]
        squares = (np.diff(lines[..., ::steps], 2) ** 2).reshape(_DRAWS, -1).mean(1)
        ratios = squares / (8 * variogram(lag) - 2 * variogram(2 * lag))
        misses.append((abs(ratios.mean() - 1), _SIGMAS * ratios.std(ddof=1) / _DRAWS**0.5 + DEFAULT_TOLERANCE))
    error, allowed = max(misses, key=lambda miss: np.nan_to_num(miss[0] / miss[1], nan=np.inf))
    return Verdict(float(error), float(allowed), planning + first, later / _DRAWS)


def _check_fit() -> Verdict:
    """Of a random walk that NumPy drew, whose H is ½."""
    walk = np.random.default_rng(0).normal(size=2**16).cumsum()
    (_, first), (result, later) = (_timed(lambda: fit(FBF(0.3), empirical_variogram(walk))) for _ in range(2))
    _, hurst, error = next(row for row in result.rows() if row[0] == "hurst")
    return Verdict(abs(hurst / 0.5 - 1), _SIGMAS * error / 0.5, first, later)


def _fractal(lag: np.ndarray) -> float:
    return float(np.linalg.norm(lag) ** 1.4 / 2)


def _exponential(lag: np.ndarray) -> float:
    return -math.expm1(-float(np.linalg.norm(lag)) / 10)


def _cone(lag: np.ndarray) -> float:
    """For H = ½ and a topothesy of 1 within 0.2 of the angle 0.8."""
    return math.pi * scipy.integrate.quad(lambda theta: abs(lag @ [math.cos(theta), math.sin(theta)]), 0.6, 1.0)[0]


_IMAGE = Grid((256, 256))
CHECKS: dict[str, Callable[[], Verdict]] = {
    "Path of 65,536, circulant": functools.partial(check_law, FBF(0.7), Grid(2**16), _fractal),
    "Image of 256², spectral": functools.partial(check_law, FBF(0.7), _IMAGE, _fractal),
    "Image of 256², circulant": functools.partial(check_law, Matern(0.5, 10.0), _IMAGE, _exponential),
    "Image of 256², from a density": functools.partial(
        check_law, SelfAffine(0.5, 1 / (20 * math.pi), 20 * math.pi), _IMAGE, _exponential
    ),
    "Cone of 256², turning bands": functools.partial(check_law, Elementary(0.5, 0.8, 0.2), _IMAGE, _cone),
    "Window of 256², unbounded": functools.partial(check_law, FBF(0.7), _IMAGE, _fractal, unbounded=True),
    "Volume of 32³, circulant": functools.partial(check_law, FBF(0.7), Grid((32, 32, 32)), _fractal),
    "Points of 32², Cholesky": functools.partial(check_law, FBF(0.7), Grid((32, 32)), _fractal, "cholesky"),
    "Fit of a variogram": _check_fit,
}
