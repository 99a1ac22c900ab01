"""Variograms and fits

The fit is of first-order Fourier series for h and c, from a neutral start, with the default lags and weights.
The directional variogram has four directions out to 16 pixels; GSTools' `vario_estimate` gets the same image
as a structured mesh. The holes are 10% of the pixels at random and one large square.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxfields as jf
from benchmarks import cases
from benchmarks.harness import duration, measure, ratio, table

START = jf.AFBF(jf.Fourier(0.5, [0.0]), jf.Fourier(1.0, [0.0]))
WAYS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])


def images(size: int, n: int | None = None) -> np.ndarray:
    return np.array(jf.sample(jax.random.key(0), cases.model(True), jf.Grid((size, size)), n))


def rough(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, size)).astype(np.float32).cumsum(0)


def one_fit() -> Callable[[], Any]:
    image = images(512)
    return lambda: jf.fit(START, jf.empirical_variogram(image))


def many_fits() -> Callable[[], Any]:
    stack, fit_each = images(256, 100), jax.jit(jax.vmap(lambda image: jf.fit(START, jf.empirical_variogram(image))))
    return lambda: fit_each(stack)


def flexible_fit() -> Callable[[], Any]:
    observed = jf.empirical_variogram(images(512))
    return lambda: jf.fit_flexible(observed)


def all_lags() -> Callable[[], Any]:
    image = rough(2048)
    image[np.random.default_rng(1).random(image.shape, np.float32) < 0.1] = image[500:900, 300:700] = np.nan
    return lambda: jf.empirical_variogram(image, radius=32)


def scattered() -> Callable[[], Any]:
    random = np.random.default_rng(0)
    points, values = random.random((50_000, 2)), random.normal(size=50_000)
    return lambda: jf.empirical_variogram(values, points=points, bins=np.linspace(0, 0.1, 21), directions=4)


def directional() -> Callable[[], Any]:
    image, lags = rough(128), (np.arange(1, 17)[:, None, None] * WAYS).reshape(-1, 2)
    return lambda: jf.empirical_variogram(image, lags=lags)


def gstools_directional() -> Callable[[], Any]:
    import gstools

    image, options = rough(128), {"direction": WAYS, "angles_tol": 0.01, "mesh_type": "structured"}
    return lambda: gstools.vario_estimate([np.arange(128)] * 2, image, np.arange(0.5, 24), **options)


def report() -> str:
    timings = {
        "variogram and fit, 512²": measure(one_fit),
        "the same for 100 images of 256², by `vmap`": measure(many_fits, repeats=1),
        "`fit_flexible`, 32 steps": measure(flexible_fit, repeats=1),
        "all 1604 lags within 32 pixels, 2048² with holes": measure(all_lags, repeats=3),
        "50,000 scattered points, 36 million pairs": measure(scattered, repeats=1),
        "directional variogram, 128²": (ours := measure(directional, repeats=30)),
    }
    peer = measure(gstools_directional, repeats=0)
    rows = [
        [name, duration(time.first), duration(time.warm), f"{time.memory:.2f} GB"] for name, time in timings.items()
    ]
    rows.append(
        ["the same by GSTools", "", f"{duration(peer.first)} ({ratio(peer.first, ours.warm)})", f"{peer.memory:.2f} GB"]
    )
    return table(["task", "first", "warm", "memory"], rows)
