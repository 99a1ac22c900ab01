"""How alike drawn images and a measured one are, in four figures. NaN marks a hole.

Only NumPy and SciPy are used, so that the judge shares no code with what it judges.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

Images = Sequence[ArrayLike] | np.ndarray


class Scores(NamedTuple):
    roughness: float  # 1 is perfect; for the rest, 0 is
    histogram: float
    shape: float
    copying: float

    def __str__(self) -> str:
        return f"roughness factor {self[0]:.3f}, histogram {self[1]:.3f}, shape {self[2]:.3f}, copying {self[3]:.2f}"


def scores(data: ArrayLike, draws: Images) -> Scores:
    """All four figures. ``draws`` is a list or a stack of images; copying is that of the first."""
    figures = (figure(data, draws) for figure in (roughness_factor, histogram_distance, shape_distance))
    return Scores(*figures, copying(data, draws[0]))


def _known(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values, float)
    return values[np.isfinite(values)]


def _curvatures(image: ArrayLike, longest: float) -> Iterator[np.ndarray]:
    """The known second differences over 1, 2, 4, ... up to ``longest`` steps, along both axes and both diagonals."""
    image = np.asarray(image, float)
    for octave in range(int(longest).bit_length()):
        step = 2**octave
        down, across, whole = (
            (slice(None, -step), slice(step, None)),
            (slice(step, None), slice(None, -step)),
            slice(None),
        )
        for rows, columns in ((down, (whole, whole)), ((whole, whole), down), (down, down), (down, across)):
            found = image
            for _ in range(2):
                found = found[rows[1], columns[1]] - found[rows[0], columns[0]]
            yield _known(found)


def roughness_factor(data: ArrayLike, draws: Images) -> float:
    """By what factor the draws' mean squared second differences miss the data's: the rms of its log, over lags up to
    an eighth of the data's shorter side."""
    longest = min(np.shape(data)) / 8
    wanted, *drawn = ([np.mean(found**2) for found in _curvatures(image, longest)] for image in (data, *draws))
    misses = np.log(np.mean(drawn, axis=0) / wanted)
    return float(np.exp(np.linalg.norm(misses) / len(misses) ** 0.5))


def histogram_distance(data: ArrayLike, draws: Images) -> float:
    """The mean Wasserstein distance from a draw's values to the data's, in the data's standard deviations."""
    wanted = _known(data)
    return float(np.mean([scipy.stats.wasserstein_distance(wanted, _known(draw)) for draw in draws]) / wanted.std())


def shape_distance(data: ArrayLike, draws: Images) -> float:
    """The same for standardised second differences over 1 to 8 steps, which see ridges, pits and edges."""
    wanted = [scipy.stats.zscore(found) for found in _curvatures(data, 8)]
    pairs = (pair for draw in draws for pair in zip(wanted, _curvatures(draw, 8), strict=True))
    return float(np.mean([scipy.stats.wasserstein_distance(ours, scipy.stats.zscore(found)) for ours, found in pairs]))


def copying(data: ArrayLike, draw: ArrayLike) -> float:
    """The largest correlation, at any shift, between the signs of the two Laplacians. A copy gives 1."""

    def pattern(image: ArrayLike) -> np.ndarray:
        image = np.asarray(image, float)
        laplacian = np.diff(image, 2, axis=0)[:, 1:-1] + np.diff(image, 2, axis=1)[1:-1]
        signs = np.sign(np.where(np.isfinite(laplacian), laplacian, 0))
        return (signs - signs.mean()) / (signs.std() * signs.size**0.5)

    return float(np.abs(scipy.signal.fftconvolve(pattern(data), pattern(draw)[::-1, ::-1])).max())
