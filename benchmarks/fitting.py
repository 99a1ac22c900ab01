"""Variograms and fits

The fit is of first-order Fourier series for h and c, from a neutral start, with the default lags and weights.
Its time includes the variogram's. The directional variogram has four directions out to 16 pixels; GSTools'
`vario_estimate` gets the same image as a structured mesh. The holes are 10% of the pixels and one large square.
"""

import itertools
from collections.abc import Callable

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table

WAYS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
Call = Callable[[], object]


def surface(size: int = 512) -> np.ndarray:
    """A corner of a periodic field with H = 0.5. NumPy makes it, so that nothing is compiled before the fit."""
    rows, columns = np.fft.fftfreq(2 * size)[:, None], np.fft.rfftfreq(2 * size)
    aliases = ((rows + i) ** 2 + (columns + j) ** 2 for i, j in itertools.product((-1, 0, 1), repeat=2))
    power = sum(np.where(square > 0, square, np.inf) ** -1.5 for square in aliases)
    noise = np.fft.rfft2(np.random.default_rng(0).normal(size=(2 * size, 2 * size)))
    return np.fft.irfft2(np.sqrt(power) * noise)[:size, :size].astype(np.float32)


def rough(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, size)).astype(np.float32).cumsum(0)


def fitted(image: np.ndarray) -> jf.FitResult:
    return jf.fit(jf.AFBF(jf.Fourier(0.5, [0.0]), jf.Fourier(1.0, [0.0])), jf.empirical_variogram(image))


def fits(shrink: int) -> Call:
    """Each call fits an image with ``shrink`` fewer rows than the last."""
    image, rows = surface(), itertools.count(512, -shrink)
    return lambda: fitted(image[: next(rows)])


def regions() -> Call:
    image, shapes = surface(), np.random.default_rng(0).integers(64, 400, (100, 2))
    return lambda: [fitted(image[:rows, :columns]) for rows, columns in shapes]


def many_fits() -> Call:
    stack, fit_each = surface(1280).reshape(10, 128, 10, 128).swapaxes(1, 2), jax.jit(jax.vmap(fitted))
    return lambda: fit_each(stack.reshape(100, 128, 128))


def flexible_fit() -> Call:
    observed = jf.empirical_variogram(surface())
    return lambda: jf.fit_flexible(observed)


def local_fit() -> Call:
    image = surface()
    return lambda: jf.fit_local(image)


def all_lags() -> Call:
    image = rough(2048)
    image[np.random.default_rng(1).random(image.shape, np.float32) < 0.1] = image[500:900, 300:700] = np.nan
    return lambda: jf.empirical_variogram(image, radius=32)


def scattered() -> Call:
    random = np.random.default_rng(0)
    points, values = random.random((50_000, 2)), random.normal(size=50_000)
    return lambda: jf.empirical_variogram(values, points=points, bins=np.linspace(0, 0.1, 21), directions=4)


def directional() -> Call:
    image, lags = rough(128), (np.arange(1, 17)[:, None, None] * WAYS).reshape(-1, 2)
    return lambda: jf.empirical_variogram(image, lags=lags)


def gstools_directional() -> Call:
    import gstools

    image, options = rough(128), {"direction": WAYS, "angles_tol": 0.01, "mesh_type": "structured"}
    return lambda: gstools.vario_estimate([np.arange(128)] * 2, image, np.arange(0.5, 24), **options)


def report() -> str:
    timings = {
        "`fit`, 512², each image of a new shape": measure(fits, 7),
        "100 regions of different sizes, 64 to 400 on a side": measure(regions, repeats=1),
        "100 images of 128², by `vmap`": measure(many_fits, repeats=1),
        "`fit_flexible`, 32 steps, 512²": measure(flexible_fit, repeats=1),
        "`fit_local`, 512²": measure(local_fit, repeats=1),
        "all 1604 lags within 32 pixels, 2048² with holes": measure(all_lags, repeats=1),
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
