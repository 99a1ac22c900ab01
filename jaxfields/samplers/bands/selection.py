"""Choosing band directions by dynamic programming (Biermé, Moisan and Richard, 2012, Algorithm 1)."""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfields.numerics.checks import POSITIVE, as_count, as_number

MAX_BANDS = 50_000  # a draw would take minutes
FINEST_PRECISION = 2e-6  # float32 tells angles apart to 1e-7
_MARGIN = 0.35  # of a gap, at each end, kept free: less gives more bands, and more gives longer paths
Cost = Callable[[int, int], float]


class Bands(NamedTuple):
    """Directions with rational slopes, in increasing order: ``tan(angles) = p / q``, with q ≥ 0."""

    p: np.ndarray
    q: np.ndarray
    angles: np.ndarray


def select_bands(
    precision: float, interval: tuple[float, float] = (-math.pi / 2, math.pi / 2), resolution: int = 64
) -> Bands:
    """The cheapest bands inside ``interval`` that leave no gap wider than ``precision``, at its ends too.

    Band (p, q) needs a 1-D process of length ``l = resolution·(|p| + q)``, and costs ``2^m·m`` with
    ``m = ⌈log₂ l⌉``. The interval is at most π long, and may pass ±π/2. The precision is at least 2e-6, and at
    least 1/50,000 of the interval.

    >>> bands = select_bands(0.464)
    >>> [f"{p}/{q}" for p, q in zip(bands.p, bands.q)]
    ['-2/1', '-1/1', '-1/3', '0/1', '1/2', '1/1', '3/1']
    """
    resolution = as_count("resolution", resolution)
    if np.shape(interval) != (2,):
        raise ValueError(f"interval must be a pair (start, end); got {interval!r}")
    start, end = (as_number("interval", angle) for angle in interval)
    if not 0 < end - start <= math.pi * (1 + 1e-7):
        raise ValueError(f"interval must have start < end ≤ start + π; got {interval!r}")

    def cost(p: int, q: int) -> float:
        bits = (resolution * (abs(p) + abs(q)) - 1).bit_length()
        return 2**bits * bits

    return cheapest_bands(as_number("precision", precision, POSITIVE), start, end, cost)


def cheapest_bands(precision: float, start: float, end: float, cost: Cost, aspect: float = 1.0) -> Bands:
    """Algorithm 1 for any cost that grows with |p| and |q|, and for ``tan(angle) = aspect · p / q``."""
    _check_precision(precision, start, end)
    # An interval narrower than the precision still needs a band.
    precision = min(precision, 0.999 * (end - start))
    candidates = [(start, 0, 0, 0.0), *_candidates(precision, start, end, cost, aspect), (end, 0, 0, 0.0)]
    angles = [candidate[0] for candidate in candidates]
    last = len(candidates) - 1
    total, successor = [0.0] * (last + 1), [last] * (last + 1)
    # The Bellman equation needs the minimum over a sliding window, which a monotone queue keeps.
    window = collections.deque([last])
    for index in range(last - 1, -1, -1):
        while angles[window[0]] > angles[index] + precision:
            window.popleft()
        successor[index] = window[0]
        total[index] = candidates[index][3] + total[window[0]]
        while window and total[window[-1]] > total[index]:
            window.pop()
        window.append(index)
    chosen, index = [], successor[0]
    while index != last:
        chosen.append(candidates[index])
        index = successor[index]
    theta, p, q, _ = map(np.array, zip(*chosen, strict=True))
    sign = np.where((q < 0) | ((q == 0) & (p < 0)), -1, 1)
    return Bands(sign * p, sign * q, theta)


def nested_bands(precision: float, start: float, end: float, aspect: float = 1.0) -> Bands:
    """Bands that leave no gap wider than ``precision``, such that a finer precision or a wider arc only adds some.

    Algorithm 1 chooses afresh when its input moves by 2%. Here each gap that is too wide, from those between the
    axes down, is split by the simplest slope near its middle.
    """
    _check_precision(precision, start, end)
    found = []
    for quarter in range(math.floor(start / (math.pi / 2)), math.ceil(end / (math.pi / 2))):
        # Angles count from the quarter's first axis, and slopes are ``across / along`` from it.
        base, stretch = quarter * math.pi / 2, 1 / aspect if quarter % 2 else aspect
        inside, gaps = [(0.0, 0, 1)], [(0.0, math.pi / 2)]
        while gaps:
            low, high = gaps.pop()
            if high - low > precision and base + high > start and base + low < end:
                margin = _MARGIN * (high - low)
                across, along = _simplest(math.tan(low + margin) / stretch, math.tan(high - margin) / stretch)
                angle = math.atan2(stretch * across, along)
                inside.append((angle, across, along))
                gaps += [(low, angle), (angle, high)]
        found += [(base + angle, *((-b, a) if quarter % 2 else (a, b))) for angle, a, b in inside]
    theta, p, q = map(np.array, zip(*sorted(band for band in found if start < band[0] < end), strict=True))
    return Bands(np.where(q == 0, 1, p), q, theta)


def _simplest(low: float, high: float) -> tuple[int, int]:
    """The fraction in ``[low, high]`` with the least numerator and denominator, by continued fractions."""
    if math.ceil(low) <= high:
        return math.ceil(low), 1
    whole = math.floor(low)
    numerator, denominator = _simplest(1 / (high - whole), 1 / (low - whole))
    return whole * numerator + denominator, numerator


def _check_precision(precision: float, start: float, end: float) -> None:
    finest = max(FINEST_PRECISION, (end - start) / MAX_BANDS)
    if precision < finest:
        raise ValueError(f"precision {precision:.3g} is past the limit for this interval, which is {finest:.3g}")


def _candidates(
    precision: float, start: float, end: float, cost: Cost, aspect: float
) -> list[tuple[float, int, int, float]]:
    """(angle, p, q, cost) of every band that an optimal choice may need, in order.

    The paper lists all fractions up to 1/precision: millions. This walks the Stern–Brocot tree instead, in
    which every fraction between two neighbours costs at least as much as their mediant. If the neighbours
    are within the precision, the two together can replace any band between them, so dearer ones are skipped.
    """
    axes = [(0, 1), (1, 0), (0, -1), (-1, 0)]
    found = []
    for quarter in range(math.floor(start / (math.pi / 2)), math.ceil(end / (math.pi / 2))):
        base = quarter * math.pi / 2
        (p0, q0), (p1, q1) = axes[quarter % 4], axes[(quarter + 1) % 4]
        first, last = (base, p0, q0, cost(p0, q0)), (base + math.pi / 2, p1, q1, cost(p1, q1))
        found.append(first)
        stack = [(first, last, math.inf)]
        while stack:
            left, right, ceiling = stack.pop()
            if right[0] <= start or left[0] >= end:
                continue
            inner = left[0] > start or right[0] < end
            if inner and min(right[0], end) - max(left[0], start) <= precision:
                ceiling = min(ceiling, left[3] * (left[0] > start) + right[3] * (right[0] < end))
            p, q = left[1] + right[1], left[2] + right[2]
            expense = cost(p, q)
            if expense > ceiling:
                continue
            along, across = (abs(aspect * p), abs(q)) if quarter % 2 else (abs(q), abs(aspect * p))
            mediant = (base + math.atan2(across, along), p, q, expense)
            found.append(mediant)
            stack += [(left, mediant, ceiling), (mediant, right, ceiling)]
    return sorted(band for band in found if start < band[0] < end)
