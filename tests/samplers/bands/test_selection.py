import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf


def cost(p, q, resolution):
    bits = np.ceil(np.log2(resolution * (np.abs(p) + np.abs(q))))
    return 2**bits * bits


def least_cost(precision, start, end, resolution):
    """A shortest path through every fraction that the paper considers, and twice as far."""
    most = 2 * (1 + math.ceil(1 / math.tan(precision)))
    vectors = [(p, q) for p in range(-most, most + 1) for q in range(-most, most + 1) if math.gcd(p, q) == 1]
    bands = sorted((math.atan2(p, q), cost(p, q, resolution)) for p, q in vectors if start < math.atan2(p, q) < end)
    angles, prices = np.array([(start, 0), *bands, (end, 0)]).T
    best = np.zeros(len(angles))
    for index in range(1, len(angles)):
        best[index] = prices[index] + best[:index][angles[index] <= angles[:index] + precision].min()
    return best[-1]


@pytest.mark.parametrize(("precision", "count"), [(0.464, 7), (0.25, 15), (0.077, 51), (0.04, 99), (0.02, 195)])
def test_the_paper_s_counts(precision, count):
    assert len(jf.select_bands(precision).angles) == count


@given(st.floats(0.06, 0.4), st.floats(-3, 0), st.floats(0.5, 3.1), st.sampled_from([1, 64, 100]))
def test_the_choice_is_feasible_and_as_cheap_as_brute_force(precision, start, length, resolution):
    p, q, angles = jf.select_bands(precision, (start, start + length), resolution)
    gaps = np.diff([start, *angles, start + length])
    assert 0 < gaps.min() <= gaps.max() <= precision + 1e-12
    np.testing.assert_allclose(q * np.sin(angles), p * np.cos(angles), atol=1e-12)
    assert (np.gcd(p, q) == 1).all()
    assert cost(p, q, resolution).sum() == least_cost(precision, start, start + length, resolution)


def test_an_interval_narrower_than_the_precision_gets_a_band():
    assert 0.3 < jf.select_bands(1.0, (0.3, 0.31)).angles.item() < 0.31


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0,), "precision"), ((1e-9,), "past the limit"), ((0.1, (1, 0)), "start < end"), ((0.1, (0, 4)), "π")],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jf.select_bands(*arguments)
