"""Structure functions, and the skewness and kurtosis of increments, beside what a Gaussian field would give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.data import Data, DataLike, Spacing, check_not_planar, host_data
from jaxfields.numerics.checks import POSITIVE, as_count, as_parameter, check_choice

LEAST_COUNT = 32  # of increments at a lag; fewer have no kurtosis to speak of
_LEAST_OVERLAP = 0.1  # the share of pairs that a shift must keep for its correlation to count


class StructureFunctions(NamedTuple):
    """What `structure_functions` returns: NumPy arrays whose first axis is the data's axis. NaN is too few data."""

    lags: np.ndarray  # (d, lags), in physical units
    orders: np.ndarray  # (orders,)
    values: np.ndarray  # (d, lags, orders)
    exponents: np.ndarray  # (d, orders)
    gaussian_exponents: np.ndarray  # (d, orders): q / 2 times the exponent of order 2
    skewness: np.ndarray  # (d, lags), as are the rest; 0 for a Gaussian field
    kurtosis: np.ndarray  # 3 for a Gaussian field
    skewness_stderr: np.ndarray  # of a Gaussian field with the data's correlations and holes
    kurtosis_stderr: np.ndarray


def structure_functions(
    data: DataLike | Data,
    orders: Sequence[float] = (1, 2, 3, 4),
    *,
    spacing: Spacing | None = None,
    difference: int = 2,
    octaves: int | None = None,
) -> StructureFunctions:
    """``S_q(r) = mean |δ_r X|^q ~ r^ζ(q)`` along each axis of a series, image or volume, with NaN for holes.

    The increment ``δ_r X`` is ``X(x + r) − 2 X(x) + X(x − r)``, which ignores a tilt, or with ``difference=1`` it is
    ``X(x + r) − X(x)``. The lags r are 1, 2, 4, ... steps, up to an eighth of the longest side or for ``octaves``
    of them. The exponents ζ are least-squares slopes over those. A Gaussian field has ``ζ(q) = q H``, and increments
    of skewness 0 and kurtosis 3; an intermittent one has a ζ that bends down. It runs on the host.

    >>> walk = np.random.default_rng(0).normal(size=2**14).cumsum()
    >>> structure_functions(walk, orders=(1, 2, 4), octaves=5).exponents.round(1)
    array([[0.5, 1. , 2. ]])
    """
    checked = host_data(data, spacing)
    if checked.values.shape != checked.shape:
        raise ValueError(f"data must be one series, image or volume; got a stack of shape {checked.values.shape}")
    check_not_planar("data", checked)
    check_choice("difference", difference, (1, 2))
    powers = np.asarray(as_parameter("orders", orders, ndim=1))
    POSITIVE.check("orders", np.append(powers, 2))
    most = (max(checked.shape) // 8).bit_length()
    steps = 2 ** np.arange(most if octaves is None else min(as_count("octaves", octaves, least=2), most))
    rows = np.full((len(checked.shape), len(steps), len(powers) + 5), np.nan)
    for axis, column in np.ndindex(rows.shape[:2]):
        found = increments(checked.values, axis, int(steps[column]), difference)
        if len(sizes := np.abs(found[~np.isnan(found)])) >= LEAST_COUNT:
            moments_here = (np.mean(sizes**power) for power in (*powers, 2))
            rows[axis, column] = *moments_here, *shape_of(found), *gaussian_errors(found)
    means = rows[..., :-4]
    if (means[..., -1] > 0).sum(1).max() < 2:
        raise ValueError(f"data of shape {checked.shape} have too few values to give increments at two lags")
    slopes = np.stack([_slopes(steps, along) for along in means])
    values = means[..., :-1] * checked.gain**powers
    lags = np.outer(checked.spacing, steps)
    moments = np.moveaxis(rows[..., -4:], -1, 0)
    return StructureFunctions(lags, powers, values, slopes[:, :-1], slopes[:, -1:] * powers / 2, *moments)


def stencil(values: np.ndarray, axis: int, step: int, points: int) -> list[np.ndarray]:
    """Views of the values at ``points`` places, ``step`` apart. Stencils closer than half a step say nothing new."""
    stride = max(step // 2, 1)
    sparse, gap = np.moveaxis(values[(slice(None, None, stride),) * values.ndim], axis, 0), step // stride
    count = max(len(sparse) - (points - 1) * gap, 0)
    return [np.moveaxis(sparse[k * gap : k * gap + count], 0, axis) for k in range(points)]


def increments(values: np.ndarray, axis: int, step: int, difference: int = 2) -> np.ndarray:
    """First or second differences over ``step`` points along an axis."""
    first, second, *third = stencil(values, axis, step, difference + 1)
    return (third[0] - second) - (second - first) if third else second - first


def shape_of(values: np.ndarray) -> tuple[float, float]:
    """The skewness and the kurtosis. They are NaN if the values are too few or all equal."""
    known = values[~np.isnan(values)]
    if len(known) < LEAST_COUNT or np.ptp(known) == 0:
        return np.nan, np.nan
    centred = known - known.mean()
    squares = centred * centred
    variance = squares.mean()
    return float((squares * centred).mean() / variance**1.5), float((squares * squares).mean() / variance**2)


def gaussian_errors(values: np.ndarray) -> tuple[float, float]:
    """The standard errors of `shape_of` for n Gaussian values with these correlations: √(6 Σρ³/n) and √(24 Σρ⁴/n)."""
    known = ~np.isnan(values)
    count, centred = np.count_nonzero(known), np.where(known, values - values[known].mean(), 0)
    if not (total := (centred * centred).sum()):
        return np.nan, np.nan
    # Single precision is twice as fast, and ample for an error bar.
    correlations, pairs = _products((centred / np.sqrt(total)).astype(np.float32)), np.ones((), np.float32)
    if count < values.size:
        pairs = _products(known.astype(np.float32)) / np.float32(count)
        correlations = np.clip(correlations / np.where(pairs > _LEAST_OVERLAP, pairs, np.inf), -1, 1)
    cubes = pairs * correlations * correlations * correlations
    # The cubes may nearly cancel, and then their sum is too rough a guess. The term at lag 0 is the floor.
    third, fourth = (max(float(part.sum()), 1) / count for part in (cubes, cubes * correlations))
    return (6 * third) ** 0.5, (24 * fourth) ** 0.5


def _products(values: np.ndarray) -> np.ndarray:
    """``Σ_x values(x) values(x + shift)``, round a torus that is little larger than the array."""
    torus = [scipy.fft.next_fast_len(size, real=True) for size in values.shape]
    spectrum = scipy.fft.rfftn(values, torus)
    return scipy.fft.irfftn(spectrum.real**2 + spectrum.imag**2, torus)


def _slopes(steps: np.ndarray, means: np.ndarray) -> np.ndarray:
    usable = means[:, -1] > 0
    if usable.sum() < 2:
        return np.full(means.shape[1], np.nan)
    return np.polyfit(np.log(steps[usable]), np.log(means[usable]), 1)[0]
