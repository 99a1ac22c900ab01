"""Turning bands

Both libraries have π/500 as the largest gap between bands. The Hurst index is 0.3, or 0.5 + 0.2 cos 2θ.

The second table is a profile of the constant 512² draw: each stage is timed with those before it.

The last table compares `select_bands` with the simple choice that the paper describes: for each of evenly
spaced angles, the first convergent of the continued fraction of its tangent that is near enough. Both leave no
gap above ε. The cost is the paper's, for r = 64.
"""

import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxfields as jf
from benchmarks import cases
from benchmarks.harness import duration, measure, ratio, table
from benchmarks.peers import pyafbf
from jaxfields.numerics.white_noise import KeyNoise, key_words


def convergent(angle: float, tolerance: float) -> tuple[int, int]:
    (p, q), before, rest = (1, 0), (0, 1), abs(math.tan(angle))
    while True:
        whole, fraction = divmod(rest, 1)
        (p, q), before = (int(whole) * p + before[0], int(whole) * q + before[1]), (p, q)
        if abs(math.atan2(p, q) - abs(angle)) <= tolerance:
            return int(math.copysign(p, angle)), q
        rest = 1 / fraction


def continued_fraction_bands(precision: float, share: float) -> np.ndarray:
    """Evenly spaced angles take ``share`` of the precision, and rounding them takes the rest."""
    angles = np.linspace(-math.pi / 2, math.pi / 2, math.ceil(math.pi / (share * precision)) + 1)[1:-1]
    return np.array(sorted({convergent(angle, (1 - share) * precision / 2) for angle in angles})).T


def cost(p: np.ndarray, q: np.ndarray) -> float:
    bits = np.ceil(np.log2(64 * (np.abs(p) + q)))
    return float(np.sum(2**bits * bits))


def stage(with_fft: bool) -> Callable[[], object]:
    """The noise of all the paths, or the paths themselves, with no image made from them."""
    lattice = jf.plan(cases.model(False), jf.Grid((512, 512)), method="bands").lattice

    @jax.jit
    def run(key: jax.Array) -> jax.Array:
        noise, ones = KeyNoise(key_words(key), np.uint32(0)), jnp.ones(len(lattice.p))
        if with_fft:
            shape = lattice.paths.chunks.owners.shape[1], lattice.paths.width
            return lattice.paths.sum(lambda total, paths, _: total + paths, shape, 0.3 * ones[:1], ones, noise)
        chunk = 2**16
        starts = jnp.arange(0, lattice.paths.pairs, chunk, dtype=np.uint32)
        return jax.lax.scan(
            lambda total, start: (total + noise.pairs(start, (chunk,)), None), jnp.zeros(chunk, complex), starts
        )[0]

    return lambda: run(jax.random.key(0))


def report() -> str:
    rows = []
    for size, varying in ((512, False), (512, True), (1024, True)):
        peer, ours = pyafbf(size, varying), measure(cases.draw, size, varying, "bands")
        rows.append(
            [
                f"{size}²",
                "varying" if varying else "constant",
                duration(peer.warm),
                f"{duration(ours.warm)} ({ratio(peer.warm, ours.warm)})",
                f"{duration(ours.setup + ours.first)} ({ratio(peer.warm, ours.setup + ours.first)})",
                f"{ours.memory:.2f} GB ({peer.memory:.2f})",
            ]
        )
    stages = [measure(stage, False), measure(stage, True), measure(cases.draw, 512, False, "bands")]
    stages.append(measure(cases.gradient, 512, False, "bands", repeats=3))
    profile = [["warm", *(duration(t.warm) for t in stages)], ["first", *(duration(t.first) for t in stages)]]
    choices = []
    for precision in (0.02, math.pi / 500, math.pi / 4580):
        start = time.perf_counter()
        p, q, _ = jf.select_bands(precision)
        elapsed = time.perf_counter() - start
        simple = min(
            (continued_fraction_bands(precision, share) for share in (0.3, 0.5, 0.7, 0.9)), key=lambda b: cost(*b)
        )
        choices.append(
            [f"{precision:.2g}", len(p), duration(elapsed), simple.shape[1], ratio(cost(*simple), cost(p, q))]
        )
    return "\n\n".join(
        [
            table(["grid", "H", "PyAFBF", "warm", "first", "memory (PyAFBF's)"], rows),
            table(["", "noise", "paths", "image", "gradient"], profile),
            table(["ε", "bands", "time to select", "bands by continued fractions", "their cost"], choices),
        ]
    )
