"""The prior for data whose holes are so many and so scattered that few values have all their neighbours.

A spectrum is measured from differences, so it would rest on those few. The likelihood uses every value.
"""

import math
from typing import cast

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from jaxfields.analysis.data import Data
from jaxfields.fitting.fit import fit
from jaxfields.fitting.likelihood.likelihood import likelihood
from jaxfields.models.angles.base import Exp
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.numerics.arrays import Array
from jaxfields.numerics.notices import collecting
from jaxfields.numerics.trees import replace
from jaxfields.workflows.model_selection.prior import FittedPrior

_LEAST_SURROUNDED = 0.3  # of the known values. In an image, that many are left when a quarter is missing at random
_LEAST_VALUES = 200
_TILES, _VALUES_IN_TILE = 4, 1500  # enough for a noise to about 3%


def is_sparse(values: np.ndarray) -> bool:
    known = ~np.isnan(values)
    surrounded = scipy.ndimage.binary_erosion(known, border_value=1)
    return bool(known.sum() >= _LEAST_VALUES and surrounded.sum() < _LEAST_SURROUNDED * known.sum())


def fit_sparse_prior(data: Data[np.ndarray], nugget: float | None, blur: float | bool, zoom: int) -> FittedPrior:
    """As `fit_prior`, for a power law with a blur and, in an image, one direction."""
    ndim, unit, gain = len(data.shape), min(data.spacing), float(data.gain)
    cell = unit**2 / 12 * (zoom > 1)  # the variance of a place in a cell, which the data show as a blur
    is_known = not isinstance(blur, bool) and blur > 0
    width = math.sqrt(blur**2 + cell) if is_known else 0.3 * unit
    start = SelfAffine(0.5, Exp(Fourier(0.0, cos=[0.0]) if ndim == 2 else 0.0), blur=width, dimension=ndim)
    observed = likelihood(gain * _tiles(data.values), data.spacing, ndim=ndim)
    with collecting():  # they are about the parameters' errors, which are not reported
        result = fit(start, observed, fixed=["blur"] * is_known, nugget=True if nugget is None else nugget)
    model = cast(SelfAffine, result.model)
    own = max(float(cast(Array, model.blur)) ** 2 - cell, 0)
    return FittedPrior(replace(model, blur=np.sqrt(np.array(own + cell / zoom**2))), float(result.nugget))


def _tiles(values: np.ndarray) -> np.ndarray:
    """A stack of well-filled tiles from all over the data, or the whole if it is small."""
    known = ~np.isnan(values)
    if known.sum() <= _TILES * _VALUES_IN_TILE:
        return values
    side = math.ceil((_VALUES_IN_TILE / known.mean()) ** (1 / values.ndim))
    sides = np.minimum(side, values.shape)
    tiles = sliding_window_view(values, sides)[tuple(slice(None, None, side) for side in sides)].reshape(-1, *sides)
    counts = np.count_nonzero(tiles == tiles, axis=tuple(range(1, tiles.ndim)))
    filled = np.flatnonzero(counts >= np.median(counts[counts > 0]) / 2)
    return tiles[filled[np.unique(np.linspace(0, len(filled) - 1, _TILES).astype(int))]]
