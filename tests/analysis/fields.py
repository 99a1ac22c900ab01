"""Fields made with NumPy alone, so that estimators are tested against something other than our samplers."""

import functools
import itertools

import numpy as np
import scipy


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


def exact_surfaces(seed, hurst, count, side=128):
    """Fractional Brownian surfaces but for a random tilt, which second differences ignore, by Stein's method."""
    alpha, reach = 2 * hurst, 1 if hurst <= 0.75 else 2
    beta = (reach - 1) * alpha * (2 - alpha) / 18
    square = (alpha - 4 * beta) / 2
    size = scipy.fft.next_fast_len(int(2 * reach * side * 2**0.5) + 1, real=True)
    lags = np.fft.fftfreq(size, 1 / size) / (side * 2**0.5)
    r = np.hypot(lags[:, None], lags)
    tail = beta * (reach - r).clip(0) ** 3 / r.clip(1)
    amplitude = np.sqrt(np.fft.rfft2(np.where(r < 1, 1 + beta - square - r**alpha + square * r**2, tail)).real.clip(0))
    random, amplitude = np.random.default_rng(seed), amplitude.astype(np.float32)
    for _ in range(count):
        noise = scipy.fft.rfft2(random.standard_normal((size, size), np.float32))
        yield scipy.fft.irfft2(amplitude * noise, (size, size))[:side, :side]
