"""Mean squared second differences at many lags: those of the data, and those that a spectrum gives."""

import math

import numpy as np

from jaxfields.analysis.spectra.binning import Binning
from jaxfields.analysis.spectra.cells import MeasuredCells
from jaxfields.numerics.differences import second_differences

DIRECTIONS: dict[int, list[tuple[int, ...]]] = {
    1: [(1,)],
    2: [(1, 0), (0, 1), (1, 1), (1, -1)],
    3: [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
}


class Lags:
    """Steps of 1, 2, 3, 4, 6, 8, … up to a sixth of each side, along the axes and an image's diagonals.

    ``kernel @ densities`` gives the mean squares for these densities on the cells.
    """

    def __init__(self, values: np.ndarray, bins: Binning, measured: MeasuredCells) -> None:
        steps = sorted({1} | {factor * 2**power for factor in (2, 3) for power in range(24)})
        offsets = [step * np.array(way) for way in DIRECTIONS[values.ndim] for step in steps]
        offsets = [offset for offset in offsets if (6 * np.abs(offset) <= values.shape).all()]
        found = np.array([_mean_square(values, offset) for offset in offsets])
        usable = (found[:, 0] > 0) & (found[:, 1] >= 16)
        self.offsets, (self.squares, self.counts) = np.array(offsets)[usable], found[usable].T
        # Within a cell the density is taken to vary as the pilot does.
        self._bins, self._shares = bins, measured.pilot / bins.mean(measured.pilot)[bins.cell] * bins.copies
        self._shares *= math.tau**values.ndim / values.size
        self.kernel = np.array([self._row(offset) for offset in self.offsets]).reshape(-1, len(bins.counts))

    def _row(self, offset: np.ndarray) -> np.ndarray:
        wave = math.prod(np.exp(0.5j * step * along) for step, along in zip(offset, self._bins.axes, strict=True))
        sines = np.square(np.imag(wave)).ravel()
        return np.bincount(self._bins.cell, 16 * sines * sines * self._shares)

    def subtract(self, densities: np.ndarray) -> np.ndarray:
        """Take a known noise, with these densities on the cells, out of the mean squares. It gives the noise's own."""
        own = self.kernel @ densities
        self.squares = np.maximum(self.squares - own, 0.02 * self.squares)
        return own

    def relative_errors(self) -> np.ndarray:
        """Of the mean squares, roughly, for a Gaussian fractal."""
        return np.sqrt(4 * np.linalg.norm(self.offsets, axis=1) ** self.offsets.shape[1] / self.counts)


def _mean_square(values: np.ndarray, offset: np.ndarray) -> tuple[float, int]:
    second = second_differences(values, offset)
    total = np.vdot(second, second)
    if np.isnan(total):
        second = second[~np.isnan(second)]
        total = second @ second
    return float(total) / max(second.size, 1), second.size
