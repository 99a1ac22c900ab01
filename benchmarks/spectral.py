"""The default sampler

An AFBF with h = 0.5 + 0.2 cos 2θ, beside PyAFBF with its default 657 bands and 16 steps for h. *Fixed* is one image of
`sample(..., n=16)`. *New* builds a new model for each `sample(key, model, grid)`. The *floor* is N² normals from
`jax.random.normal` and one N² `irfft2`. GSTools has no AFBF; its nearest model is a truncated power law
(`TPLStable`), drawn by its default randomisation method with 1000 modes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cases
from benchmarks.harness import duration, measure, ratio, table
from benchmarks.peers import pyafbf


def floor(size: int) -> Callable[[], Any]:
    @jax.jit
    def draw(key: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(jax.lax.complex(*jax.random.normal(key, (2, size, size // 2 + 1))), (size, size))

    return lambda: draw(jax.random.key(0))


def gstools_draw(size: int) -> Callable[[], Any]:
    import gstools

    field = gstools.SRF(gstools.TPLStable(dim=2, hurst=0.5, len_scale=size, anis=0.5), seed=0)
    return lambda: field.structured([np.arange(size)] * 2)


def report() -> str:
    rows, costs = [], []
    for size in (512, 1024):
        peer, least = pyafbf(size, True).warm, measure(floor, size, repeats=30).warm
        fixed, new = (
            measure(cases.draw, size, True, "auto", 16, repeats=9).warm / 16,
            measure(cases.draw_anew, size, repeats=30),
        )
        gradient = measure(cases.gradient, size, True, "auto", repeats=20)
        first = new.setup + new.first
        timings = (f"{duration(time)} ({ratio(peer, time)})" for time in (fixed, new.warm))
        rows.append([f"{size}²", duration(peer), *timings, f"{duration(first)} ({first / peer:.2f} of PyAFBF's draw)"])
        other = measure(gstools_draw, size, repeats=0).first
        cost = f"{gradient.warm / new.warm:.1f} new draws; first {duration(gradient.first)}"
        costs.append(
            [f"{size}²", cost, f"{ratio(fixed, least)} {duration(least)}", f"{duration(other)} ({ratio(other, fixed)})"]
        )
    growth = []
    for size, n in ((512, None), (1024, None), (2048, None), (4096, None), (512, 1024)):
        time = measure(cases.draw, size, True, "auto", n, repeats=1 if n else 7)
        pixels = size**2 * (n or 1)
        per_unit = f"{time.warm / (pixels * np.log2(size)) * 1e9:.1f} ns"
        memory = f"{time.memory:.2f} GB ({pixels * 4 / 1e9:.2f} GB of output)"
        growth.append(
            [f"{n or 1} × {size}²", duration(time.setup), duration(time.first), duration(time.warm), per_unit, memory]
        )
    return "\n\n".join(
        [
            table(["grid", "PyAFBF", "fixed", "new", "first"], rows),
            table(["grid", "value and gradient", "fixed, against the floor", "GSTools"], costs),
            table(["draw", "imports and plan", "first call", "warm", "per N² log₂ N", "memory"], growth),
        ]
    )
