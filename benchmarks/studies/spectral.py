"""The spectral sampler's error, with plain FFT synthesis as a baseline, for docs/methods/spectral.md."""

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import table

KEY, GRID, QUARTER = jax.random.key(0), jf.Grid((512, 512)), np.pi / 4
SHORT = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2]], float)
SCALES = np.array([1, 2, 4, 8, 16])


def smooth(mean: float, swing: float = 0.0, contrast: float = 0.0) -> jf.AFBF:
    return jf.AFBF(jf.Fourier(mean, [swing]), jf.Fourier(1, [contrast]))


def steps(hurst: list[float], topothesy: list[float]) -> jf.AFBF:
    return jf.AFBF(jf.Steps([-QUARTER, QUARTER], hurst), jf.Steps([-QUARTER, QUARTER], topothesy))


MODELS = {
    "isotropic, H = 0.05": smooth(0.05),
    "isotropic, H = 0.95": smooth(0.95),
    "smooth h from 0.2 to 0.8": smooth(0.5, 0.3),
    "smooth h from 0.05 to 0.95": smooth(0.5, 0.45),
    "smooth c from 1 to 100, H = 0.05": smooth(0.05, 0, 0.98),
    "steps of h, 0.2 and 0.8": steps([0.2, 0.8], [1, 1]),
    "steps of h, 0.05 and 0.95": steps([0.05, 0.95], [1, 1]),
    "steps of c, 1 and 1000, H = 0.05": steps([0.05, 0.05], [1, 1000]),
    "steps of c, 1 and 1000, H = 0.95": steps([0.95, 0.95], [1, 1000]),
    "cone of half-width π/6, H = 0.2": jf.Elementary(0.2, 0.3, np.pi / 6),
    "cone of half-width 0.1, H = 0.5": jf.Elementary(0.5, 0.3, 0.1),
}


def accuracy() -> None:
    rows, columns = GRID.shape
    lags = np.stack(np.mgrid[0:rows, 1 - columns : columns], axis=-1).reshape(-1, 2)[columns:]
    results = []
    for name, model in MODELS.items():
        plan = jf.plan(model, GRID, method="spectral")
        error = jf.variogram_error(model, plan, lags)
        ours, exact = (
            np.asarray(v, float)
            for v in (jf.simulated_variogram(model, plan, [SHORT, 2 * SHORT]), model.variogram([SHORT, 2 * SHORT]))
        )
        second = np.abs((4 * ours[0] - ours[1]) / (4 * exact[0] - exact[1]) - 1).max()
        results.append([name, *(f"{value:.0e}".replace("e-0", "e-") for value in (*error, second))])
    print(table(["model", "mean", "largest", "second differences"], results), end="\n\n")


def plain_synthesis(random: np.random.Generator, hurst: float, size: int, finer: int, wider: int) -> np.ndarray:
    """White noise filtered by the density's root on a larger, finer torus; then cropped and subsampled."""
    side = size * finer * wider
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    radius[0, 0] = np.inf
    field = np.fft.irfft2(np.fft.rfft2(random.standard_normal((side, side), np.float32)) * radius ** (-hurst - 1))
    return field[: size * finer : finer, : size * finer : finer]


def slopes() -> None:
    model, grid, random, count = jf.FBF(0.2), jf.Grid((600, 600)), np.random.default_rng(0), 40
    sets = {
        "plain FFT, no oversampling": [plain_synthesis(random, 0.2, 600, 1, 1) for _ in range(count)],
        "plain FFT, α = β = 2": [plain_synthesis(random, 0.2, 600, 2, 2) for _ in range(count)],
        "turning bands, ε = 0.01": jf.sample(KEY, model, jf.plan(model, grid, precision=0.01), count),
        "split-spectral": jf.sample(KEY, model, grid, count),
    }
    rows = []
    for name, images in sets.items():
        logs = np.log([[np.mean((x[s:] - x[:-s]) ** 2) for s in SCALES] for x in np.asarray(images, float)])
        fits = (np.polyfit(np.log(SCALES[:used]), logs.T[:used], 1)[0] for used in (2, 5))
        rows.append([name, *(f"{fit.mean():.4f} ± {fit.std(ddof=1) / count**0.5:.4f}" for fit in fits)])
    print(table(["sampler", "slope over 1 to 2 pixels", "over 1 to 16 pixels"], rows))


if __name__ == "__main__":
    accuracy()
    slopes()
