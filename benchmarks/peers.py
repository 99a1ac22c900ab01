"""PyAFBF, called as its documentation shows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Timing, measure


def _pyafbf_case(size: int, varying: bool) -> Callable[[], Any]:
    from afbf import coordinates, perfunction, tbfield

    # Its Hurst index must be a step function, so sixteen steps follow 0.5 + 0.2 cos 2θ.
    breaks = np.pi * (np.arange(16) / 16 - 0.5)
    topothesy, hurst = (
        perfunction("step-constant"),
        perfunction("step", 16) if varying else perfunction("step-constant"),
    )
    topothesy.ChangeParameters(np.array([1.0]))
    hurst.ChangeParameters(*((0.5 + 0.2 * np.cos(2 * breaks), breaks) if varying else (np.array([0.3]),)))
    field, grid = tbfield("benchmark", topothesy, hurst, 500), coordinates(size)
    return lambda: field.Simulate(grid).values


def pyafbf(size: int, varying: bool = False) -> Timing:
    """One draw of ``size``² pixels with the largest gap π/500, and a constant or a varying Hurst index."""
    return measure(_pyafbf_case, size, varying, repeats=2 if size <= 512 else 1)
