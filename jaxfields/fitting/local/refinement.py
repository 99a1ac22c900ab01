"""Maps that maximise a local likelihood, by Fisher scoring (Hastie and Tibshirani's local scoring).

The image is cut into small patches. On each, an `LAFBF` is nearly its tangent field, plus
smooth grey-level bands. The bands depend on every wiggle of the maps, which are never known well enough to predict
them. So each patch has a restricted likelihood that sets a polynomial aside, and the bands with it.
"""

import math

import numpy as np
import scipy

from jaxfields.fitting.likelihood.readings import monomials
from jaxfields.fitting.local.smoothing import gaussians, smooth_linearly
from jaxfields.fitting.local.tangent import CONCENTRATIONS, HURST_RANGE, Tangents

_SIDE, _DEGREE = 6, 3
_ROUNDS = 6
_LONGEST_STEPS = np.array([0.15, 0.2, 1.0, 1.0])  # in the order of `Tangents`
_DIFFERENCE = 1e-5  # for the variogram's derivatives
# Of the level. The likelihood is the mean over white noise of this variance, added to both the data and the model. That
# biases nothing, and keeps the contrasts that a narrow cone leaves nearly empty from deciding the fit.
_DITHER = 1e-2
_PATCHES_AT_ONCE = 256

_PIXELS = np.argwhere(np.ones((_SIDE, _SIDE)))
_LAGS, _LAG_OF_PAIR = np.unique((_PIXELS[:, None] - _PIXELS).reshape(-1, 2), axis=0, return_inverse=True)


def refined(
    tangents: Tangents,
    values: np.ndarray,
    steps: np.ndarray,
    stride: int,
    nodes: list[np.ndarray],
    pooling: np.ndarray,
    smoothing: np.ndarray,
) -> Tangents:
    """Better tangents at the nodes, from every ``stride``-th pixel. Those lie ``steps`` apart.

    Scores are pooled over the widths ``pooling`` ``(2,)``, and each map is then smoothed over its own ``(4, 2)``.
    """
    patches = _patches(values[::stride, ::stride])
    centres = [stride * (_SIDE * np.arange(count) + (_SIDE - 1) / 2) for count in patches.shape[:2]]
    patches = patches.reshape(-1, _SIDE**2)
    patterns, pattern = np.unique(np.isnan(patches), axis=0, return_inverse=True)
    projectors = _projectors(patterns)
    contrasts = np.einsum("pij,pj->pi", projectors[pattern], np.nan_to_num(patches))
    # A flat patch, such as a radiograph's background, says nothing of the texture.
    used = np.flatnonzero(np.abs(contrasts).max(axis=1) > 1e-9 * np.nanmax(np.abs(values)))
    if not len(used):
        raise ValueError(f"to refine its maps, image needs patches of {_SIDE} × {_SIDE} pixels that are mostly known")
    rows, columns = gaussians(nodes, centres, pooling)

    def pooled(terms: np.ndarray) -> np.ndarray:
        cells = np.zeros((len(patches), *terms.shape[1:]))
        cells[used] = terms
        cells = cells.reshape(*map(len, centres), *terms.shape[1:])
        return np.einsum("ai,bj,ij...->ab...", rows, columns, cells, optimize=True).reshape(-1, *terms.shape[1:])

    places = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).reshape(-1, 2)[used]
    mass = np.maximum(pooled(np.ones(len(used))), 1e-300)
    at_nodes = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(2, -1)
    for _ in range(_ROUNDS):
        local = _interpolated(tangents, nodes, places)
        found = [
            _scores(
                Tangents(*np.array(local)[:, part]),
                contrasts[used[part]],
                projectors[pattern[used[part]]],
                steps,
            )
            for part in np.array_split(np.arange(len(used)), math.ceil(len(used) / _PATCHES_AT_ONCE))
        ]
        scores, information = (pooled(np.concatenate(each)) for each in zip(*found, strict=True))
        # The ridge holds still what the data leave open, such as the angle of an isotropic texture.
        change = np.linalg.solve(information + np.diag(_LONGEST_STEPS**-2.0), scores[..., None])[..., 0]
        change /= np.maximum(np.abs(change / _LONGEST_STEPS).max(axis=1, keepdims=True), 1)
        moved = _as_smooth(Tangents(*(np.array(tangents) + change.T)))
        maps = [
            smooth_linearly(each, mass / mass.max(), at_nodes, nodes, widths)
            for each, widths in zip(moved, smoothing, strict=True)
        ]
        tangents = _from_smooth(maps)
    return tangents


