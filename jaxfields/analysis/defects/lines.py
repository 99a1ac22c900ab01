"""Offsets between scan lines. Here the lines are the rows.

An offset is the same all along its row, and so is a groove. What tells them apart is that offsets make the rows'
mean profile rougher than the rest of the image, and grooves leave it as smooth or smoother.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.defects.residuals import MEDIAN_SIZE, means, medians
from jaxfields.numerics.differences import second_differences

_LEAST_LINES, _LEAST_LENGTH = 24, 12  # fewer lines cannot reach the significance below
_SIGMAS = 4.0  # for the two ends of the rows to bend alike by chance: about 1 image in 1000, as bends are correlated
_ROUGHER = {1: 0.9, 4: 0.5}  # by lag. The first is 0.08 in H, the error of a profile of 256 lines
_CLIP = 3.0  # standard deviations, beyond which a value is taken for a feature and held there
# The profile's spectrum, averaged over so many frequencies, must stand so far above the offsets' to be kept.
# Offsets alone do that about once in 10,000 tries.
_SMOOTHING, _STANDS_OUT = 9, 4.5


class RowOffsets(NamedTuple):
    offsets: np.ndarray
    rougher: bool  # than the rest of the image; if not, they are its own grooves


def row_offsets(image: np.ndarray, common: bool) -> RowOffsets | None:
    """Each row's offset, or None if there is no sign of any. With ``common``, a few bad rows do not count."""
    if len(image) < _LEAST_LINES or image.shape[1] < _LEAST_LENGTH or not _ends_agree(image, common):
        return None
    used = ~np.isnan(image).all(1)
    rows = image[used]
    steps = np.diff(rows, axis=0)
    # A particle or a terrace on part of a row must not shift the row. A plain median would stick to whole grey levels.
    centres = medians(steps)[:, None]
    limits = _CLIP / MEDIAN_SIZE * medians(np.abs(steps - centres))[:, None]
    limits = np.where(limits > 0, limits, np.inf)
    profile = np.append(0, np.cumsum(np.nan_to_num(means(steps.clip(centres - limits, centres + limits))), dtype=float))
    offsets = np.zeros(len(image))
    offsets[used] = _rough_part(profile)
    rest = rows - profile[:, None].astype(rows.dtype)
    # Noise in the rest can hide that it is the smoother at the first lag. A longer one is less sure, so it needs more.
    rougher = any(_growth(profile[:, None], lag) < share * _growth(rest, lag) for lag, share in _ROUGHER.items())
    return RowOffsets(offsets, rougher)


def _ends_agree(image: np.ndarray, common: bool) -> bool:
    """Whether the left and the right of the image bend alike from row to row, more than chance allows."""
    width = image.shape[1]
    ends = []
    for part in (image[:, : width // 3], image[:, -(width // 3) :]):
        # Means come first if they can, since that spares two passes over the image.
        bends = np.diff(part.mean(1), 2)
        ends.append(means(np.diff(part, 2, axis=0)) if np.isnan(bends).any() else bends)
    pairs = np.array(ends, float)
    pairs = pairs[:, ~np.isnan(pairs).any(0)]
    if pairs.shape[1] < _LEAST_LINES - 2:
        # The ends may be missing, as round a circular sample.
        filled = np.flatnonzero(np.mean(image == image, axis=0) > 0.5)
        inner = image[:, filled[0] : filled[-1] + 1] if len(filled) else image
        return _LEAST_LENGTH <= inner.shape[1] < width and _ends_agree(inner, common)
    pairs -= medians(pairs)[:, None]
    if common:
        limits = _CLIP / MEDIAN_SIZE * medians(np.abs(pairs))[:, None]
        pairs *= (np.abs(pairs) <= limits).all(0)
    (left, cross), (_, right) = pairs @ pairs.T
    return bool(cross * math.sqrt(pairs.shape[1]) > _SIGMAS * math.sqrt(left * right))


def _growth(rows: np.ndarray, lag: int) -> float:
    """The factor, 4^H, by which the mean squared second difference across rows grows when the lag doubles."""
    short, long = (means(second_differences(rows.T, [k]).ravel("K") ** 2) for k in (lag, 2 * lag))
    return float(long / short) if short > 0 else math.nan


def _rough_part(profile: np.ndarray) -> np.ndarray:
    """All of the profile but its tilt, and the frequencies that stand out above the offsets' spectrum.

    That spectrum is a power law through the high frequencies: flat if the offsets are independent, and as steep as
    a random walk's if they drift.
    """
    places = np.arange(len(profile))
    # Odd and even lines may differ, as in an interlaced scan. That peak is no groove.
    signs = (-1.0) ** places
    interlace = signs * np.mean(np.diff(profile, 2) * signs[2:]) / 4
    profile = profile - interlace
    waves = scipy.fft.dct(profile - np.polyval(np.polyfit(places, profile, 1), places), norm="ortho")
    power, sines = waves**2, np.sin(np.pi / 2 * places.clip(1) / len(profile))
    count = len(profile)
    high = slice(count // 2, None)
    # A groove's peak raises one octave, and a drift raises both of these.
    exponents = []
    for octave in (slice(count // 8, count // 4), slice(count // 4, count // 2)):
        rise = math.log(_level(power[octave]) / _level(power[high]))
        error = math.sqrt(2 / len(power[octave]) + 2 / len(power[high]))
        exponents.append((rise > 1.5 * error) * rise / (np.log(sines[high]).mean() - np.log(sines[octave]).mean()))
    shape = sines ** -min(2, *exponents)
    relative = power / shape / _level((power / shape)[high])
    smooth = np.convolve(np.pad(relative, _SMOOTHING // 2, "symmetric"), np.ones(_SMOOTHING) / _SMOOTHING, "valid")
    return interlace + scipy.fft.idct(waves / np.where(smooth > _STANDS_OUT, smooth, 1), norm="ortho")


def _level(power: np.ndarray) -> float:
    """The mean of squared normals, without the peaks among them."""
    return float(power[power <= 25 * np.median(power)].mean()) + 1e-300  # 25 medians are 3.4 standard deviations
