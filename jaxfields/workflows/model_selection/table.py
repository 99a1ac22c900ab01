"""The cells of a spectrum, and the means that a density gives them, aliases included, with their derivatives."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.spectra.binning import SECTORS, Binning
from jaxfields.analysis.spectra.cells import Cells
from jaxfields.models.spectra.folding import TAIL_SPAN, Folding, interpolation_matrix

_ALIAS_NODES = {1: 16, 2: 8, 3: 5}  # enough for the log of a blurred power law, which is nearly a parabola


def angular_waves(theta: np.ndarray) -> np.ndarray:
    """``cos 2θ, sin 2θ, cos 4θ, …`` as rows, as far as the cells resolve them."""
    turns = np.cumprod(np.tile(np.exp(2j * theta), (SECTORS // 2 - 1, 1)), axis=0)
    return np.stack([turns.real, turns.imag], axis=1).reshape(-1, len(theta))


class CellTable:
    """``frequencies`` ``(q, d)`` lists where a density is needed: the cells' own nodes, and then their aliases."""

    def __init__(self, cells: Cells, bins: Binning, shape: tuple[int, ...]) -> None:
        self.cells, self.ndim, self.ratios = cells, len(shape), bins.ratios
        self.rings, self.counts = bins.ring_of_cell, bins.counts
        self.extents = self.ratios * shape
        own = (cells.nodes / self.ratios).reshape(-1, self.ndim)
        self.radii = bins.radii()
        folding = Folding.of(self.ratios.tolist(), _ALIAS_NODES[self.ndim])
        near = folding.nodes[..., None, :] + folding.shifts
        self.frequencies = np.concatenate([own, near.reshape(-1, self.ndim), folding.tail.reshape(-1, self.ndim)])
        self.log_radius = np.log(np.linalg.norm(self.frequencies, axis=1))
        self.theta = np.arctan2(self.frequencies[:, -1], self.frequencies[:, 0])
        self.waves, self.own_count = angular_waves(self.theta), len(own)
        self._window = folding.window.reshape(-1, len(folding.shifts))
        self._tail = np.tile(folding.tail_volumes, (len(folding.tail), 1)) * self.ratios.prod() / math.tau**self.ndim
        steps = cells.nodes.reshape(-1, self.ndim).T
        matrices = map(interpolation_matrix, steps, near.shape)
        self._spread = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), matrices)
        self._centre_spread = self._spread.reshape(len(self.radii), -1, self._spread.shape[1]).mean(1)
        self._closest = (np.abs(folding.shifts * self.ratios) < 3 * math.pi).all(1)
        # Half-octaves, between which a real spectrum's departures from any law are taken to be independent.
        self.groups = np.unique(np.floor(2 * np.log2(self.radii / math.pi)), return_inverse=True)[1]

    def predict(self, logs: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cells' densities and their Jacobian, from the log density ``(q,)`` and its Jacobian ``(q, p)``.

        Given only the first ``own_count`` entries, it leaves the aliases out.
        """
        count, size, values = len(self.radii), slopes.shape[1], np.exp(np.clip(logs, -200, 200)) / self.ratios.prod()
        own = values[: self.own_count].reshape(count, 1, -1)
        means, jacobian = own.sum(2)[:, 0], (own @ slopes[: self.own_count].reshape(count, -1, size))[:, 0]
        if len(logs) > self.own_count:
            end = self.own_count + self._window.size
            near = values[self.own_count : end].reshape(self._window.shape) * self._window
            far = values[end:].reshape(self._tail.shape) * self._tail
            rate = np.maximum(np.log(far[:, -1 - TAIL_SPAN] / far[:, -1]) / TAIL_SPAN, 1e-3)
            far[:, -1] /= -np.expm1(-rate)  # the last term stands for the geometric series after it
            near_slopes = slopes[self.own_count : end].reshape(*near.shape, size)
            # Under blur the log of a sum of aliases has creases, but that of each one is a parabola.
            close = self._closest
            totals = np.vstack([near[:, close].T, near[:, ~close].sum(1) + far.sum()]) + 1e-300
            rest = (near[:, None, ~close] @ near_slopes[:, ~close])[:, 0] + far.ravel() @ slopes[end:]
            moves = np.concatenate([near_slopes[:, close], (rest / totals[-1][:, None])[:, None]], axis=1)
            aliases = np.exp(np.minimum(self._spread @ np.log(totals.T), 200)).reshape(count, -1, len(totals))
            means = means + aliases.sum((1, 2))
            # The Jacobian need not be exact, so the aliases' slopes are those at the cell's centre.
            centres = (self._centre_spread @ moves.reshape(len(moves), -1)).reshape(count, len(totals), size)
            jacobian = jacobian + (aliases.sum(1)[:, None] @ centres)[:, 0]
        return means / own.shape[2], jacobian / own.shape[2]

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
