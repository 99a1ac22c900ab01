"""One image's measures, at physical lengths that are chosen only once every image's pixel size is known.

So each image is read once, and reduced to its mean squared second differences at a few lags: its structure function.
Between those their logarithm is interpolated in log length, which is exact for a power law.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.blocks import Blocks, block_sides, widening
from jaxfields.analysis.data import Data, check_not_planar
from jaxfields.analysis.defects.finding import find_defects
from jaxfields.analysis.roughness.variations import slope_weights
from jaxfields.analysis.significance import rounding_warning
from jaxfields.analysis.variograms.increments import increment_blocks
from jaxfields.numerics.arrays import Array
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.groups.log_bias import log_bias, relative_variances

# As a picture shows them, with axis 0 downward.
DIRECTIONS = {"vertical": (1, 0), "horizontal": (0, 1), "falling": (1, 1), "rising": (1, -1)}
MEASURES = ("hurst", *(f"hurst_{name}" for name in DIRECTIONS), "hurst_anisotropy", "anisotropy", "log_amplitude")
LONGEST = 8  # pixels, by default, as in `estimate_hurst`

_LAGS = np.unique(np.round(2 ** (np.arange(17) / 2)).astype(int))  # half octaves: 1, 2, 3, 4, 6, 8, 11 … 256
_LAGS_PER_SIDE = 3  # a second difference then still starts at a third of the pixels
_SLACK = 0.01  # of a length, by which it may pass the first and the last lag: 1.41 stands for √2


@dataclasses.dataclass(frozen=True)
class StructureFunction:
    """``½ mean (second difference)²`` of one image, for each direction and lag."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    logs: np.ndarray  # (3, directions, lags): of the whole image, then of each half; NaN where there is none
    covariance: np.ndarray  # of the whole's logs, flattened
    log_rounding: float  # what quantisation alone would give
    notices: tuple[Notice, ...]

    def converted(self, length: float, value: float) -> "StructureFunction":
        """With lengths and values multiplied by these factors."""
        shift, spacing = 2 * math.log(value), tuple(length * step for step in self.spacing)
        return dataclasses.replace(
            self, spacing=spacing, logs=self.logs + shift, log_rounding=self.log_rounding + shift
        )

    def steps(self) -> np.ndarray:
        """The physical vector of lag 1 in each direction."""
        return np.array(list(DIRECTIONS.values())) * self.spacing

    def interpolation(self, lengths: np.ndarray) -> np.ndarray:
        """Weights ``(directions, lengths, lags)``; NaN for a length beyond the lags."""
        rungs = np.log(_LAGS[: self.logs.shape[-1]])
        wanted = np.log(lengths) - np.log(np.linalg.norm(self.steps(), axis=1))[:, None]
        below = (np.searchsorted(rungs, wanted) - 1).clip(0, len(rungs) - 2)
        share = ((wanted - rungs[below]) / np.diff(rungs)[below]).round(9)
        share[(wanted < -_SLACK) | (wanted > rungs[-1] + _SLACK)] = np.nan
        rows = np.eye(len(rungs))
        return (1 - share[..., None]) * rows[below] + share[..., None] * rows[below + 1]

    def at(self, lengths: np.ndarray) -> np.ndarray:
        """The logs at physical lengths, ``(3, directions, lengths)``."""
        weights = self.interpolation(lengths)
        return np.where(weights == 0, 0, weights * self.logs[:, :, None]).sum(-1)


class Measured(NamedTuple):
    values: np.ndarray  # in the order of `MEASURES`
    hurst_stderr: float
    notices: tuple[Notice, ...]


