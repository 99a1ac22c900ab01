"""Parameters that vary

One jitted `vmap` draws 16 fields, each with its own parameters, from one plan that was made with `vary`. Times are for
each field. The *floor* is N² normals from `jax.random.normal` and one N² `irfft2`, in the same `vmap`. The cones
have a half-width of 0.2 and an H from 0.3 to 0.7; the second also takes every angle.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxfields as jf
from benchmarks.harness import duration, measure, table

SETS = 16
# Each family maps a number in [0, 1] to a model. Its plan must serve the given ranges.
FAMILIES: dict[str, tuple[Callable[[jax.Array], jf.Model], dict[str, tuple[float, float]]]] = {
    "AFBF": (
        lambda u: jf.AFBF(jf.Fourier(0.4 + 0.2 * u, cos=[0.2 * u])),
        {"hurst.mean": (0.4, 0.6), "hurst.cos": (0.0, 0.2)},
    ),
    "SelfAffine": (lambda u: jf.SelfAffine(0.3 + 0.5 * u, 1.0, 32.0), {"hurst": (0.3, 0.8)}),
    "Matern": (lambda u: jf.Matern(0.5 + u, 4.0 + 8 * u), {"smoothness": (0.5, 1.5), "length": (4.0, 12.0)}),
    "OperatorScaling": (
        lambda u: jf.OperatorScaling([0.2 + 0.1 * u, 0.3 + 0.2 * u], 0.5),
        {"hurst": ([0.2, 0.3], [0.3, 0.5])},
    ),
    "Cone": (lambda u: jf.Elementary(0.3 + 0.4 * u, 1.0, 0.2), {"hurst": (0.3, 0.7)}),
    "Turning cone": (
        lambda u: jf.Elementary(0.3 + 0.4 * u, 3 * u - 1.5, 0.2),
        {"hurst": (0.3, 0.7), "angle": (-1.5, 1.5)},
    ),
}


def _batch(draw: Callable[[jax.Array, jax.Array], jax.Array]) -> Callable[[], jax.Array]:
    return functools.partial(
        jax.jit(jax.vmap(draw)), jax.random.split(jax.random.key(0), SETS), jnp.linspace(0, 1, SETS)
    )


def floor(side: int) -> Callable[[], jax.Array]:
    def draw(key: jax.Array, _: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(jax.lax.complex(*jax.random.normal(key, (2, side, side // 2 + 1))), (side, side))

    return _batch(draw)


def varied(name: str, side: int) -> Callable[[], jax.Array]:
    family, ranges = FAMILIES[name]
    plan = jf.plan(family(jnp.asarray(0.5)), jf.Grid((side, side)), vary=ranges)
    return _batch(lambda key, u: jf.sample(key, family(u), plan))


def report() -> str:
    rows = []
    for side in (64, 256):
        least = measure(floor, side, repeats=50).warm
        timings = [measure(varied, name, side, repeats=15) for name in FAMILIES]
        rows.append([f"{side}²", *(f"{duration(t.warm / SETS)} ({t.warm / least:.1f} floors)" for t in timings)])
        rows.append(["first", *(duration(t.setup + t.first) for t in timings)])
    return table(["grid", *FAMILIES], rows)
