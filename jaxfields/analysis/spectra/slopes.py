"""The slope of the radial spectrum over a range of wavelengths, as a Hurst index, with its error from blocks."""

import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.blocks import sum_blocks, widening
from jaxfields.analysis.spectra import filters
from jaxfields.analysis.spectra.binning import Binning
from jaxfields.analysis.spectra.cells import MeasuredCells
from jaxfields.numerics.arrays import Array

_BLOCKS = {1: 16, 2: 5, 3: 3}  # along each axis
# The variance, times a ring's width in log frequency, by which its log may stray from the line at no loss of weight.
# It keeps the finest octave, which has most of the frequencies, from deciding the slope alone.
_STRAY = 0.007
_DROWNED = 0.05  # a ring that keeps less than this of its power, once a known noise is taken away, is not used


class Line(NamedTuple):
    """A power law through some rings."""

    hurst: float
    stderr: float
    widths: np.ndarray  # of the part of each ring that is in the range, in log frequency
    residuals: np.ndarray  # of the rings' logs


class Rings(NamedTuple):
    """The log of the radial spectrum. Frequencies are in radians per finest step."""

    log_radii: np.ndarray
    logs: np.ndarray
    variances: np.ndarray  # of the logs, if the field is Gaussian
    deviations: np.ndarray  # (rings, blocks): a factor of their covariance, from how blocks of the data differ
    ndim: int

    def line(self, shortest: float, longest: float) -> Line | None:
        """The fit between two wavelengths, or None if they hold too few rings. A ring at an end counts in part."""
        if len(self.logs) < 2:
            return None
        whole = np.gradient(self.log_radii)
        tops = np.minimum(self.log_radii + whole / 2, math.log(math.tau / shortest))
        widths = np.maximum(tops - np.maximum(self.log_radii - whole / 2, math.log(math.tau / longest)), 0)
        if np.count_nonzero(widths > 0.3 * whole) < 2:
            return None
        weights = widths / (self.variances * whole + _STRAY)
        places = self.log_radii - np.average(self.log_radii, weights=weights)
        contrast = weights * places / (weights @ places**2)
        slope = contrast @ self.logs
        # Blocks that happen to agree are no evidence for less error than a Gaussian field has.
        error = max(float(np.linalg.norm(contrast @ self.deviations)), math.sqrt(contrast**2 @ self.variances))
        residuals = self.logs - np.average(self.logs, weights=weights) - slope * places
        return Line(float(-(slope + self.ndim) / 2), error / 2, widths, residuals)


def radial_rings(measured: MeasuredCells, bins: Binning, gain: np.ndarray, floor: np.ndarray) -> Rings:
    """The rings of the density f, for cells that hold ``gain · f + floor``."""
    cells, rings, ndim = measured.cells, bins.ring_of_cell, bins.nodes.shape[-1]
    log_nodes = np.log(np.linalg.norm(bins.nodes / bins.ratios, axis=-1))
    counts = np.maximum(np.bincount(rings, bins.counts), 1)

    def mean(values: Array) -> np.ndarray:
        return np.bincount(rings, bins.counts * values) / counts

    log_radii = mean(log_nodes.mean(1))
    # A ring's mean is above the density at its middle, by about as much as for H = ½.
    law = mean(gain * np.exp(-(ndim + 1) * (log_nodes - log_radii[rings, None])).mean(1))
    power, total = mean(cells.values - floor), mean(cells.values)
    used = (np.bincount(rings, cells.weights) > 0) & (power > _DROWNED * total)
    power = np.where(used, power, 1)

    # Directions that hold most of the power make a ring less sure. The smooth pilot says which they are.
    level = bins.mean(measured.pilot)
    shares = bins.counts * level / (counts * np.maximum(mean(level), 1e-300))[rings]
    variances = np.bincount(rings, shares**2 / np.where(cells.weights > 0, cells.weights, 1)) * (total / power) ** 2
    deviations = _block_deviations(measured, bins, log_radii) * (total / power)[:, None]
    # The log of a mean of few powers is low by half its variance.
    logs = np.log(power / np.where(used, law, 1)) + np.minimum(variances, 1) / 2
    return Rings(log_radii[used], logs[used], variances[used], deviations[used], ndim)


def _block_deviations(measured: MeasuredCells, bins: Binning, log_radii: np.ndarray) -> np.ndarray:
    """Each block's share of the power, less its share of the data, in the half-octave of each ring."""
    shape, spectrum = measured.taper.shape[1:], measured.whitened[0]
    sides = tuple(math.ceil(size / _BLOCKS[len(shape)]) for size in shape)
    shares = sum_blocks(measured.taper[0] ** 2, sides).ravel()
    shares /= shares.sum()
    band_of_ring = np.floor(2 * (math.log(math.pi) - log_radii) / math.log(2)).clip(0).astype(np.int8)
    band_of = band_of_ring[bins.ring_of_cell][bins.cell].reshape(spectrum.shape)
    spectrum = spectrum.astype(np.complex64)
    deviations = np.zeros((band_of_ring.max() + 1, len(shares)))
    for band in np.unique(band_of_ring):
        energy = sum_blocks(filters.backward(spectrum * (band_of == band), shape) ** 2, sides).ravel()
        deviations[band] = energy / energy.sum() - shares if energy.any() else 0
    dof = max(1 / float(shares @ shares) - 1, 1)
    return deviations[band_of_ring] * math.sqrt(1 + 1 / dof) * widening(np.array(dof))
