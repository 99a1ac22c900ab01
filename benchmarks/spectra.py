"""Spectra

The tile has H = 0.8, a roll-off and a cut-off. SciPy colours float32 normals with one inverse FFT on all cores.
The fit is of an exponential covariance of length 10, drawn with NumPy; the package is debiased-spatial-whittle.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy

from benchmarks.harness import duration, measure, ratio, table

SIZE, HURST, LONGEST, SHORTEST = 1024, 0.8, 256, 4


def tile() -> Callable[[], object]:
    import jax

    import jaxfields as jf

    model = jf.SelfAffine(HURST, roll_off=LONGEST, cut_off=SHORTEST, knee="sharp")
    plan, key = jf.plan(model, jf.Grid((SIZE, SIZE)), periodic=True), jax.random.key(0)
    return lambda: jf.sample(key, model, plan)


def tamaas_tile() -> Callable[[], object]:
    import tamaas

    tamaas.set_log_level(tamaas.LogLevel.error)
    spectrum, generator = tamaas.Isopowerlaw2D(), tamaas.SurfaceGeneratorFilter2D([SIZE, SIZE])
    spectrum.q0, spectrum.q1, spectrum.q2, spectrum.hurst = 1, SIZE // LONGEST, SIZE // SHORTEST, HURST
    generator.spectrum, generator.random_seed = spectrum, 1
    return generator.buildSurface


def scipy_tile() -> Callable[[], object]:
    radii, random = np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.rfftfreq(SIZE)), np.random.default_rng(0)
    amplitudes = (np.maximum(radii, 1 / LONGEST) ** (-HURST - 1) * (radii <= 1 / SHORTEST)).astype(np.float32)

    def draw() -> np.ndarray:
        noise = random.standard_normal((*radii.shape, 2), np.float32).view(np.complex64)[..., 0]
        return scipy.fft.irfft2(amplitudes * noise, workers=-1)

    return draw


def exponential_field(seed: int) -> np.ndarray:
    steps = np.minimum(np.arange(512), np.arange(512, 0, -1))
    roots = np.sqrt(np.fft.rfft2(np.exp(-np.hypot(steps[:, None], steps) / 10)).real)
    return np.fft.irfft2(roots * np.fft.rfft2(np.random.default_rng(seed).normal(size=(512, 512))))[:256, :256]


def our_length(image: np.ndarray) -> float:
    import jaxfields as jf

    return float(jf.fit(jf.Exponential(5.0), jf.power_spectrum(image)).model.length)


def their_length(image: np.ndarray) -> float:
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    model, periodogram = ExponentialModel(rho=5.0, sigma=1.0), Periodogram()
    Estimator(DebiasedWhittle(periodogram, ExpectedPeriodogram(RectangularGrid(image.shape), periodogram)))(
        model, image
    )
    return float(model.rho)


def fitting(length: Callable[[np.ndarray], float]) -> Callable[[], float]:
    images = itertools.cycle([exponential_field(seed) for seed in range(6)])
    return lambda: length(next(images))


def report() -> str:
    ours = measure(tile, repeats=40)
    rows = [["1024² tile", duration(ours.warm), duration(ours.setup + ours.first), f"{ours.memory:.2f} GB"]]
    peers = {"Tamaas": measure(tamaas_tile, repeats=10), "SciPy": measure(scipy_tile, repeats=40)}
    rows[0].append(", ".join(f"{name} {ratio(peer.warm, ours.warm)}" for name, peer in peers.items()))
    ours, theirs = (measure(fitting, length) for length in (our_length, their_length))
    rows.append(["256² fit", duration(ours.warm), duration(ours.first), f"{ours.memory:.2f} GB"])
    rows[1].append(f"the package {ratio(theirs.warm, ours.warm)}")
    lengths = [[length(exponential_field(seed)) for seed in range(20)] for length in (our_length, their_length)]
    found = [f"{np.mean(values):.1f} ± {np.std(values, ddof=1):.1f}" for values in lengths]
    estimates = f"Over 20 fields the length is {found[0]}, and {found[1]} by the package."
    return f"{table(['task', 'warm', 'first', 'memory', 'faster than'], rows)}\n\n{estimates}"
