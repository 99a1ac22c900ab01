"""The law of an `LAFBF`'s tangent field as a Fourier series in direction, for many fields at once, on the host."""

from typing import NamedTuple

import numpy as np
import scipy

HURST_RANGE = 0.02, 0.98  # the spectrum's level has poles at 0 and 1
# The bells that are tried: from nearly isotropic to a half-width of 0.04, which 12 directions can just tell.
CONCENTRATIONS = np.geomspace(0.02, 500, 40)
HARMONICS = np.arange(96)  # the narrowest bell's last is 1e-4 of its first


class Tangents(NamedTuple):
    """The parameters ``(n,)`` of n tangent fields, for a pixel of 1."""

    hurst: np.ndarray
    angle: np.ndarray
    log_concentration: np.ndarray
    # Of the variance of a second difference across narrow stripes. Unlike the scale, data fix it whatever H is.
    log_level: np.ndarray

    def scale(self) -> np.ndarray:
        return np.sqrt(np.exp(self.log_level) / (4 - 4**self.hurst))

    def variograms(self, lags: np.ndarray) -> np.ndarray:
        """``(n, lags)``: ``½ scale² r^2H g(φ − angle)``."""
        turns = np.exp(-2j * np.outer(self.angle, HARMONICS))
        waves = np.exp(2j * np.outer(HARMONICS, np.arctan2(lags[:, 1], lags[:, 0])))
        shapes = ((series(self.hurst, np.exp(self.log_concentration)) * turns) @ waves).real
        return self.scale()[:, None] ** 2 * shapes * (lags**2).sum(1) ** self.hurst[:, None] / 2


def series(hurst: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """The coefficients of cos 2kΔ in g, on a new last axis: those of ``|cos|^2H`` times those of the bell."""
    h, k = hurst[..., None], HARMONICS
    first = scipy.special.gamma(2 * h + 1) / (4**h * scipy.special.gamma(1 + h) ** 2)
    powers = first * np.cumprod(np.where(k > 0, (h + 1 - k) / (h + k), 1), axis=-1)
    return np.where(k > 0, 2, 1) * powers * _bessel_ratios(concentration)


def _bessel_ratios(concentration: np.ndarray) -> np.ndarray:
    """``I_k(κ) / I_0(κ)`` for the harmonics, by the downward recurrence, which is stable and far faster than SciPy."""
    last = len(HARMONICS) - 1
    ratios = [scipy.special.ive(last, concentration) / np.maximum(scipy.special.ive(last - 1, concentration), 1e-300)]
    for k in range(last - 1, 0, -1):
        ratios.append(1 / (2 * k / concentration + ratios[-1]))
    return np.cumprod(np.stack([np.ones_like(concentration), *ratios[::-1]], axis=-1), axis=-1)
