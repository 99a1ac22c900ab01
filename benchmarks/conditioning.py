"""# Conditioning, scattered points and volumes

Each case runs in a process of its own, in float32. The first call includes planning and compiling, and the
memory is the process's peak. The hole is 64×64 in a 512² image. The 2000 values are at random points of a 512²
grid's square, either on its nodes or between them. The peer is GSTools: ordinary kriging with its variance,
timed on 256 targets and scaled to the grid, and its randomisation method with its default of 1000 modes, timed
on 50,000 points and scaled to a million. Both use an exponential covariance, as it has no fractional Brownian field.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table

SIZE, VALUES, MILLION = 512, 2000, 10**6


def _conditioning_case(data: str, simulate: bool) -> Callable[[], Any]:
    random, model, grid = np.random.default_rng(0), jf.FBF(0.7), jf.Grid((SIZE, SIZE))
    if data == "hole":
        values, points = random.normal(size=grid.shape), None
        values[200:264, 300:364] = np.nan
    else:
        nodes = grid.points().reshape(-1, 2)[random.choice(grid.size, VALUES, replace=False)]
        values, points = random.normal(size=VALUES), nodes + random.random(nodes.shape) * (data == "between nodes")
    if simulate:
        return lambda: jf.sample_conditional(jax.random.key(0), model, grid, values, points=points)
    return lambda: jf.krige(model, grid, values, points=points)


def _sampling_case(name: str) -> Callable[[], Any]:
    model, where = {
        "a million real points": lambda: (jf.FBF(0.3), np.random.default_rng(0).random((MILLION, 2))),
        "4096 points, Cholesky": lambda: (jf.FBF(0.3), np.random.default_rng(0).random((4096, 2))),
        "AFBF3D, 128³": lambda: (jf.AFBF3D(0.3, lambda u: 1 + 4 * u[:, 2] ** 2), jf.Grid((128, 128, 128))),
        "Poisson, 512²": lambda: (jf.FractionalPoisson(0.3), jf.Grid((SIZE, SIZE))),
    }[name]()
    plan = jf.plan(model, where, method="cholesky" if "Cholesky" in name else "auto")
    return lambda: jf.sample(jax.random.key(0), model, plan)


def _gstools_seconds() -> tuple[float, float]:
    import gstools

    random, model = np.random.default_rng(0), gstools.Exponential(dim=2, len_scale=0.2)
    times = [time.perf_counter()]
    kriging = gstools.krige.Ordinary(model, random.random((2, VALUES)), random.normal(size=VALUES), pseudo_inv=False)
    times.append(time.perf_counter())
    kriging(random.random((2, 256)))
    times.append(time.perf_counter())
    gstools.SRF(model, seed=0)(random.random((2, 50_000)))
    setup, predict, draw = np.diff([*times, time.perf_counter()])
    return setup + predict * SIZE**2 / 256, draw * MILLION / 50_000


def report() -> str:
    peer_kriging, peer_draw = _gstools_seconds()
    conditioning = []
    for data in ("hole", "on nodes", "between nodes"):
        for call in ("krige", "sample_conditional"):
            timing = measure(_conditioning_case, data, call != "krige", repeats=0)
            against = ratio(peer_kriging, timing.first) if data != "hole" and call == "krige" else ""
            conditioning.append([data, f"`{call}`", duration(timing.first), f"{timing.memory:.2f} GB", against])
    sampling = []
    for name in ("a million real points", "4096 points, Cholesky", "AFBF3D, 128³", "Poisson, 512²"):
        timing = measure(_sampling_case, name, repeats=1)
        times = map(duration, (timing.setup + timing.first, timing.warm))
        against = ratio(peer_draw, timing.warm) if "million" in name else ""
        sampling.append([name, *times, f"{timing.memory:.2f} GB", against])
    return "\n\n".join(
        [
            table(["data", "call", "first call", "peak memory", "faster than GSTools"], conditioning),
            table(["sample", "first call", "later calls", "peak memory", "faster than GSTools"], sampling),
        ]
    )


if __name__ == "__main__":
    print(report())
