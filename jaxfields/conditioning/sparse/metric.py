"""Coordinates in which a model is about isotropic, so that the nearest sites are also the most telling."""

import numpy as np

from jaxfields.models.base import Model, has_variogram
from jaxfields.numerics.tracing import eagerly, is_concrete

_REACH = 3.0  # in typical spacings of the sites
_MOST_STRETCH = 16.0
_LEAST_GAIN = 2.0  # in roundness. A contour with spikes gains less, and is better served as it is


def stretch(model: Model, points: np.ndarray) -> np.ndarray:
    """A matrix that makes a contour of the variogram about round, when it multiplies ``points`` from the right."""
    ndim = points.shape[1]
    if ndim == 1 or not (has_variogram(model) and is_concrete(model)):
        return np.eye(ndim)
    extents = np.ptp(points, axis=0)
    spacing = (np.prod(extents[extents > 0]) / len(points)) ** (1 / max(int(np.count_nonzero(extents)), 1))
    units = _directions(ndim)
    radii = _REACH * spacing * 2.0 ** np.linspace(-6, 6, 97)
    with eagerly():
        values = np.asarray(model.variogram(units[:, None] * radii[:, None]))
    level = 0.9 * values[:, len(radii) // 2].max()
    reached = radii[np.argmax((values >= level) | (radii == radii[-1]), axis=1)]
    reached = np.minimum(reached / reached.min(), _MOST_STRETCH)
    # The second moments of the region within the contour.
    moments, axes = np.linalg.eigh((units.T * reached ** (ndim + 2)) @ units)
    lengths = np.sqrt(moments / moments.min())
    rounded = reached * np.linalg.norm(units @ axes / lengths, axis=1)
    gain = reached.max() / (rounded.max() / rounded.min())
    return axes / lengths if gain > _LEAST_GAIN else np.eye(ndim)


def _directions(ndim: int) -> np.ndarray:
    """Unit vectors that spread evenly, with the symmetry of the axes, so that a model's own is kept."""
    some = np.random.default_rng(0).normal(size=(512 // 2**ndim, ndim))
    signs = 1 - 2 * np.indices((2,) * ndim).reshape(ndim, -1).T
    return (signs[:, None] * some / np.linalg.norm(some, axis=1, keepdims=True)).reshape(-1, ndim)
