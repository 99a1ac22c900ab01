"""Fitting the `Detail` that makes a law's samples as rough as the data, at every scale and in every direction.

The spline is fitted to the spectrum's cells and to the data's own second differences together. The taper discounts
an image's edges and the differences do not, so for uneven data they disagree, and the differences are what one sees.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.spectra.binning import Binning
from jaxfields.analysis.spectra.cells import Cells
from jaxfields.models.spectra.detail import Detail, Grooves, angular_spline, groove_profile, radial_spline
from jaxfields.models.transform import rays
from jaxfields.numerics.arrays import Array
from jaxfields.workflows.model_selection.candidate import Candidate, Values
from jaxfields.workflows.model_selection.evidence import Evidence
from jaxfields.workflows.model_selection.grooves import Ridge
from jaxfields.workflows.model_selection.lags import Lags
from jaxfields.workflows.model_selection.sampling import Sampling, angular_waves
from jaxfields.workflows.model_selection.table import (
    CellTable,
    Evaluation,
    cell_residuals,
)

_KNOTS_PER_OCTAVE, _RIDGE_KNOTS_PER_OCTAVE, _ANGLES = 2, 4, 12
_CELL_ERROR, _LAG_ERROR = 0.15, 0.01  # relative: how closely it is worth matching a cell, and a mean square
# One over the expected size of the spline's bends across scale, its steps round the circle, and its values.
_BEND, _STEP, _SIZE = 1.5, 1.2, 0.1
_HEIGHT_ERROR = 0.05  # likewise, of the variance about the best plane
_DECIMALS = 3  # of the saved coefficients, which are logs


class DetailFit(NamedTuple):
    detail: Detail
    noise: float  # its variance


def _basis(pairs: list[tuple[Array, Array]], count: int) -> np.ndarray:
    matrix = np.zeros((len(pairs[0][0]), count))
    for index, weight in pairs:
        matrix[np.arange(len(matrix)), index] += weight
    return matrix


def _spline_basis(sampling: Sampling, wavelengths: np.ndarray, rows: int, columns: int) -> np.ndarray:
    radial = _basis(radial_spline(sampling.log_radius, wavelengths, rows), rows)
    if columns == 1:
        return radial
    angular = _basis(angular_spline(sampling.theta, columns), columns)
    return (radial[:, :, None] * angular[:, None]).reshape(len(radial), -1)


def _left_by_plane(frequencies: np.ndarray, extents: np.ndarray) -> np.ndarray:
    """The share of a wave's variance that is left in a box once its best plane is taken away."""
    phases = np.abs(frequencies * extents / 2) + 1e-9
    level, tilt = (scipy.special.spherical_jn(order, phases) ** 2 for order in (0, 1))
    others = [np.delete(level, axis, -1).prod(-1) for axis in range(len(extents))]
    return np.maximum(1 - level.prod(-1) - 3 * (tilt * np.stack(others, -1)).sum(-1), 0)


def _height_rule(table: CellTable) -> Sampling:
    """A quadrature for the variance about the best plane. It sees the waves that are too long for cells and lags."""
    units, share = rays(table.ndim, 24)
    radii = np.exp(np.arange(math.log(0.5 / table.extents.max()), math.log(math.pi), 0.2))
    frequencies = (radii[:, None, None] * units).reshape(1, -1, table.ndim)
    volumes = np.repeat(0.2 * share * radii**table.ndim, len(units)) * table.ratios.prod()
    return Sampling(frequencies, volumes * _left_by_plane(frequencies, table.extents), table.ratios)


def _knots(longest: float, shortest: float, per_octave: int) -> tuple[np.ndarray, int]:
    return np.array([longest, shortest]), max(math.ceil(per_octave * math.log2(longest / shortest)), 2) + 1


