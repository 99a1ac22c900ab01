"""How far the log of a mean square falls below the log of its expectation. In a small region that lowers H."""

import numpy as np
import scipy

from jaxfields.numerics.cache import cached

_REACH, _NODES_PER_LAG = 4, 4  # second differences further apart than 4 lags are as good as independent


@cached(most=64)
def relative_variances(
    shape: tuple[int, ...], aspect: float, offsets: tuple[tuple[int, ...], ...], hurst: float
) -> np.ndarray:
    """Of the mean squared second differences of a whole fractional Brownian image, at each offset."""
    found = []
    for offset in np.array(offsets):
        box, lag = np.subtract(shape, 2 * np.abs(offset)), np.abs(offset).max()
        stride = max(lag // _NODES_PER_LAG, 1)
        along = stride * np.arange(-(_REACH * lag // stride), _REACH * lag // stride + 1)
        covariance = sum(
            weight * np.hypot((along + k * offset[0])[:, None] * aspect, along + k * offset[1]) ** (2 * hurst)
            for k, weight in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True)
        )
        correlation = np.divide(covariance, np.asarray(covariance)[len(along) // 2, len(along) // 2])
        down, across = (np.maximum(1 - np.abs(along) / size, 0) * stride / size for size in box)
        found.append(2 * down @ correlation**2 @ across)
    return np.array(found)


def log_bias(variances: np.ndarray) -> np.ndarray:
    """``E log χ²`` for a χ² with mean 1 and these variances."""
    return scipy.special.digamma(1 / variances) + np.log(variances)
