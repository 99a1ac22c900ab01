"""From an image to an `LAFBF` with smooth maps.

Near a point, an `LAFBF` is its tangent field (Polisano, Clausel, Condat and Perrier, Prop. 2.11). So half the mean
square of the third-order increments there, at a lag of length r and direction φ, is

    ½ scale² (15 − 6·4^H + 9^H) r^2H g(φ − angle),   g(Δ) = the mean of |cos(θ − Δ)|^2H over the bell of directions θ.

H follows from how that grows with r, whatever g is. The angle and half-width then follow from how it varies with φ.
Maps that vary add smooth grey-level bands to the field. At high H those swamp second-order increments along the
stripes, and raised H by 0.09 in a trial, against 0.01 for the third order.

It is all done on the host, since the arrays are small once the increments are summed.
"""

import math

import numpy as np
import scipy

from jaxfields.analysis.data import DataLike, Spacing, check_not_planar, host_data
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.domains import Grid
from jaxfields.fitting.local.refinement import refined
from jaxfields.fitting.local.smoothing import Pooled, pool_squares, smooth_linearly
from jaxfields.fitting.local.tangent import CONCENTRATIONS, HARMONICS, HURST_RANGE, Tangents, series
from jaxfields.models.local.anisotropic import LAFBF
from jaxfields.numerics.checks import POSITIVE, as_number, check_size
from jaxfields.numerics.notices import Notice, warn

# Twelve directions, at most 19° apart. The first four are also taken at two and four times their length.
_WAYS = np.array([(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2), (3, 1), (3, -1), (1, 3), (1, -3)])
_WAY, _MULTIPLE = np.r_[0:12, 0:4, 0:4], np.repeat([1, 2, 4], [12, 4, 4])
_OFFSETS = _WAYS[_WAY] * _MULTIPLE[:, None]
# A log mean square has a variance that grows with its lag.
_WEIGHTS = 1 / np.linalg.norm(_OFFSETS, axis=1)

# In pixels. The default window leaves an error of about 0.02 in H on 512², and never more than about 0.05.
_LEAST_WINDOW, _LEAST_DEFAULT, _WINDOWS_IN_SIDE = 4, 14, 22
_LEAST_SIDE = 32  # the longest increment spans 12 pixels
# In windows. Increments are pooled first, and what is fitted to them is then smoothed; the variances add.
# H is noisy and seldom varies fast, and the angle is the other way round.
_POOLING, _HURST_SMOOTHING, _ANGLE_SMOOTHING = 0.7, 1.1, 0.45
# A fall in H from the first octave to the second that shows blur. On `LAFBF`s of 64² it stays below 0.15.
_BLURRED = 0.25
# How far a slope must rise, and in what share of the image, to show bands.
_BANDED, _BANDED_SHARE = 0.2, 0.25
MAX_NODES = 2**16  # each tries 3600 bells
# A line through two points of an exponential that are this far apart in the log is 0.5% off between them.
_LARGEST_LOG_STEP = 0.2
_MOST_PARTS = 16  # enough for a change of 0.15 in H between points, in a unit of 10⁹ pixels
_ANGLES = np.pi * np.arange(90) / 90
_TOLERANCE = 0.03  # of a log mean square: bells that fit to within about this are averaged


