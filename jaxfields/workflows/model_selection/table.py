"""The cells of a spectrum as data for a least-squares fit."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.spectra.binning import Binning
from jaxfields.analysis.spectra.cells import Cells
from jaxfields.workflows.model_selection.sampling import Sampling, SamplingName, sampling_for

_TAPS = np.arange(1, 7)  # on each side of the filter that correlates a noise


class CellTable:
    """The cells that laws are fitted to. Frequencies and lengths are in units of the finest step."""

    def __init__(self, cells: Cells, bins: Binning, shape: tuple[int, ...]) -> None:
        self.cells, self.ndim, self.ratios = cells, len(shape), bins.ratios
        self.rings, self.counts = bins.ring_of_cell, bins.counts
        self.extents = self.ratios * shape
        self.radii = bins.radii()
        # Half-octaves, between which a real spectrum's departures from any law are taken to be independent.
        self.groups = np.unique(np.floor(2 * np.log2(self.radii / math.pi)), return_inverse=True)[1]
        self._samplings: dict[SamplingName, Sampling] = {}

    def sampling(self, name: SamplingName) -> Sampling:
        if name not in self._samplings:
            self._samplings[name] = sampling_for(name, np.asarray(self.cells.nodes), self.ratios)
        return self._samplings[name]

    def noise(self, spread: float) -> np.ndarray:
        """The cells' densities for a noise of variance 1, smoothed along each axis by the weights ``spread^(n²)``.

        That is a Gaussian filter, and a ``spread`` of 0 leaves the noise white.
        """
        if not spread:
            return np.full(len(self.radii), math.tau**-self.ndim)
        weights = spread ** (_TAPS**2)
        sums = (weights @ self._tap_waves).reshape(self.ndim, -1, len(self.radii))
        return ((1 + 2 * sums) ** 2).prod(0).mean(0) / ((1 + 2 * weights @ weights) * math.tau) ** self.ndim

    @functools.cached_property
    def _tap_waves(self) -> np.ndarray:
        return np.cos(np.outer(_TAPS, np.asarray(self.cells.nodes).T))

    def weights(self, misfit: float) -> np.ndarray:
        """The cells' weights, if each half-octave also departs from the law by the relative amount ``misfit``."""
        weights = np.asarray(self.cells.weights)
        return weights / (1 + misfit**2 * np.bincount(self.groups, weights)[self.groups])


def _deviance_slope(cells: Cells, densities: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The derivative of `Cells.deviance` in the densities."""
    means = cells.own * densities + cells.background + 1e-35
    small = np.abs(residuals) < 1e-4
    ratios = np.minimum(cells.values / means, math.exp(30))
    return -np.where(small, 1, (ratios - 1) / np.where(small, 1, residuals)) * cells.own / means


def cell_residuals(cells: Cells, densities: np.ndarray, rough: bool) -> tuple[np.ndarray, np.ndarray]:
    """The cells' deviance residuals, and their slopes. ``rough`` ones, of the logs, forgive a far start."""
    if rough:
        means = cells.own * densities + cells.background + 1e-35
        return np.log(cells.values / means + 1e-35), np.negative(cells.own / means)
    residuals = np.asarray(cells.deviance(densities))
    return residuals, _deviance_slope(cells, densities, residuals)


class Evaluation(NamedTuple):
    residuals: np.ndarray
    jacobian: np.ndarray
    densities: np.ndarray  # of the cells


def least_squares(
    evaluate: Callable[[np.ndarray], Evaluation], start: np.ndarray, **options: object
) -> tuple["scipy.optimize.OptimizeResult", Evaluation]:
    """SciPy's solver, for a function that gives the residuals and their Jacobian together."""
    seen: dict[bytes, Evaluation] = {}

    def at(vector: np.ndarray) -> Evaluation:
        if vector.tobytes() not in seen:
            seen[vector.tobytes()] = evaluate(vector)
        return seen[vector.tobytes()]

    found = scipy.optimize.least_squares(lambda x: at(x).residuals, start, lambda x: at(x).jacobian, **options)
    return found, at(found.x)