class _RidgeTerms:
    """The ridge as masses along its line: what they add to bins along it, to the cells, and to the mean squares."""

    def __init__(
        self, ridge: Ridge, candidate: Candidate, values: Values, table: CellTable, bins: Binning, lags: Lags
    ) -> None:
        unit = np.array([math.cos(ridge.angle), math.sin(ridge.angle)])
        step, nyquist = math.tau * np.linalg.norm(unit / table.extents), math.pi / np.abs(unit * table.ratios).max()
        self.wavelengths, count = _knots(math.tau / step, math.tau / (0.8 * nyquist), _RIDGE_KNOTS_PER_OCTAVE)
        log_radii = np.arange(math.log(step / 4), math.log(nyquist), 0.01)
        radii, waves = np.exp(log_radii), angular_waves(np.full(len(log_radii), ridge.angle))
        self.basis = _basis(radial_spline(log_radii, self.wavelengths, count), count)
        logs = candidate.log_density(values, log_radii, waves, 2)[0] + groove_profile(
            log_radii, 0.0, self.wavelengths[1]
        )
        self.masses = np.exp(logs) * (2 * 0.01 * radii * math.sqrt(math.tau) / ridge.length)

        def bin_of(radii: np.ndarray) -> np.ndarray:
            whole = np.maximum(np.rint(radii / step), 1)
            return np.floor(_RIDGE_KNOTS_PER_OCTAVE * np.log2(np.minimum(whole, nyquist / step))).astype(int)

        first, second = (part[ridge.band] for part in bins.vectors())
        self.bins, self.areas = bin_of(np.abs(first * unit[0] + second * unit[1])), bins.copies[ridge.band]
        self.areas = self.areas * math.tau**2 / table.extents.prod() * table.ratios.prod()
        size = max(self.bins.max(), bin_of(radii).max()) + 1
        self.from_masses = (bin_of(radii) == np.arange(size)[:, None]) * 1.0
        self.from_cells = np.zeros((size, len(bins.counts)))
        np.add.at(self.from_cells, (self.bins, bins.cell[ridge.band]), self.areas)
        out, along = (lags.offsets * table.ratios) @ unit, (lags.offsets * table.ratios) @ [-unit[1], unit[0]]
        once, twice = (
            np.cos(k * np.outer(out, radii)) * np.exp(-((k * along / ridge.length) ** 2) / 2)[:, None] for k in (1, 2)
        )
        self.to_lags = 6 - 8 * once + 2 * twice
        self.to_height = _left_by_plane(radii[:, None] * unit, table.extents)


def _gauss_newton(evaluate: Callable[[np.ndarray], Evaluation], vector: np.ndarray, rounds: int) -> np.ndarray:
    """By the normal equations. SciPy's solver takes an SVD at each step, which is slow for hundreds of knots."""
    here = evaluate(vector)
    for _ in range(rounds):
        loss = here.residuals @ here.residuals
        step = np.linalg.solve(here.jacobian.T @ here.jacobian, here.jacobian.T @ here.residuals)
        step *= min(1, 4 / max(np.abs(step).max(), 1e-9))  # no factor changes by more than e⁴ at once
        for share in (1, 0.4, 0.1, 0.02):
            trial = evaluate(vector - share * step)
            gain = loss - trial.residuals @ trial.residuals
            if gain > 0:
                break
        else:
            break
        vector, here = vector - share * step, trial
        if gain < 0.005 * loss and share == 1:  # a short step gains little even far from the optimum
            break
    return vector


