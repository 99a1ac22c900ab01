"""# Conditioning, scattered points and volumes

Each case runs in a process of its own, in float32. The first call includes planning and compiling, and the
memory is the process's peak. The hole is 64×64 in a 512² image. The 2000 values are at random points of a 512²
grid's square, either on its nodes or between them. *Steps* run one after another in the program that is
lowered for CUDA. The hole is filled by an iterative solve, which is counted at its cap of 600 iterations.

The peer is GSTools: ordinary kriging with its variance, timed on 1,024 targets and scaled to the
grid, and its randomisation method with its default of 1000 modes, timed on 50,000 points and scaled to a million.
It uses an exponential covariance, as it has no fractional field; a draw costs it the same for every model.
"""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxfields as jf
from benchmarks.accelerators import for_cuda, sequential_steps
from benchmarks.harness import duration, measure, ratio, table

SIZE, VALUES, MILLION = 512, 2000, 10**6


SAMPLES = {
    "`FBF`, a million points": (jf.FBF(0.3), MILLION),
    "`Exponential`, a million points": (jf.Exponential(0.05), MILLION),
    "`Matern`, lengths 1 to 3, a million points": (jf.Matern(1.5, (0.02, 0.06), angle=0.5), MILLION),
    "`SelfAffine`, a million points": (jf.SelfAffine(0.8, roll_off=0.3), MILLION),
    "`Spectral`, a million points": (jf.Spectral(lambda k: (400 + (k * k).sum(-1)) ** -1.7), MILLION),
    "`FBF`, 4096 points, Cholesky": (jf.FBF(0.3), 4096),
    "`AFBF3D`, 128³": (jf.AFBF3D(0.3, lambda u: 1 + 4 * u[:, 2] ** 2), jf.Grid((128, 128, 128))),
    "`FractionalPoisson`, 512²": (jf.FractionalPoisson(0.3), jf.Grid((SIZE, SIZE))),
}


def _conditioning(data: str, simulate: bool) -> Callable[[jax.Array], object]:
    """The call, as a function of the Hurst index."""
    random, grid = np.random.default_rng(0), jf.Grid((SIZE, SIZE))
    if data == "hole":
        values, points = random.normal(size=grid.shape), None
        values[200:264, 300:364] = np.nan
    else:
        nodes = grid.points().reshape(-1, 2)[random.choice(grid.size, VALUES, replace=False)]
        values, points = random.normal(size=VALUES), nodes + random.random(nodes.shape) * (data == "between nodes")
    if simulate:
        return lambda hurst: jf.sample_conditional(jax.random.key(0), jf.FBF(hurst), grid, values, points=points)
    return lambda hurst: jf.krige(jf.FBF(hurst), grid, values, points=points)


def _conditioning_case(data: str, simulate: bool) -> Callable[[], object]:
    return functools.partial(_conditioning(data, simulate), 0.7)


def _sampling_case(name: str) -> Callable[[], object]:
    model, where = SAMPLES[name]
    where = np.random.default_rng(0).random((where, 2)) if isinstance(where, int) else where
    plan = jf.plan(model, where, method="cholesky" if "Cholesky" in name else "auto")
    return lambda: jf.sample(jax.random.key(0), model, plan)


def _gstools_seconds() -> tuple[float, float]:
    import gstools

    random, model = np.random.default_rng(0), gstools.Exponential(dim=2, len_scale=0.2)
    field = gstools.SRF(model, seed=0)
    times = [time.perf_counter()]
    kriging = gstools.krige.Ordinary(model, random.random((2, VALUES)), random.normal(size=VALUES), pseudo_inv=False)
    times.append(time.perf_counter())
    kriging(random.random((2, 1024)))
    times.append(time.perf_counter())
    field(random.random((2, 50_000)))
    setup, predict, draw = np.diff([*times, time.perf_counter()])
    return setup + predict * SIZE**2 / 1024, draw * MILLION / 50_000


def report() -> str:
    peer_kriging, peer_draw = _gstools_seconds()
    conditioning = []
    for data in ("hole", "on nodes", "between nodes"):
        for call in ("krige", "sample_conditional"):
            timing = measure(_conditioning_case, data, call != "krige", repeats=0)
            against = ratio(peer_kriging, timing.first) if data != "hole" and call == "krige" else ""
            steps = sequential_steps(for_cuda(_conditioning(data, call != "krige"), np.float32(0.7)))
            conditioning.append([data, f"`{call}`", duration(timing.first), f"{timing.memory:.2f} GB", steps, against])
    sampling = []
    for name in SAMPLES:
        timing = measure(_sampling_case, name, repeats=1)
        times = map(duration, (timing.setup + timing.first, timing.warm))
        ratios = (ratio(peer_draw, seconds) for seconds in (timing.setup + timing.first, timing.warm))
        against = ", then ".join(ratios) if "million" in name else ""
        sampling.append([name, *times, f"{timing.memory:.2f} GB", against])
    return "\n\n".join(
        [
            table(["data", "call", "first call", "peak memory", "steps", "faster than GSTools"], conditioning),
            table(["sample", "first call", "later calls", "peak memory", "faster than GSTools"], sampling),
        ]
    )


if __name__ == "__main__":
    print(report())