def _patches(values: np.ndarray) -> np.ndarray:
    """``(rows, columns, side, side)``, with NaN past the image's edge."""
    padded = np.pad(values, [(0, -size % _SIDE) for size in values.shape], constant_values=np.nan)
    return padded.reshape(-1, _SIDE, padded.shape[1] // _SIDE, _SIDE).swapaxes(1, 2)


def _projectors(holes: np.ndarray) -> np.ndarray:
    """For each pattern of holes, onto the combinations of its known pixels that ignore the polynomial."""
    terms = monomials(_PIXELS / _SIDE - 0.5, _DEGREE, lowest=0) * ~holes[..., None]
    return np.eye(_SIDE**2) * ~holes[..., None] - terms @ np.linalg.pinv(terms, 1e-9)


def _as_smooth(tangents: Tangents) -> list[np.ndarray]:
    """The maps in a form that can be averaged."""
    return [tangents.hurst, np.exp(2j * tangents.angle), tangents.log_concentration, tangents.log_level]


def _from_smooth(maps: list[np.ndarray]) -> Tangents:
    hurst, turn, log_concentration, log_level = maps
    return Tangents(
        hurst.clip(*HURST_RANGE),
        np.angle(turn) / 2,
        log_concentration.clip(*np.log(CONCENTRATIONS[[0, -1]])),
        log_level,
    )


def _interpolated(tangents: Tangents, nodes: list[np.ndarray], places: np.ndarray) -> Tangents:
    inside = places.clip(0, [each[-1] for each in nodes])
    shape = tuple(map(len, nodes))
    return _from_smooth(
        [scipy.interpolate.interpn(nodes, each.reshape(shape), inside) for each in _as_smooth(tangents)]
    )


def _scores(
    tangents: Tangents, contrasts: np.ndarray, projectors: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's score ``(n, 4)`` and Fisher information ``(n, 4, 4)``."""
    contrasts = contrasts * np.exp(-tangents.log_level / 2)[:, None]
    unit = np.array(tangents._replace(log_level=np.zeros(len(contrasts))))
    here = Tangents(*unit).variograms(_LAGS * steps)
    moved = [Tangents(*(unit + change)).variograms(_LAGS * steps) for change in _DIFFERENCE * np.eye(3, 4)[..., None]]
    identity = np.eye(len(_PIXELS))
    # On contrasts the covariance is minus the variogram, and its slope in the log level is itself.
    slopes = -np.stack([*((each - here) / _DIFFERENCE for each in moved), here], axis=1)
    slopes = slopes.take(_LAG_OF_PAIR.reshape(identity.shape), axis=2)
    aside = identity - projectors
    precision = np.linalg.inv(projectors @ (slopes[:, -1] + _DITHER * identity) @ projectors + aside) - aside
    solved = precision @ contrasts[..., None]
    excess = solved @ solved.swapaxes(1, 2) + _DITHER * precision @ precision - precision
    products = precision[:, None] @ slopes
    information = products.reshape(len(solved), 4, -1) @ products.swapaxes(2, 3).reshape(len(solved), 4, -1).swapaxes(
        1, 2
    )
    return np.einsum("paij,pij->pa", slopes, excess) / 2, information / 2
