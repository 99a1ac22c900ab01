"""On a GPU

`python -m benchmarks.device` times these cases in one process, on the device that JAX finds.
"""

import functools
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxfields as jf
from benchmarks import cases, cones, likelihood, local, varied
from benchmarks.harness import duration, table

Call = Callable[[], object]


def _on_image(function: Callable[..., object], side: int) -> Call:
    return functools.partial(function, jf.sample(jax.random.key(0), cases.model(True), jf.Grid((side, side))))


def _restore(image: jax.Array) -> object:
    return jf.restore(image.at[100:200, 50:250].set(np.nan), model=cases.model(True)).variance


CASES: dict[str, tuple[Callable[[], Call], int]] = {
    "Floor, 512²": (functools.partial(varied.floor, 512), varied.SETS),
    "AFBF, 512², in a batch of 256": (functools.partial(cases.draw, 512, True, "auto", 256), 256),
    "AFBF, 512², alone": (functools.partial(cases.draw, 512, True, "auto"), 1),
    "AFBF, 4096²": (functools.partial(cases.draw, 4096, True, "auto"), 1),
    "Its value and gradient, 512²": (functools.partial(cases.gradient, 512, True, "auto"), 1),
    "Turning bands, 512²": (functools.partial(cases.draw, 512, True, "bands"), 1),
    "Cone of half-width 0.1, 512²": (functools.partial(cones._draw, 0.1), 1),
    "Varied AFBF, 256²": (functools.partial(varied.varied, "AFBF", 256), varied.SETS),
    "Varied cone, 256²": (functools.partial(varied.varied, "Turning cone", 256), varied.SETS),
    "LAFBF with varying H, 512²": (functools.partial(local.draw, local.CASES[2]), 1),
    "Likelihood and gradient, 1024²": (functools.partial(likelihood.on_image, 1024, False), 1),
    "`empirical_variogram`, 4096²": (functools.partial(_on_image, jf.empirical_variogram, 4096), 1),
    "`power_spectrum`, 4096²": (functools.partial(_on_image, jf.power_spectrum, 4096), 1),
    "`estimate_hurst`, 4096²": (functools.partial(_on_image, jf.estimate_hurst, 4096), 1),
    "`restore`, 1024²": (functools.partial(_on_image, _restore, 1024), 1),
}


def _seconds(call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def row(name: str) -> list[str]:
    case, count = CASES[name]
    start = time.perf_counter()
    call = case()
    _seconds(call)
    first = time.perf_counter() - start
    repeats = int(np.clip(0.3 / _seconds(call), 1, 50))
    warm = statistics.median(_seconds(call) for _ in range(repeats))
    return [name, duration(first), duration(warm / count)]


if __name__ == "__main__":
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}\n")
    print(table(["case", "first", "warm, for each field"], [row(name) for name in CASES]))
