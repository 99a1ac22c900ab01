"""How far each value lies from its two neighbours, and medians that skip what is missing."""

import numpy as np

MEDIAN_SIZE = 0.6745  # of a standard normal


def residual(values: np.ndarray, offset: tuple[int, ...]) -> np.ndarray:
    """``X(x) − ½ (X(x + offset) + X(x − offset))``, and NaN where a neighbour is missing."""
    found = np.full(values.shape, np.nan, values.dtype)
    if (2 * np.abs(offset) < values.shape).all():
        behind, inner, ahead = (
            tuple(
                slice(abs(step) + k * step, size - abs(step) + k * step)
                for step, size in zip(offset, values.shape, strict=True)
            )
            for k in (-1, 0, 1)
        )
        np.add(values[behind], values[ahead], out=found[inner])
        found *= -0.5
        found += values
    return found


def medians(values: np.ndarray) -> np.ndarray:
    """Over the last axis; NaN if it has no values. `np.nanmedian` would loop over the rows in Python."""
    middle = np.count_nonzero(values == values, axis=-1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


def means(values: np.ndarray) -> np.ndarray:
    """Over the last axis; NaN, with no warning, if it has no values."""
    plain = values.mean(-1)
    if not np.isnan(plain).any():
        return plain
    known = values == values
    counts = np.count_nonzero(known, axis=-1)
    return np.where(counts > 0, np.where(known, values, 0).sum(-1) / np.maximum(counts, 1), np.nan)