def fit_local(
    image: DataLike, *, spacing: Spacing | None = None, window: float | None = None, refine: bool | None = None
) -> LAFBF:
    """Fit smooth maps of the angle, half-width, Hurst index and scale of an image's texture.

    The maps are arrays on ``model.grid``, a coarse grid that covers the image with about one point to a window.
    Draw the model on ``Grid(image.shape, spacing)``. It describes lengths of 1 to about 12 pixels, and ignores a tilt.
    If the image is blurred, those lengths are doubled, with a warning.
    Labelled data are taken with their coordinates ascending. It gives no standard errors, and cannot be traced.

    Args:
        image: ``(rows, columns)``, at least 32 on a side, with NaN or a mask where missing. The maps cross holes.
        spacing: the pixel's size, or one for each axis. By default the image's own, or 1.
        window: about the standard deviation of the Gaussian that smooths the maps, in the units of ``spacing``. The
            default is 1/22 of the image's side, and at least 14 pixels. Doubling it halves the maps' noise.
        refine: whether to go on to the maps that maximise the likelihood of small patches, which takes some seconds.
            By default that is done only if smooth grey-level bands would pass for texture.

    >>> walk = np.random.default_rng(0).normal(size=(2, 96)).cumsum(axis=1)
    >>> model = fit_local(walk[0][:, None] + 0.1 * walk[1])
    >>> print(model.grid.shape, f"{model.hurst.mean():.1f} {abs(model.angle).mean():.1f}")
    (8, 8) 0.5 0.0
    """
    data = host_data(image, spacing, name="image")
    if data.values.shape != data.shape or len(data.shape) != 2 or min(data.shape) < _LEAST_SIDE:
        raise ValueError(f"image must be one image, at least {_LEAST_SIDE} on a side; got shape {data.values.shape}")
    check_not_planar("image", data)
    warn_if_stack(data, spacing, "Give one image, or one spacing for each axis if this is one.")
    pixel, sizes = math.sqrt(math.prod(data.spacing)), np.array(data.shape)
    steps = np.array(data.spacing) / pixel
    widths = _window_in_pixels(window, pixel, data.shape) / steps
    counts = np.maximum(np.ceil((sizes - 1) / widths).astype(int) + 1, 2)
    check_size("the number of points in a map", counts.prod(), MAX_NODES, "use a larger window")
    nodes = [np.linspace(0, size - 1, count) for size, count in zip(sizes, counts, strict=True)]

    stride, pooled = _first_fractal_stride(data.values, nodes, widths * _POOLING)
    logs, lags = pooled.logs, stride * _OFFSETS * steps
    if stride > 1:
        text = f"The image is blurred at the scale of a pixel, so the model describes it from {stride} pixels up."
        warn(Notice("blur", text))

    def smooth(values: np.ndarray, share: float, weights: np.ndarray = pooled.shares * pooled.varies) -> np.ndarray:
        return smooth_linearly(values, weights, pooled.places, nodes, widths * share)

    hurst = smooth(_hurst(logs), _HURST_SMOOTHING).clip(*HURST_RANGE)
    turn, log_concentration = _bells(logs, hurst, lags)
    angle = np.angle(smooth(turn, _ANGLE_SMOOTHING)) / 2
    concentration = np.exp(smooth(log_concentration, _POOLING)).clip(*CONCENTRATIONS[[0, -1]])
    # The level is smoothed, not the scale, so that errors in the other maps leave the contrast right.
    level = smooth(np.average(logs, axis=1, weights=_WEIGHTS), _POOLING, pooled.shares)
    unit = np.average(_log_law(hurst, angle, concentration, lags), axis=1, weights=_WEIGHTS)
    tangents = Tangents(hurst, angle, np.log(concentration), level - unit + np.log(4 - 4**hurst))
    if _has_bands(pooled) if refine is None else refine:
        smoothing = _HURST_SMOOTHING, _ANGLE_SMOOTHING, _POOLING, _POOLING
        tangents = refined(
            tangents, data.values, stride * steps, stride, nodes, widths * _POOLING, np.outer(smoothing, widths)
        )
    half_width = _half_width(np.exp(tangents.log_concentration))
    maps = np.reshape([tangents.hurst, tangents.angle, half_width, data.gain * tangents.scale()], (4, *counts))
    return _in_units(maps, pixel, (sizes - 1) * data.spacing)


def _in_units(maps: np.ndarray, pixel: float, extent: np.ndarray) -> LAFBF:
    """The model in physical units, from its four maps for a pixel of 1.

    The scale gains the factor ``pixel^−H``, which is not linear between points. So in a unit far from the pixel, such
    as metres under a microscope, the maps get more points.
    """
    for axis in (1, 2):
        size, jump = maps.shape[axis], np.abs(np.diff(maps[0], axis=axis - 1)).max() * abs(math.log(pixel))
        parts = np.clip(math.ceil(jump / _LARGEST_LOG_STEP), 1, _MOST_PARTS)
        cells, shares = np.divmod(np.arange((size - 1) * parts + 1) / parts, 1)
        changes = np.diff(maps, axis=axis, append=0)
        changes[1] = (changes[1] + np.pi / 2) % np.pi - np.pi / 2
        start, change = (array.take(cells.astype(int), axis) for array in (maps, changes))
        maps = start + change * np.expand_dims(shares, 2 - axis)
    hurst, angle, half_width, scale = maps
    grid = Grid(hurst.shape, tuple((extent / (np.array(hurst.shape) - 1)).tolist()))
    return LAFBF(hurst, angle, half_width, scale / pixel**hurst, grid=grid)


def _window_in_pixels(window: float | None, pixel: float, shape: tuple[int, ...]) -> float:
    if window is None:
        return max(math.sqrt(math.prod(shape)) / _WINDOWS_IN_SIDE, _LEAST_DEFAULT)
    width = as_number("window", window, POSITIVE) / pixel
    if width < _LEAST_WINDOW * (1 - 1e-9):
        least = f"{_LEAST_WINDOW} pixels, or {_LEAST_WINDOW * pixel:g}"
        raise ValueError(f"window must be at least {least}; got {window:g}")
    return width


