"""# Restoring an image

The mean, the variance and 8 samples of an `FBF` with H = 0.7, given an image with a fifth of its area in holes and
noise of half a step. The peer is NIFTy.re's Wiener filter with the same prior on the same torus. Its variance is that
of its 8 samples, and each of its solves is stopped after 200 steps.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table

HURST, NUGGET, SAMPLES = 0.7, 0.25, 8


def damaged(size: int) -> np.ndarray:
    random = np.random.default_rng(0)
    image = np.asarray(jf.sample(jax.random.key(0), jf.FBF(HURST), jf.Grid((size, size))))
    smooth = scipy.ndimage.gaussian_filter(random.normal(size=image.shape).astype("f4"), 4)
    return np.where(smooth > np.quantile(smooth, 0.8), np.nan, image + random.normal(0, NUGGET**0.5, image.shape))


def _ours(size: int, samples: int) -> Callable[[], object]:
    image = damaged(size)

    def run() -> object:
        restored = jf.restore(image, jf.FBF(HURST), nugget=NUGGET)
        return restored.mean, restored.variance, restored.sample(jax.random.key(0), samples)

    return run


def _nifty(size: int) -> Callable[[], object]:
    import nifty.re as jft

    image, torus = damaged(size), (size + size // 8,) * 2
    known = ~np.isnan(image)
    frequencies = np.stack(np.meshgrid(np.fft.fftfreq(torus[0]), np.fft.rfftfreq(torus[1]), indexing="ij"), -1)
    frequencies[0, 0] = frequencies[0, 1]
    amplitudes = 2 * np.pi * jnp.sqrt(jf.FBF(HURST).spectral_density(2 * np.pi * frequencies))

    def response(white: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(amplitudes * jnp.fft.rfft2(white))[:size, :size] * known

    data = jnp.asarray(np.nan_to_num(image - np.nanmean(image)))
    model = jft.Model(response, domain=jax.ShapeDtypeStruct(torus, data.dtype))
    likelihood = jft.Gaussian(data, lambda x: x / NUGGET, lambda x: x / NUGGET**0.5).amend(model)
    options = {"cg_kwargs": {"maxiter": 200, "_raise_nonposdef": False}, "cg": jft.conjugate_gradient.static_cg}
    return lambda: (
        jft.wiener_filter_posterior(
            likelihood, key=jax.random.key(0), n_samples=SAMPLES // 2, draw_linear_kwargs=options
        )[0].samples
    )


def report(sizes: tuple[int, ...] = (512, 1024)) -> str:
    peer, rows = measure(_nifty, 512, repeats=1), []
    for size in sizes:
        timing = measure(_ours, size, SAMPLES, repeats=int(size <= 1024))
        against = ratio(peer.warm, timing.warm) if size == 512 else ""
        rows.append([f"{size}²", duration(timing.first), duration(timing.warm), f"{timing.memory:.1f} GB", against])
    return table(["image", "first call", "later calls", "peak memory", "faster than NIFTy.re"], rows)


if __name__ == "__main__":
    print(report(*[tuple(map(int, sys.argv[1:]))] * bool(sys.argv[1:])))
