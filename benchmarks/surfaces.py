"""Surfaces with a known law, as an instrument would see them, drawn with NumPy alone."""

import itertools

import numpy as np
import scipy.fft
import scipy.interpolate
import scipy.ndimage


def surface(
    seed: int,
    hurst: float,
    roll_off: float | None = None,
    blur: float = 0.0,
    noise: float = 0.0,
    *,
    size: int = 512,
    sharp: bool = False,
    aliases: bool = True,
    cell_means: bool = False,
    noise_blur: float = 0.0,
) -> np.ndarray:
    """A corner of a periodic surface twice as large. Lengths are in pixels, and noise in rms steps of one pixel.

    With ``aliases`` the values are point samples of the continuous field. Without, they are Fourier filtered.
    With ``cell_means`` each is the mean over its pixel. ``noise_blur`` is the σ of a filter that correlates the noise.
    """
    random, torus = np.random.default_rng(seed), 2 * size
    level = 0.0 if roll_off is None else (2 * np.pi / roll_off) ** 2

    def density(squares: np.ndarray) -> np.ndarray:
        knee = np.maximum(squares, level) if sharp else squares + level
        return np.maximum(knee, 1e-12) ** (-hurst - 1) * np.exp(-(blur**2) * squares)

    half = 2 * np.pi * np.fft.rfftfreq(torus)
    quadrant = density(half[:, None] ** 2 + half**2)
    if cell_means:
        shifted = [half + 2 * np.pi * turn for turn in range(-2, 2)]
        damping = [np.sinc(along / (2 * np.pi)) ** 2 for along in shifted]
        pairs = itertools.product(zip(shifted, damping, strict=True), repeat=2)
        quadrant = sum(density(u[:, None] ** 2 + v**2) * np.outer(a, b) for (u, a), (v, b) in pairs)
    elif aliases:
        coarse, reach = np.linspace(0, np.pi, 65), 12
        shifts = (coarse[:, None] + 2 * np.pi * np.arange(-reach, reach + 1)) ** 2
        terms = density(shifts[:, None, :, None] + shifts[None, :, None, :])
        terms[:, :, reach, reach] = 0
        # Beyond the square of aliases that were summed, the integral of the power law.
        edge, arc = (2 * reach + 1) * np.pi, np.cos(np.linspace(0, np.pi / 4, 200)) ** (2 * hurst)
        rest = 0.0 if blur else arc.mean() * edge ** (-2 * hurst) / (4 * np.pi * hurst)
        logs = np.log(terms.sum((2, 3)) + rest + 1e-300)
        quadrant += np.exp(scipy.interpolate.RectBivariateSpline(coarse, coarse, logs)(half, half))
    quadrant[0, 0] = 0
    amplitudes = np.sqrt(np.concatenate([quadrant, quadrant[-2:0:-1]]))
    field = scipy.fft.irfft2(amplitudes * scipy.fft.rfft2(random.normal(size=(torus, torus))))[:size, :size]
    field /= np.diff(field).std()
    errors = scipy.ndimage.gaussian_filter(random.normal(size=field.shape), noise_blur, mode="wrap")
    return field + noise * errors / (errors.std() if noise_blur else 1)
