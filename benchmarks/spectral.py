"""The default sampler

An AFBF with h = 0.5 + 0.2 cos 2θ, beside PyAFBF with its default 657 bands and 16 steps for h. *In a batch* is one
image of `sample(..., n=16)`. *Alone* is `sample(key, model, grid)` with an unchanged model, and *new* builds a new
model for each call. The *floor* is N² normals from `jax.random.normal` and one N² `irfft2`. GSTools has no AFBF; its
nearest model is a truncated power law (`TPLStable`), drawn by its default randomisation method with 1000 modes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxfields as jf
from benchmarks import cases
from benchmarks.harness import duration, measure, ratio, table
from benchmarks.peers import pyafbf


def floor(size: int) -> Callable[[], object]:
    @jax.jit
    def draw(key: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(jax.lax.complex(*jax.random.normal(key, (2, size, size // 2 + 1))), (size, size))

    return lambda: draw(jax.random.key(0))


def gstools_draw(size: int) -> Callable[[], object]:
    import gstools

    field = gstools.SRF(gstools.TPLStable(dim=2, hurst=0.5, len_scale=size, anis=0.5), seed=0)
    return lambda: field.structured([np.arange(size)] * 2)


def draw_again(size: int) -> Callable[[], object]:
    key, model, grid = jax.random.key(0), cases.model(True), jf.Grid((size, size))
    return lambda: jf.sample(key, model, grid)


def report() -> str:
    rows = []
    for size in (64, 512, 1024):
        batch = measure(cases.draw, size, True, "auto", 16, repeats=9).warm / 16
        alone, new = measure(draw_again, size, repeats=50), measure(cases.draw_anew, size, repeats=30)
        timings = batch, alone.warm, new.warm, alone.setup + alone.first, measure(floor, size, repeats=30).warm
        rows.append([f"{size}²", *map(duration, timings)])
    alone, gradient = measure(draw_again, 512, repeats=50).warm, measure(cases.gradient, 512, True, "auto", repeats=20)
    others = {
        "PyAFBF": pyafbf(512, True).warm,
        "GSTools": measure(gstools_draw, 512, repeats=0).first,
        "our value and gradient": gradient.warm,
    }
    growth = []
    for size, n in ((2048, None), (4096, None), (512, 1024)):
        time = measure(cases.draw, size, True, "auto", n, repeats=1 if n else 5)
        pixels = size**2 * (n or 1)
        per_unit = f"{time.warm / (pixels * np.log2(size)) * 1e9:.1f} ns"
        memory = f"{time.memory:.2f} GB ({pixels * 4 / 1e9:.2f} GB of output)"
        growth.append([f"{n or 1} × {size}²", duration(time.setup + time.first), duration(time.warm), per_unit, memory])
    beside = ["512², against ours alone", *(f"{duration(time)} ({ratio(time, alone)})" for time in others.values())]
    return "\n\n".join(
        [
            table(["grid", "in a batch", "alone", "new", "first", "floor"], rows),
            table(["", *others], [beside]),
            table(["draw", "first", "warm", "per N² log₂ N", "memory"], growth),
        ]
    )
