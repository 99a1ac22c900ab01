"""Everything that is measured on gridded data before a law is chosen for them."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxfields.analysis.data import Data, check_not_planar
from jaxfields.analysis.spectra.binning import Binning, binning, spacing_ratios
from jaxfields.analysis.spectra.cells import MeasuredCells, measure_cells
from jaxfields.analysis.spectra.filters import check_sides
from jaxfields.analysis.spectra.rounding import is_coarse, rounding_density
from jaxfields.analysis.spectra.slopes import Rings, radial_rings
from jaxfields.numerics.notices import Refusal
from jaxfields.workflows.model_selection.grooves import Ridge, beside, find_ridge
from jaxfields.workflows.model_selection.table import CellTable


class Evidence(NamedTuple):
    bins: Binning
    measured: MeasuredCells
    ridge: Ridge | None
    rounding: np.ndarray  # the cells' density that is owed to coarse rounding; finer rounding is white noise
    table: CellTable  # the cells beside the ridge, with that density as a background
    side: float  # in finest steps: of a square or cube as large as the known region

    @classmethod
    def of(cls, data: Data[np.ndarray]) -> Self:
        check_sides(data.shape)
        check_not_planar("data", data)
        bins = binning(data.shape, spacing_ratios(data.spacing))
        measured = measure_cells(data.values[None], np.float64(2 * math.log(data.gain)), bins)
        if (measured.cells.weights > 0).sum() < 8:
            raise Refusal("too-small", "data are too small, or too much is missing, to tell how the spectrum falls")
        ridge = find_ridge(measured, bins, data.shape) if len(data.shape) == 2 else None
        cells = measured.cells if ridge is None else beside(ridge, measured, bins)
        rounding = np.zeros(len(bins.counts))
        if is_coarse(data.values, data.rounding):
            rounding = np.asarray(bins.mean(rounding_density(data.values, data.rounding)))
        cells = cells._replace(background=cells.background + cells.own * rounding)
        side = (np.count_nonzero(data.values == data.values) * bins.ratios.prod()) ** (1 / len(data.shape))
        return cls(bins, measured, ridge, rounding, CellTable(cells, bins, data.shape), float(side))

    def rings(self, alias_gain: np.ndarray) -> Rings:
        """The surface's own radial spectrum, if aliases have raised each cell by this factor."""
        return radial_rings(self.measured, self.bins, alias_gain, self.rounding)

    def structure_tensor(self) -> np.ndarray:
        """The mean of ``u uᵀ`` over the directions u of frequency, weighted by power. Every ring counts by its size."""
        bins, rings = self.bins, self.bins.ring_of_cell
        units = bins.nodes / bins.ratios
        units = units / np.linalg.norm(units, axis=-1, keepdims=True)
        # Only the rings that are whole in every direction, and that aliases and noise touch least.
        used = (bins.radii() < math.pi / 2 / bins.ratios.max()) & (self.measured.cells.weights > 0)
        power = bins.counts * self.measured.cells.values * (used if used.any() else 1)
        weights = power / np.maximum(np.bincount(rings, power), 1e-300)[rings] * np.bincount(rings, bins.counts)[rings]
        return np.einsum("c,cni,cnj->ij", weights / weights.sum(), units, units) / units.shape[1]

    def unevenness(self) -> float:
        """How much more the power differs between blocks of the data than a Gaussian field's would."""
        return float(np.sqrt(np.mean(np.sum(self.measured.cells.excess[:, :-1] ** 2, axis=1))))
