"""Narrow cones

The default draw of `Elementary(0.3, 1.0, half_width)` on 512² pixels. The *error* is the largest relative error of
the variogram. PyAFBF's bands are π/500 apart, so the narrowest cone has only a few; it is set beside a plan with
the same gap.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table

SIZE, HURST, ANGLE, PEER_GAP = 512, 0.3, 1.0, math.pi / 500


def _planned(half_width: float, precision: float | None) -> tuple[jf.Elementary, jf.Plan]:
    model = jf.Elementary(HURST, ANGLE, half_width)
    return model, jf.plan(model, jf.Grid((SIZE, SIZE)), precision=precision)


def _draw(half_width: float, precision: float | None = None) -> Callable[[], object]:
    model, plan = _planned(half_width, precision)
    return lambda: jf.sample(jax.random.key(0), model, plan)


def _pyafbf(half_width: float) -> Callable[[], object]:
    from afbf import coordinates, perfunction, tbfield

    topothesy, hurst = perfunction("step", 2), perfunction("step-constant")
    # Its angles count from the other axis.
    topothesy.ChangeParameters(np.array([0.0, 1.0]), ANGLE - math.pi / 2 + half_width * np.array([-1, 1]))
    hurst.ChangeParameters(np.array([HURST]))
    field, grid = tbfield("cone", topothesy, hurst, 500), coordinates(SIZE)
    return lambda: field.Simulate(grid).values


def report() -> str:
    rows = []
    for half_width in (0.02, 0.1, 0.4):
        ours, alike, peer = (
            measure(_draw, half_width),
            measure(_draw, half_width, PEER_GAP),
            measure(_pyafbf, half_width, repeats=2),
        )
        error = f"{jf.variogram_error(*_planned(half_width, None)).max:.2%}"
        times = map(duration, (ours.warm, ours.setup + ours.first, peer.warm))
        rows.append([half_width, error, *times, f"{duration(alike.warm)} ({ratio(peer.warm, alike.warm)})"])
    return table(["half-width", "error", "warm", "first", "PyAFBF", "warm, at its gap"], rows)
