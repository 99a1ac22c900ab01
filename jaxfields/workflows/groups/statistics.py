"""Tests on the measures of two groups, with one row for each image."""

import math
from typing import NamedTuple

import numpy as np
import scipy

LEVEL = 0.95  # of every interval
_SHUFFLES, _AT_ONCE = 4000, 250  # they give a p-value of 0.05 to ±0.003


class Difference(NamedTuple):
    """How one measure differs between the groups. Each pair of values is for the cases, then the controls."""

    means: tuple[float, float]
    sds: tuple[float, float]
    difference: float  # cases less controls
    interval: tuple[float, float]  # 95%
    p_value: float  # of Welch's test, or of the paired t-test
    p_adjusted: float  # for having looked at all the measures
    auc: float  # the chance that a case's value is above a control's
    auc_interval: tuple[float, float]


class TTest(NamedTuple):
    difference: np.ndarray
    stderr: np.ndarray
    dof: np.ndarray

    def size(self) -> np.ndarray:
        """|t|. It is 0 where nothing differs, and huge where nothing else does."""
        return np.abs(self.difference) / (self.stderr + 1e-10)  # measures are of order 1, so this is rounding

    def p_value(self) -> np.ndarray:
        return 2 * scipy.special.stdtr(self.dof, -self.size())


def t_test(cases: np.ndarray, controls: np.ndarray, paired: bool) -> TTest:
    """For arrays ``(images, measures)``."""
    samples = [cases - controls] if paired else [cases, controls]
    return _pooled(cases.mean(0) - controls.mean(0), [(sample.var(0, ddof=1), len(sample)) for sample in samples])


def differences(cases: np.ndarray, controls: np.ndarray, paired: bool) -> list[Difference]:
    """One for each column."""
    test = t_test(cases, controls, paired)
    reach = scipy.special.stdtrit(test.dof, (1 + LEVEL) / 2) * test.stderr
    columns = zip(
        cases.T, controls.T, test.difference, reach, test.p_value(), adjusted(cases, controls, paired), strict=True
    )
    return [
        Difference(
            (float(one.mean()), float(other.mean())),
            (float(one.std(ddof=1)), float(other.std(ddof=1))),
            float(difference),
            (float(difference - half), float(difference + half)),
            float(p_value),
            float(p_adjusted),
            *roc_area(one, other),
        )
        for one, other, difference, half, p_value, p_adjusted in columns
    ]


def adjusted(cases: np.ndarray, controls: np.ndarray, paired: bool) -> np.ndarray:
    """P-values that hold the chance of any false finding, among all the measures, at their level.

    The measures are strongly correlated, so Holm's rule alone would be too strict. Resampling each group, or
    swapping the images within pairs, gives the law of the least p-value (Westfall and Young's step-down rule).
    Holm's rule takes over where it is smaller: shuffles cannot resolve a tiny p-value.
    """
    raw = t_test(cases, controls, paired).p_value()
    order = np.argsort(raw)
    # Sorted groups and rows make the result the same for any order of the images.
    samples = [cases - controls] if paired else sorted([cases, controls], key=lambda rows: (len(rows), rows.std()))
    samples = [rows[np.lexsort(rows.T[::-1])][:, order] for rows in samples]
    random, beaten, raw = np.random.default_rng(0), np.ones(len(order)), raw[order]
    for _ in range(_SHUFFLES // _AT_ONCE):
        shuffled = _flipped(samples[0], random) if paired else _resampled(samples, random)
        least = np.minimum.accumulate(shuffled.p_value()[:, ::-1], axis=1)[:, ::-1]
        beaten += (least <= raw * (1 + 1e-9)).sum(0)
    by_shuffles, by_holm = np.maximum.accumulate([beaten / (_SHUFFLES + 1), raw * np.arange(len(raw), 0, -1)], axis=1)
    # The shuffles' own noise could put it below the unadjusted value.
    return np.maximum(raw, np.minimum(by_shuffles, by_holm))[np.argsort(order)]


def roc_area(cases: np.ndarray, controls: np.ndarray) -> tuple[float, tuple[float, float]]:
    """The area under the ROC curve, with a score interval, which stays open when the groups do not overlap.

    The interval holds each area whose own standard error (Hanley and McNeil's, with the groups' sizes averaged)
    puts the measured one within reach. It ignores any pairing.
    """
    ranked, count = np.sort(controls), len(cases) * len(controls)
    area = float(sum(np.searchsorted(ranked, cases, side).sum() for side in ("left", "right"))) / (2 * count)
    others, z = (len(cases) + len(controls)) / 2 - 1, scipy.special.ndtri((1 + LEVEL) / 2)

    def bound(outside: float) -> float:
        inside = area
        for _ in range(30):  # bisections, to 1e-9
            mid = (inside + outside) / 2
            variance = mid * (1 - mid) * (1 + others * ((1 - mid) / (2 - mid) + mid / (1 + mid))) / count
            inside, outside = (mid, outside) if abs(mid - area) <= z * math.sqrt(variance) else (inside, mid)
        return inside

    return area, (bound(0.0), bound(1.0))


def _pooled(difference: np.ndarray, samples: list[tuple[np.ndarray, int]]) -> TTest:
    """From each sample's variance and size, with Satterthwaite's degrees of freedom."""
    parts = [(variance.clip(1e-100) / count, count) for variance, count in samples]
    total = np.sum([part for part, _ in parts], axis=0)
    return TTest(difference, np.sqrt(total), total**2 / sum(part**2 / (count - 1) for part, count in parts))


def _moments(sums: np.ndarray, squares: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    return (squares - sums**2 / count) / (count - 1), count


def _flipped(rows: np.ndarray, random: np.random.Generator) -> TTest:
    sums = random.choice([-1.0, 1.0], (_AT_ONCE, len(rows))) @ rows
    return _pooled(sums / len(rows), [_moments(sums, (rows**2).sum(0), len(rows))])


def _resampled(samples: list[np.ndarray], random: np.random.Generator) -> TTest:
    """Each group is drawn from itself, so it keeps its own spread and its own correlations between the measures."""
    means, moments = [], []
    for rows in samples:
        count, centred = len(rows), rows - rows.mean(0)
        times = random.multinomial(count, np.full(count, 1 / count), _AT_ONCE).astype(float)
        means.append(times @ centred / count)
        moments.append(_moments(times @ centred, times @ centred**2, count))
    return _pooled(means[0] - means[1], moments)
