"""Noticing a stack of independent series or images that was given as one field."""

import math

import numpy as np

from jaxfields.analysis.data import Data, Spacing, on_host_at_most
from jaxfields.numerics.differences import second_differences
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.tracing import is_concrete

# So many members, and values of each, settle it in under a millisecond. Too few values cannot.
_MEMBERS, _VALUES, _FEWEST = 48, 256, 256
_LONG_LAG = 8  # noise or roughness can hide at lag 1 that neighbouring lines are alike


def warn_if_stack(data: Data, spacing: Spacing | None, advice: str = "") -> tuple[Notice, ...]:
    """Issue, and return, a ``"looks-like-stack"`` notice if slices along the first or last axis are independent.

    ``spacing`` is the user's: one for each axis says how many axes are space, and then nothing is in doubt.
    """
    ndim = len(data.shape)
    if spacing is not None and np.ndim(spacing):
        return ()
    if not is_concrete(data) or not 1 < ndim == data.values.ndim:
        return ()
    values = on_host_at_most(data).values
    if _is_stack(values):
        count, where, first = len(values), ", as sample(n=) gives", "Give"
    elif _is_stack(np.moveaxis(values, -1, 0)):  # as the columns of a table are
        count, where, first = values.shape[-1], " along the last axis", "Move that axis to the front and give"
    else:
        return ()
    members, whole = ("series", "image") if ndim == 2 else ("images", "volume")
    advice = advice or f"{first} ndim={ndim - 1} to pool them, or ndim={ndim} if they are one field."
    text = (
        f"The data look like a stack of {count} independent {members}{where}, but were taken for one {whole}. {advice}"
    )
    warn(notice := Notice("looks-like-stack", text))
    return (notice,)


def _is_stack(values: np.ndarray) -> bool:
    """Whether values are correlated along the last axis, and neighbours on the first are no more alike than any."""
    lines = values[:_MEMBERS] if values.ndim == 3 else values[:_MEMBERS, None]
    count = math.ceil(_VALUES / lines.shape[2])
    length = max(_VALUES, _MEMBERS * _VALUES // len(lines))
    first = max(0, (lines.shape[1] - count) // 2)  # holes gather at the edges
    lines = lines[:, first : first + count, :length].astype(np.float64)
    known = ~np.isnan(lines)
    if len(lines) < 2 or lines.shape[2] < 12 or known.sum() < _FEWEST:
        return False
    centred = lines - np.nansum(lines, 2, keepdims=True) / known.sum(2, keepdims=True).clip(1)
    along, terms = _correlation(centred[..., 1:], centred[..., :-1])
    if not abs(along) > 0.05 + 4 / math.sqrt(terms):
        return False  # white noise is the same, as a stack or as one field
    for lag in (1, min(_LONG_LAG, lines.shape[2] // 6)):
        bends = second_differences(lines, [lag])
        across, terms = _correlation(bends[1:], bends[:-1])
        # Bends at this lag are about 2·lag to an independent term.
        if not abs(across) < min(abs(along) / 3, 0.02 + 3 * math.sqrt(2 * lag / terms)):
            return False
    # Stripes pass those tests, but drift apart with distance. This is von Neumann's ratio, 1 for any shuffled order.
    shared = lines[:, (known[1:] & known[:-1]).any(0)]  # not empty, or there had been no correlation across
    near, far = np.nanmean(np.diff(shared, axis=0) ** 2), 2 * np.nanvar(shared, axis=0, ddof=1).mean()
    return bool(near > far * (1 - 3 / math.sqrt(len(lines))))


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, int]:
    """About 0, over the pairs that are known; and their number."""
    both = ~np.isnan(first + second)
    first, second = first[both], second[both]
    size = math.sqrt(np.sum(first**2) * np.sum(second**2))
    return (float(np.sum(first * second)) / size, len(first)) if size else (math.nan, 1)