def fit_detail(
    candidate: Candidate, values: Values, evidence: Evidence, lags: Lags, variance: float, unit: float
) -> DetailFit:
    """The detail on a law with one regime.

    ``variance`` is the data's, about their best plane. ``unit`` is the finest spacing, in the user's units.
    """
    table, bins, ridge = evidence.table, evidence.bins, evidence.ridge
    cells, logs = table.cells, candidate.on_table(values, table)[0]
    sampling = table.sampling(candidate.sampling)
    wavelengths, rows = _knots(table.extents.max(), math.tau / table.radii.max(), _KNOTS_PER_OCTAVE)
    columns = _ANGLES if table.ndim == 2 else 1
    heights = _height_rule(table)
    height_logs = candidate.log_density(values, heights.log_radius, heights.waves, table.ndim)[0]
    basis, height_basis = (_spline_basis(each, wavelengths, rows, columns) for each in (sampling, heights))
    around = np.eye(columns) - np.roll(np.eye(columns), 1, axis=0)
    penalties = [
        np.kron(_BEND * np.diff(np.eye(rows), 2, axis=0), np.eye(columns)),
        np.kron(np.eye(rows), _STEP * around),
    ]
    # The noise is the last parameter. It yields only where the data have less power than it in some direction.
    penalties, tail = [np.vstack([*penalties, _SIZE * np.eye(rows * columns)])], [np.full((1, 1), 10.0)]
    white = math.exp(values["noise"]) / math.tau**table.ndim if candidate.noise else 0.0

    # Each observation is linear in the cells' densities and the ridge's masses.
    observed = [cells, _plain(lags.squares, np.full(len(lags.squares), _LAG_ERROR**-2))]
    observed.append(_plain(np.array([variance]), np.array([_HEIGHT_ERROR**-2])))
    from_cells = np.vstack([np.eye(len(cells.values)), lags.kernel, np.zeros(len(cells.values))])
    height_row, from_masses, terms = len(from_cells) - 1, None, None
    if ridge is not None:
        terms = _RidgeTerms(ridge, candidate, values, table, bins, lags)
        debiased, size = evidence.measured.debiased(), len(terms.from_masses)
        # A ridge is one line of the band's seven, and a frequency and its opposite are one.
        weights = np.bincount(terms.bins, bins.copies[ridge.band], size) / 14
        observed.append(_plain(np.bincount(terms.bins, terms.areas * debiased[ridge.band], size), weights))
        from_cells = np.vstack([from_cells, terms.from_cells])
        from_masses = np.vstack(
            [np.zeros((len(cells.values), len(terms.masses))), terms.to_lags, terms.to_height, terms.from_masses]
        )
        count = terms.basis.shape[1]
        penalties.append(np.vstack([np.diff(np.eye(count), axis=0), _SIZE * np.eye(count)]))
    target = Cells._make([*(np.concatenate([part[k] for part in observed]) for k in range(4)), None, None, None])
    errors = np.repeat([_CELL_ERROR, 0, 0, _CELL_ERROR][: len(observed)], [len(part.values) for part in observed])
    roots = np.sqrt(target.weights / (1 + errors**2 * target.weights))
    penalty = scipy.linalg.block_diag(*penalties, *tail)
    penalty = np.linalg.qr(penalty, mode="r")  # the same penalty in fewer rows
    mixing = scipy.sparse.csr_array(from_cells)

    def evaluate(vector: np.ndarray, rough: bool) -> Evaluation:
        spline, gains = np.split(vector[:-1], [rows * columns])
        densities, jacobian = sampling.means(logs + basis @ spline, basis)
        noise = np.full((len(densities), 1), white * math.exp(min(vector[-1], 0)))
        means, slopes = mixing @ (densities + noise[:, 0]), [mixing @ jacobian, mixing @ noise]
        height, height_slopes = heights.means(height_logs + height_basis @ spline, height_basis)
        means[height_row], slopes[0][height_row] = height[0] + noise[0, 0] * math.tau**table.ndim, height_slopes[0]
        if terms is not None and from_masses is not None:
            masses = terms.masses * np.exp(terms.basis @ gains)
            means = means + from_masses @ masses
            slopes.insert(1, from_masses * masses @ terms.basis)
        residuals, slope = cell_residuals(target, means, rough)
        jacobian = np.vstack([(roots * slope)[:, None] * np.hstack(slopes), penalty])
        return Evaluation(np.concatenate([roots * residuals, penalty @ vector]), jacobian, densities + noise[:, 0])

    vector = np.zeros(len(penalty))
    for rough, rounds in ((True, 6), (False, 20)):
        vector = _gauss_newton(functools.partial(evaluate, rough=rough), vector, rounds)

    spline, gains = np.split(vector[:-1].round(_DECIMALS), [rows * columns])
    grooves = None
    if ridge is not None and terms is not None:
        grooves = Grooves(unit * terms.wavelengths, gains, ridge.angle, unit * ridge.length)
    detail = Detail(unit * wavelengths, spline.reshape(rows, columns) if columns > 1 else spline, grooves)
    return DetailFit(detail, white * math.exp(min(vector[-1], 0)) * math.tau**table.ndim)


def _plain(values: np.ndarray, weights: np.ndarray) -> Cells:
    return Cells(
        values,
        np.ones(len(values)),
        np.zeros(len(values)),
        np.where(values > 0, weights, 0),
        np.zeros(0),
        np.zeros(0),
        0.0,
    )
