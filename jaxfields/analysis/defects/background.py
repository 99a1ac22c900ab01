"""What lies round or under a surface and is no part of it: a constant surround, and a smooth polynomial."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.numerics.differences import second_differences

_FLAT_SIDE = {1: 64, 2: 7, 3: 5}  # of a patch whose values are all equal, for it not to be chance
# With more equal neighbours than this, flat patches are the terraces of coarse rounding, or the data are a mosaic.
_MOST_TIES = 0.6
_DEGREE = 4
_DOMINANT = 0.7  # of the second differences at an eighth of the side. A fractal's own polynomial has under 0.3
_MOST_FITTED = 2**14  # points, which is ample for a polynomial


def _ties(values: np.ndarray, axis: int) -> np.ndarray:
    """Where a value equals the next along an axis. The last has no next, and counts as equal."""
    along = np.moveaxis(values, axis, 0)
    equal = np.ones(along.shape, bool)
    np.equal(along[:-1], along[1:], out=equal[:-1])
    return np.moveaxis(equal, 0, axis)


def constant_background(values: np.ndarray) -> np.ndarray | None:
    """The mask of a border, surround, label or saturated patch: each connected region of one value that holds a flat
    patch. It is None if there is none, or if the rest of the data are nearly as flat.
    """
    side, axes = _FLAT_SIDE[values.ndim], range(values.ndim)
    ties = [_ties(values, axis) for axis in axes]
    level = np.logical_and.reduce(ties)
    if np.count_nonzero(level) < (side - 1) ** values.ndim:
        return None
    # A border may be thinner than a patch, so the edges are taken to go on outward.
    cores = scipy.ndimage.minimum_filter(level, side - 1, mode="nearest") & (values == values)
    levels = np.unique(values[cores])
    if not 0 < len(levels) <= 8:
        return None
    found = np.zeros(values.shape, bool)
    for value in levels:
        regions = scipy.ndimage.label(values == value)[0]
        found |= np.isin(regions, np.unique(regions[cores & (values == value)]))
    rest = ~found & (values == values)
    if np.count_nonzero(rest) < 2 * side**values.ndim or max(tie[rest].mean() for tie in ties) > _MOST_TIES:
        return None
    return found


def known_box(values: np.ndarray) -> tuple[slice, ...]:
    """The least box that holds every value that is not missing."""
    known, axes = values == values, range(values.ndim)
    filled = (np.flatnonzero(known.any(tuple(other for other in axes if other != axis))) for axis in axes)
    return tuple(slice(int(places[0]), int(places[-1]) + 1) for places in filled)


class Polynomial(NamedTuple):
    values: np.ndarray
    share: float  # of the second differences at an eighth of the side


def polynomial_background(values: np.ndarray) -> Polynomial | None:
    """The least-squares polynomial of degree 4, if it makes most of the data's curvature at long range."""
    if min(values.shape) < 32:
        return None
    stride = max(min(int((values.size / _MOST_FITTED) ** (1 / values.ndim)), min(values.shape) // 32), 1)
    sparse = values[(slice(None, None, stride),) * values.ndim]
    known = sparse == sparse
    bases = [np.polynomial.legendre.legvander(np.linspace(-1, 1, size), _DEGREE) for size in values.shape]
    powers = np.array(
        [each for each in itertools.product(range(_DEGREE + 1), repeat=values.ndim) if sum(each) <= _DEGREE]
    )
    parts = zip(bases, np.nonzero(known), powers.T, strict=True)
    design = np.prod([basis[::stride][places][:, power] for basis, places, power in parts], axis=0)
    coefficients = np.zeros((_DEGREE + 1,) * values.ndim)
    coefficients[tuple(powers.T)] = np.linalg.lstsq(design.T @ design, design.T @ sparse[known])[0]

    def evaluated(step: int) -> np.ndarray:
        found = coefficients
        for basis in bases:
            found = np.tensordot(found, basis[::step], (0, 1))
        return found

    offsets = np.diag(np.array(sparse.shape) // 8)
    before, after = (
        sum(np.nansum(second_differences(each, offset) ** 2) for offset in offsets)
        for each in (sparse, sparse - evaluated(stride))
    )
    # Data that are nothing but a polynomial have no surface under it.
    return Polynomial(evaluated(1), 1 - after / before) if 1e-12 * before < after < (1 - _DOMINANT) * before else None