def _first_fractal_stride(values: np.ndarray, nodes: list[np.ndarray], widths: np.ndarray) -> tuple[int, Pooled]:
    """1, or 2 if blur steepens the first octave: a power law through that would be far too steep at longer lags."""
    pooled = pool_squares(values, _OFFSETS, nodes, widths)
    if not pooled.varies.any():
        raise ValueError("image has no part that varies in every direction and has enough values; is it mostly holes?")
    levels = np.average(pooled.logs, axis=0, weights=pooled.shares * pooled.varies)
    octaves = [levels[(_WAY < 4) & (multiple == _MULTIPLE)].mean() for multiple in (1, 2, 4)]
    first, second = np.diff(octaves) / np.log(4)
    if first - second > _BLURRED and min(values.shape) >= 2 * _LEAST_SIDE:
        longer = pool_squares(values, 2 * _OFFSETS, nodes, widths)
        if longer.varies.any():
            return 2, longer
    return 1, pooled


def _has_bands(pooled: Pooled) -> bool:
    """Whether in much of the image, in some direction, the slope rises with length past any that a fractal has."""
    logs = pooled.logs[pooled.varies]
    first, second = np.diff([logs[:, (_WAY < 4) & (multiple == _MULTIPLE)] for multiple in (1, 2, 4)], axis=0) / np.log(
        4
    )
    banded = (second > np.maximum(first, 1) + _BANDED).any(axis=1)
    return bool(np.average(banded, weights=pooled.shares[pooled.varies]) > _BANDED_SHARE)


def _hurst(logs: np.ndarray) -> np.ndarray:
    """Half the slope of the logs ``(nodes, lags)`` against log length, within directions."""
    scale = np.log(_MULTIPLE)
    centred = scale - (np.bincount(_WAY, _WEIGHTS * scale) / np.bincount(_WAY, _WEIGHTS))[_WAY]
    return logs @ (_WEIGHTS * centred) / (2 * _WEIGHTS @ centred**2)


def _log_law(hurst: np.ndarray, angle: np.ndarray, concentration: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The log of the mean half square ``(nodes, lags)`` of a tangent field whose scale is 1."""
    turns = np.arctan2(lags[:, 1], lags[:, 0]) - angle[:, None]
    coefficients, h = series(hurst, concentration), hurst[:, None]
    shape = np.polynomial.chebyshev.chebval(np.cos(2 * turns), coefficients.T[..., None], tensor=False)
    return np.log(shape * (15 - 6 * 4**h + 9**h) / 2) + 2 * h * np.log(np.linalg.norm(lags, axis=1))


def _bells(logs: np.ndarray, hurst: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each node, ``coherency · exp(2i angle)`` and the log concentration of the bell that fits best.

    Trying every bell has no local minima, and averaging the best of them falls between the table's entries.
    """
    levels = logs - 2 * hurst[:, None] * np.log(np.linalg.norm(lags, axis=1))
    members = (_WAY[:, None] == np.arange(len(_WAYS))) * _WEIGHTS[:, None]
    shares, ways = members.sum(axis=0) / members.sum(), lags[_MULTIPLE == 1]
    levels = levels @ members / members.sum(axis=0)
    waves = np.cos(2 * np.multiply.outer(HARMONICS, np.arctan2(ways[:, 1], ways[:, 0]) - _ANGLES[:, None]))
    turns = np.outer(_coherency(CONCENTRATIONS), np.exp(2j * _ANGLES)).ravel()
    turn, log_concentration = np.zeros(len(logs), complex), np.zeros(len(logs))
    rounded = np.round(hurst * 50) / 50  # nodes within 0.01 in H share a table
    for value in np.unique(rounded):
        table = np.log(np.tensordot(series(np.array(value), CONCENTRATIONS), waves, 1)).reshape(-1, len(ways))
        table -= (table @ shares)[:, None]
        chosen = np.flatnonzero(rounded == value)
        for part in np.array_split(chosen, len(chosen) // 1024 + 1):
            misfits = table**2 @ shares - 2 * (levels[part] * shares) @ table.T
            chances = scipy.special.softmax(-misfits / (2 * _TOLERANCE**2), axis=1)
            turn[part] = chances @ turns
            log_concentration[part] = chances @ np.log(CONCENTRATIONS).repeat(len(_ANGLES))
    return turn, log_concentration


def _coherency(concentration: np.ndarray) -> np.ndarray:
    return scipy.special.i1e(concentration) / scipy.special.i0e(concentration)


def _half_width(concentration: np.ndarray) -> np.ndarray:
    """The δ of the cone whose coherency, ``sin 2δ / 2δ``, is the bell's."""
    widths = np.linspace(np.pi / 2, 0, 1024)
    return np.interp(_coherency(concentration), np.sinc(2 * widths / np.pi), widths)
