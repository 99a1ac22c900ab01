"""Structure functions, and the skewness and kurtosis of increments, beside what a Gaussian field would give."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.data import Data, DataLike, Spacing, as_data, check_not_planar, host_data
from jaxfields.analysis.spectra import filters
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayT, Numbers, namespace
from jaxfields.numerics.checks import POSITIVE, as_count, as_parameter, check_choice
from jaxfields.numerics.tracing import is_concrete, numpy_promotion

LEAST_COUNT = 32  # of increments at a lag; fewer have no kurtosis to speak of
_LEAST_OVERLAP = 0.1  # the share of pairs that a shift must keep for its correlation to count


class StructureFunctions(NamedTuple):
    """What `structure_functions` returns: arrays whose first axis is the data's axis. NaN is too few data.

    They are NumPy's, unless the data were traced.
    """

    lags: np.ndarray  # (d, lags), in physical units
    orders: np.ndarray  # (orders,)
    values: Array  # (d, lags, orders)
    exponents: Array  # (d, orders)
    gaussian_exponents: Array  # (d, orders): q / 2 times the exponent of order 2
    skewness: Array  # (d, lags), as are the rest; 0 for a Gaussian field
    kurtosis: Array  # 3 for a Gaussian field
    skewness_stderr: Array  # of a Gaussian field with the data's correlations and holes
    kurtosis_stderr: Array


@numpy_promotion()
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
    of skewness 0 and kurtosis 3; an intermittent one has a ζ that bends down. It works under ``jit``,
    ``vmap`` and ``grad``, with static ``orders``.

    >>> walk = np.random.default_rng(0).normal(size=2**14).cumsum()
    >>> structure_functions(walk, orders=(1, 2, 4), octaves=5).exponents.round(1)
    array([[0.5, 1. , 2. ]])
    """
    checked: Data = host_data(data, spacing) if is_concrete(data) else as_data(data, spacing)
    if checked.values.shape != checked.shape:
        raise ValueError(f"data must be one series, image or volume; got a stack of shape {checked.values.shape}")
    check_not_planar("data", checked)
    check_choice("difference", difference, (1, 2))
    powers = np.asarray(as_parameter("orders", np.asarray(orders), ndim=1))
    POSITIVE.check("orders", np.append(powers, 2))
    most = (max(checked.shape) // 8).bit_length()
    steps = 2 ** np.arange(most if octaves is None else min(as_count("octaves", octaves, least=2), most))
    xp = namespace(checked.values)
    lags = list(itertools.product(range(len(checked.shape)), steps.tolist()))
    with np.errstate(all="ignore"):  # too few increments give NaN
        rows = xp.stack([_moments(increments(checked.values, *lag, difference), powers) for lag in lags])
        rows = rows.reshape(len(checked.shape), len(steps), -1)
        means = rows[..., :-4]
        if is_concrete(means) and (means[..., -1] > 0).sum(1).max() < 2:
            raise ValueError(f"data of shape {checked.shape} have too few values to give increments at two lags")
        slopes = _slopes(steps, means)
    values = means[..., :-1] * checked.gain**powers
    exponents = slopes[:, :-1], slopes[:, -1:] * powers / 2
    return StructureFunctions(
        np.outer(checked.spacing, steps), powers, values, *exponents, *xp.moveaxis(rows[..., -4:], -1, 0)
    )


def _moments(found: Array, powers: np.ndarray) -> Array:
    """The mean of each power of the increments' size, and of their square; then their shape, and its errors."""
    xp = namespace(found)
    if found.size < LEAST_COUNT:
        return xp.full(len(powers) + 5, np.nan)
    known = ~xp.isnan(found)
    sizes = xp.abs(xp.where(known, found, 0))
    means = [
        (sizes**power if xp is np else safe.power(sizes, power)).sum() / known.sum()
        for power in (*powers.tolist(), 2.0)
    ]
    return xp.where(known.sum() >= LEAST_COUNT, xp.stack([*means, *shape_of(found), *gaussian_errors(found)]), np.nan)


def stencil(values: ArrayT, axis: int, step: int, points: int) -> list[ArrayT]:
    """Views of the values at ``points`` places, ``step`` apart. Stencils closer than half a step say nothing new."""
    xp, stride = namespace(values), max(step // 2, 1)
    sparse, gap = xp.moveaxis(values[(slice(None, None, stride),) * values.ndim], axis, 0), step // stride
    count = max(len(sparse) - (points - 1) * gap, 0)
    return [xp.moveaxis(sparse[k * gap : k * gap + count], 0, axis) for k in range(points)]


def increments(values: ArrayT, axis: int, step: int, difference: int = 2) -> ArrayT:
    """First or second differences over ``step`` points along an axis."""
    first, second, *third = stencil(values, axis, step, difference + 1)
    return (third[0] - second) - (second - first) if third else second - first


def _standardised(values: Array) -> tuple[Array, Array, Array]:
    """With mean 0 and a sum of squares of 1, and 0 where missing; where they are known; and whether they vary."""
    xp = namespace(values)
    known = ~xp.isnan(values)
    # Less one of the values first, so that equal ones become exactly 0.
    centred = xp.where(known, values - (values.ravel()[known.argmax()] if values.size else 0), 0)
    centred = xp.where(known, centred - centred.sum() / xp.maximum(known.sum(), 1), 0)
    total = (centred * centred).sum()
    return centred / xp.sqrt(xp.where(total > 0, total, 1)), known, total > 0


def shape_of(values: Array) -> tuple[Numbers, Numbers]:
    """The skewness and the kurtosis. They are NaN if the values are too few or all equal."""
    unit, known, varies = _standardised(values)
    squares, count = unit * unit, known.sum()
    defined = namespace(values).where(varies & (count >= LEAST_COUNT), 1.0, np.nan)
    return defined * (squares * unit).sum() * count**0.5, defined * (squares * squares).sum() * count


def gaussian_errors(values: Array) -> tuple[Numbers, Numbers]:
    """The standard errors of `shape_of` for n Gaussian values with these correlations: √(6 Σρ³/n) and √(24 Σρ⁴/n)."""
    xp = namespace(values)
    unit, known, varies = _standardised(values)
    count = xp.maximum(known.sum(), 1)
    # Single precision is twice as fast, and ample for an error bar.
    correlations, pairs = _products(unit.astype(np.float32)), xp.ones((), np.float32)
    if not is_concrete(count) or count < values.size:
        pairs = xp.where(count < values.size, _products(known.astype(np.float32)) / count.astype(np.float32), pairs)
        correlations = xp.clip(correlations / xp.where(pairs > _LEAST_OVERLAP, pairs, np.inf), -1, 1)
    cubes = pairs * correlations * correlations * correlations
    # The cubes may nearly cancel, and then their sum is too rough a guess. The term at lag 0 is the floor.
    third, fourth = (
        xp.where(varies, xp.maximum(part.sum(), 1) / count, np.nan) for part in (cubes, cubes * correlations)
    )
    return (6 * third) ** 0.5, (24 * fourth) ** 0.5


def _products(values: Array) -> Array:
    """``Σ_x values(x) values(x + shift)``, round a torus that is little larger than the array."""
    torus = [scipy.fft.next_fast_len(size, real=True) for size in values.shape]
    return filters.backward(filters.power(filters.forward(values, torus)[None]), torus)


def _slopes(steps: np.ndarray, means: Array) -> Array:
    """``(axes, orders)``, by least squares over the lags where ``means`` ``(axes, lags, orders)`` are positive."""
    xp = namespace(means)
    usable, logs = means[..., -1:] > 0, np.log(steps)[:, None]
    centred = usable * (logs - (usable * logs).sum(1, keepdims=True) / xp.maximum(usable.sum(1, keepdims=True), 1))
    slopes = (centred * xp.log(xp.where(usable, means, 1))).sum(1) / xp.maximum((centred**2).sum(1), 1e-9)
    return xp.where(usable.sum(1) >= 2, slopes, np.nan)
