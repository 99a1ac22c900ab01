"""Fields made with NumPy alone, so that estimators are tested against something other than our samplers."""

import functools
import itertools

import numpy as np


def surface(seed, hurst=0.5, shape=(128, 128), blur=0.0, stretch=1.0, angle=0.0, half_width=np.pi):
    """A corner of a periodic field, in units of its rms step. One ring of aliases stands in for sampling at points."""
    torus = [2 * size for size in shape]
    amplitude = _amplitude(hurst, *torus, blur, stretch, angle, half_width)
    field = np.fft.irfft2(amplitude * np.fft.rfft2(np.random.default_rng(seed).normal(size=torus)), torus)
    field = field[: shape[0], : shape[1]]
    return field / np.sqrt((np.diff(field, axis=0).var() + np.diff(field).var()) / 2)


@functools.lru_cache(maxsize=4)
def _amplitude(hurst, rows, columns, blur, stretch, angle, half_width):
    power = 0
    for i, j in itertools.product((-1, 0, 1), repeat=2):
        xi = np.fft.fftfreq(rows)[:, None] + i + 1j * (np.fft.rfftfreq(columns) + j)
        turned = xi * np.exp(-1j * angle)
        square = np.where(xi == 0, np.inf, turned.real**2 + (stretch * turned.imag) ** 2)
        inside = np.abs(np.angle(turned**2)) <= 2 * half_width
        power = power + inside * square ** (-hurst - 1) * np.exp(-((2 * np.pi * blur * np.abs(xi)) ** 2))
    return np.sqrt(power)


def paths(seed, hursts, size=1024):
    """Exact fractional Brownian paths, one for each index, by Davies and Harte's method."""
    powers = np.abs(np.arange(-1.0, size + 2)) ** (2 * np.reshape(hursts, (-1, 1)))
    covariance = np.diff(powers, 2) / 2
    spectrum = np.fft.rfft(np.concatenate([covariance, covariance[:, -2:0:-1]], axis=1)).real
    noise = np.fft.rfft(np.random.default_rng(seed).normal(size=(len(spectrum), 2 * size)))
    return np.fft.irfft(np.sqrt(spectrum) * noise)[:, :size].cumsum(1)