def structure_function(image: Data[np.ndarray]) -> StructureFunction:
    """All that a comparison needs of an image."""
    least = _LAGS_PER_SIDE * int(_LAGS[2])
    if image.values.ndim != 2 or min(image.shape) < least:
        raise ValueError(f"it must be an image of at least {least} × {least} pixels; got shape {image.values.shape}")
    check_not_planar("it", image)
    lags = _LAGS[min(image.shape) >= _LAGS_PER_SIDE * _LAGS]
    offsets = np.array(list(DIRECTIONS.values()))[:, None] * lags[:, None]
    blocks = increment_blocks(image.values, offsets.reshape(-1, 2), 2, block_sides(image.shape, 2 * LONGEST))
    # The halves meet between rows of blocks, and hold about equally many increments.
    held = np.asarray(blocks.counts[0]).sum(1)
    cut = int(np.abs(held.cumsum() - held.sum() / 2).argmin()) + 1
    parts = (Blocks(blocks.sums[:, rows], blocks.counts[:, rows]) for rows in np.s_[:, :cut, cut:])
    means = np.array([part.totals()[0] for part in parts], float)
    means[~(means > 0)] = np.nan
    deviations = np.nan_to_num(blocks.deviations() * widening(blocks.degrees_of_freedom()) / means[0, :, None])
    log_gain = 2 * math.log(image.gain)
    logs = np.log(means).reshape(3, *offsets.shape[:2]) + log_gain
    logs -= _small_region_bias(image, offsets, blocks.totals()[1], logs[0])
    log_rounding = math.log(3 * image.rounding + 1e-300) + log_gain
    defects = find_defects(image, ndim=2)
    return StructureFunction(image.shape, image.spacing, logs, deviations @ deviations.T, log_rounding, defects)


def _small_region_bias(image: Data[np.ndarray], offsets: np.ndarray, counts: Array, logs: np.ndarray) -> np.ndarray:
    """Of the whole image's logs and of its halves', for a fractal with about the image's own H."""
    slope = np.nan_to_num(np.mean(logs[:, 1] - logs[:, 0]) / math.log(4), nan=0.5)
    flat, aspect = offsets.reshape(-1, 2), image.spacing[0] / image.spacing[1]
    whole = relative_variances(image.shape, aspect, tuple(map(tuple, flat)), float(np.clip(slope, 0.1, 0.9).round(1)))
    variances = whole * np.prod(image.shape - 2 * np.abs(flat), axis=1) / np.maximum(counts, 1)
    return log_bias(np.minimum(np.outer([1, 2, 2], variances), 2)).reshape(3, *logs.shape)


def half_octaves(shortest: float, longest: float) -> np.ndarray:
    return np.geomspace(shortest, longest, max(2, round(2 * math.log2(longest / shortest)) + 1))


def central_length(lengths: np.ndarray) -> float:
    """Where the fitted line is surest, and its height is least tied to its slope."""
    return math.exp(np.average(np.log(lengths), weights=1 / lengths))


def measure(structure: StructureFunction, lengths: np.ndarray) -> Measured:
    """The `MEASURES` over these lengths."""
    diagonal = math.hypot(*structure.spacing)
    if math.log(lengths[0] / diagonal) < -_SLACK:
        raise ValueError(f"its pixel's diagonal, {diagonal:.3g}, is longer than the shortest length, {lengths[0]:.3g}")
    weights, logs = structure.interpolation(lengths), structure.at(lengths)
    if np.isnan(weights).any():
        size = " × ".join(map(str, structure.shape))
        raise ValueError(f"at {size} pixels it is too small for the longest length, {lengths[-1]:.3g}")
    if np.isnan(logs).any():
        raise ValueError("it is constant or straight along a direction, or too much of it is missing")
    slope = slope_weights(tuple(lengths))
    hursts = logs[0] @ slope
    contrast = (slope @ weights).ravel() / len(DIRECTIONS)
    heights = np.average(logs, -1, 1 / lengths) / 2  # log amplitudes, at the central length
    doubled = 2 * np.arctan2(*structure.steps().T[::-1])
    level, *waves = np.linalg.lstsq(np.stack([doubled**0, np.cos(doubled), np.sin(doubled)], 1), heights.T, None)[0]
    # Noise lengthens a vector, more in a smaller image, so regions' sizes alone would tell two groups apart. The
    # product of the two halves' vectors has no such bias.
    square = sum(wave[1] * wave[2] for wave in waves)
    values = [hursts.mean(), *hursts, hursts[0] - hursts[1], math.copysign(2 * abs(square) ** 0.5, square), level[0]]
    rounding = rounding_warning(math.exp(structure.log_rounding - logs[0, :, 0].mean()))
    return Measured(
        np.array(values), math.sqrt(contrast @ structure.covariance @ contrast), (*structure.notices, *rounding)
    )
