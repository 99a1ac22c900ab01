"""Finding straight grooves: a ridge through the spectrum's origin that is too narrow for its cells."""

import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.spectra.binning import Binning
from jaxfields.analysis.spectra.cells import Cells, MeasuredCells

_BAND = 3.5  # lattice steps each side of the ridge, which hold nearly all that the taper spreads it over
_BESIDE = np.array([-7.0, -5.5, -4.0, 4.0, 5.5, 7.0])  # steps to the lines that it is compared with
_LOG_SCATTER = 1.65  # of the log of a tapered periodogram, less the mean of six others
_THRESHOLD = 6.0  # standard errors, for the best of a thousand lines and of all their lengths
_LEAST_CONTRAST = 1.0  # in log power
_TAPER_SPREAD = 0.3  # the variance that the taper adds to the ridge's width, in squared steps


class Ridge(NamedTuple):
    angle: float
    length: float
    band: np.ndarray  # which frequencies of the lattice it covers


def find_ridge(measured: MeasuredCells, bins: Binning, shape: tuple[int, ...]) -> Ridge | None:
    extents = bins.ratios * shape
    rings = bins.ring_of_cell[bins.cell]
    totals = np.bincount(rings, bins.copies)
    levels = np.log(np.bincount(rings, bins.copies * measured.pilot)[totals > 0] / totals[totals > 0] + 1e-300)
    logs = np.log(measured.debiased() + 1e-300) - np.interp(bins.place, np.flatnonzero(totals) + 0.5, levels)
    # The taper itself leaks along the axes, where the spectrum is steep.
    logs = np.where(measured.expected < 1.5 * measured.pilot, logs, np.nan).reshape(shape[0], -1)

    # Lines are laid out in lattice steps, so that they are evenly tried whatever the image's shape.
    count = min(2 * max(shape), 512)
    turns, radii = np.arange(count) * (math.pi / count), np.arange(2, min(max(shape) // 2, 128))
    units = np.stack([np.cos(turns), np.sin(turns)])[:, :, None]

    def line(offset: float) -> np.ndarray:
        i, j = np.rint(units * radii + offset * np.stack([-units[1], units[0]])).astype(int)
        i, j = np.where(j < 0, -i, i), np.abs(j)
        inside = (2 * np.abs(i) < shape[0]) & (2 * j < shape[1])
        return np.where(inside, logs[i % shape[0], np.minimum(j, shape[1] // 2)], np.nan)

    contrasts = line(0) - sum(map(line, _BESIDE)) / len(_BESIDE)
    counts, sums = np.cumsum(~np.isnan(contrasts), axis=1), np.nancumsum(contrasts, axis=1)
    scores = np.where((counts >= 6) & (sums > _LEAST_CONTRAST * counts), sums / np.sqrt(np.maximum(counts, 1)), 0)
    if not scores.size or scores.max() < _THRESHOLD * _LOG_SCATTER:
        return None
    across = units[:, scores.max(1).argmax(), 0] / extents
    return _refined(math.atan2(across[1], across[0]), np.exp(np.nan_to_num(logs.ravel(), nan=-np.inf)), bins, extents)


def beside(ridge: Ridge, measured: MeasuredCells, bins: Binning) -> Cells:
    """The cells without the ridge's frequencies."""
    cells, outside = measured.cells, bins.mean(~ridge.band)
    values = bins.mean(measured.debiased() * ~ridge.band) / np.maximum(outside, 1e-9)
    touched = outside < 1
    return cells._replace(
        values=np.where(touched & (outside > 0), values, cells.values),
        own=np.where(touched, 1, cells.own),
        background=np.where(touched, 0, cells.background),
        weights=cells.weights * outside,
    )


def _refined(angle: float, power: np.ndarray, bins: Binning, extents: np.ndarray) -> Ridge:
    """The ridge's angle and width, from the moments of the power, relative to its ring's, near this line."""
    first, second = bins.vectors()
    for _ in range(3):
        cos, sin = math.cos(angle), math.sin(angle)
        step = math.tau * math.hypot(sin / extents[0], cos / extents[1])
        out, aside = first * cos + second * sin, second * cos - first * sin
        band = (np.abs(aside) < _BAND * step) & (bins.copies > 0)
        weights, out, aside = power[band] ** 2, out[band], aside[band]  # squared, so that the background drops out
        angle += (weights * out) @ aside / max((weights * out) @ out, 1e-300)
    # Squaring a Gaussian halves its variance.
    width = math.sqrt(max(2 * weights @ aside**2 / max(weights.sum(), 1e-300) / step**2 - _TAPER_SPREAD, 0))
    # Longer than 0.4 of the image, grooves cannot be told from endless ones, and they cost the sampler room.
    length = 1 / (step * min(max(width, 0.4), 1.3))
    return Ridge(angle, 2 ** (round(2 * math.log2(length)) / 2), band)
