"""The Hurst index by the debiased Whittle likelihood (Sykulski and others, 2019), on the host in float64.

The increments along each line are fractional Gaussian noise. Their periodogram is compared with its exact
mean, which allows for the line's length and its holes. Neighbouring lines repeat each other at low
frequencies, so those count for less, and the error comes from blocks of the score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.blocks import Blocks, block_sides, sum_blocks, widening

_INSIDE = (0.005, 0.995)  # at 0 and 1 the covariance is singular
_SHORT_SERIES = 2**13  # up to here there are too few blocks, and the error comes from the Fisher information


class LineSpectra(NamedTuple):
    axis: int
    increments: np.ndarray  # with the axis last, and 0 where missing
    known: np.ndarray
    periodogram: np.ndarray  # pooled over the lines, without frequency 0
    weights: np.ndarray  # of the frequencies; they average to 1
    overlap: np.ndarray  # how many pairs of increments each lag has

    def log_shape(self, hurst: float) -> np.ndarray:
        """The log of the periodogram's mean, less its own mean. Outside (0, 1) it goes on in a straight line."""
        inside = float(np.clip(hurst, *_INSIDE))
        if inside != hurst:
            return self.log_shape(inside) + (hurst - inside) * self.slope(inside)
        lags = np.arange(2.0, len(self.overlap))
        bend = np.expm1(2 * hurst * np.log1p(1 / lags)) + np.expm1(2 * hurst * np.log1p(-1 / lags))
        covariance = np.concatenate([[0.5, 2 ** (2 * hurst - 1) - 1], lags ** (2 * hurst) * bend / 2])
        log_mean = np.log(np.fft.rfft(covariance * self.overlap).real[1:])
        return log_mean - self.average(log_mean)

    def slope(self, hurst: float) -> np.ndarray:
        centre = float(np.clip(hurst, _INSIDE[0] + 2e-3, _INSIDE[1] - 2e-3))
        return (self.log_shape(centre + 1e-3) - self.log_shape(centre - 1e-3)) / 2e-3

    def average(self, terms: np.ndarray) -> float:
        """Over all non-zero frequencies, of which each here but the Nyquist stands for two."""
        count = len(self.overlap)
        return (2 * terms @ self.weights - (count % 2 == 0) * terms[-1] * self.weights[-1]) / (count - 1)

    def level(self, hurst: float) -> float:
        return self.average(self.periodogram * np.exp(-self.log_shape(hurst)))


def _lines(values: np.ndarray, axis: int, ndim: int, noise: bool) -> LineSpectra:
    increments = np.moveaxis(values if noise else np.diff(values, axis=axis), axis, -1)
    known, count = ~np.isnan(increments), increments.shape[-1]
    if count < 8 or not known.any():
        raise ValueError(f"method='whittle' needs lines of at least 8 increments with data; got {count}")
    increments = np.where(known, increments - increments[known].mean(), 0)
    periodogram = (np.abs(np.fft.rfft(increments.reshape(-1, count))) ** 2).sum(0)[1:]
    overlap = np.fft.irfft((np.abs(np.fft.rfft(known.reshape(-1, count), 2 * count)) ** 2).sum(0))[:count]
    weights = np.sin(np.pi * np.fft.rfftfreq(count)[1:]) ** (ndim - 1)
    lines = LineSpectra(axis, increments, known, periodogram, weights, overlap)
    return lines._replace(weights=weights / lines.average(np.ones(len(weights))))


def whittle(values: np.ndarray, ndim: int, axes: Sequence[int], noise: bool) -> tuple[float, float]:
    """The estimate and its standard error, from the lines along ``axes`` of the last ``ndim`` axes."""
    families = [_lines(values, axis - ndim, ndim, noise) for axis in axes]
    sizes = [lines.known.sum() for lines in families]

    def loss(hurst: float) -> float:
        return sum(size * np.log(lines.level(hurst)) for size, lines in zip(sizes, families, strict=True))

    hurst = scipy.optimize.minimize_scalar(loss, bounds=(-1, 2), options={"xatol": 1e-7}).x
    slopes = [lines.slope(hurst) for lines in families]
    information = sum(n * lines.average(s**2) for n, lines, s in zip(sizes, families, slopes, strict=True)) / 2
    if values.size == values.shape[-1] <= _SHORT_SERIES:
        return hurst, information**-0.5

    score = np.zeros(values.shape)
    for lines, slope in zip(families, slopes, strict=True):
        # The score is a quadratic form with a short kernel, so it splits into terms that belong to places.
        count = len(lines.overlap)
        gain = np.append(0, lines.weights * slope * np.exp(-lines.log_shape(hurst)))
        filtered = np.fft.irfft(np.fft.rfft(lines.increments) * gain, count)
        terms = lines.increments * filtered * (lines.known.sum() / (2 * lines.level(hurst)))
        np.moveaxis(score, lines.axis, -1)[..., :count] += terms
    sides = block_sides(values.shape[-ndim:], 8)
    stacks = (terms.reshape(1, -1, *values.shape[-ndim:]) for terms in (score, ~np.isnan(values)))
    blocks = Blocks.pooled(*(sum_blocks(terms, sides) for terms in stacks))
    energies = np.sum([(lines.increments**2).sum(tuple(range(-ndim, 0))).ravel() for lines in families], axis=0)
    error, dof = blocks.error(np.ones(1), energies / energies.sum())
    return hurst, float(error * blocks.counts.sum() / information * widening(dof))
