"""Neither map coordinates nor the unit of length changes a covariance, a sample or a prediction."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxfields as jf

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
POINTS, TARGETS, VALUES = RANDOM.random((8, 3)), RANDOM.random((5, 3)), RANDOM.normal(size=8)
MAP = np.array([4.1e6, 5.2e5, 3.0e3])


def cauchy(lags):
    return 1 / (1 + (lags * lags).sum(-1))


def lorentzian(unit, frequencies):
    return unit**2 * (1 + ((unit * frequencies) ** 2).sum(-1)) ** -1.5


# The same law, when a length of 1 is written as u.
MODELS = {
    "Matern": lambda u: jf.Matern(1.5, (0.2 * u, 0.4 * u), 2.0, 0.4),
    "FBF": lambda u: jf.FBF(0.9, u**-0.9),
    "FBF 1-D": lambda u: jf.FBF(0.9, u**-0.9),
    "FBF 3-D": lambda u: jf.FBF(0.8, u**-0.8),
    "Exponential": lambda u: jf.Exponential(0.3 * u),
    "Gaussian": lambda u: jf.Gaussian(0.1 * u),
    "Stationary": lambda u: jf.Stationary(cauchy, 0.05 * u),
    "OperatorScaling": lambda u: jf.OperatorScaling((0.3, 0.5), 0.6, (u**-0.3, u**-0.5)),
    "OperatorScaling, turned": lambda u: jf.OperatorScaling((0.3, 0.5), 0.6, (u**-0.3, u**-0.5), angle=0.5),
    "Elementary": lambda u: jf.Elementary(0.6, 0.3, 0.7, u**-0.6),
    "AFBF": lambda u: jf.AFBF(0.4, jf.Fourier(u**-0.8, cos=[0.5 * u**-0.8])),
    "AFBF3D 3-D": lambda u: jf.AFBF3D(0.7, 1.0, u**-0.7),
    "SelfAffine": lambda u: jf.SelfAffine(0.8, u**-1.6, roll_off=2 * u, blur=0.02 * u),
    "Spectral": lambda u: jf.Spectral(jax.tree_util.Partial(lorentzian, np.array(u)), ndim=2),
    "Sum": lambda u: jf.Sum([jf.FBF(0.3, u**-0.3), jf.Exponential(0.3 * u)]),
    "FractionalPoisson": lambda u: jf.FractionalPoisson(0.3, u**-0.6),
    "BrownianSheet": lambda u: jf.BrownianSheet(0.4, u**-0.8),
}


def cases(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in MODELS]


def setting(name):
    """The number of axes, and the largest shift under which the law of the increments stays the same."""
    ndim = int(name[-3]) if name.endswith("-D") else 2
    return ndim, MAP[:ndim] * (name != "BrownianSheet")


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False)


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases("Matern"))
def test_covariances_and_kriging(precision, name):
    ndim, far = setting(name)
    points, targets = POINTS[:, :ndim], TARGETS[:, :ndim]

    def results(unit, shift):
        model = MODELS[name](unit)
        level = shift * model.is_stationary()  # any other covariance depends on the origin
        covariance = model.covariance(unit * (points[:, None] + level), unit * (points[None] + level))
        return covariance, *jf.krige(model, unit * (targets + shift), VALUES, points=unit * (points + shift))

    expected = results(1.0, 0 * far)

    @settings(max_examples=5)
    @given(st.floats(-9, 9), st.floats(-1, 1))
    @example(-9, 1)
    @example(9, -1)
    def check(exponent, share):
        for found, wanted in zip(results(10.0**exponent, share * far), expected, strict=True):
            assert_close(found, wanted, 1e-4)

    check()


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases("FBF 1-D"))
def test_samples_on_a_grid(precision, name):
    ndim, far = setting(name)

    def draw(unit, origin=0.0):
        model, grid = MODELS[name](unit), jf.Grid((6,) * ndim, 0.1 * unit, origin)
        plan = jf.plan(model, grid, method="turned" if "turned" in name else "auto")
        return np.asarray(jf.sample(KEY, model, plan), float)

    expected = draw(1.0)
    for unit in (1e-9, 1e9):
        assert_close(draw(unit), expected, 1e-3)
    if name == "FractionalPoisson":  # its balls are thrown between the origin and the grid
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        moved = draw(1.0, tuple(far))
    # A field that is 0 at the origin gains a level, and float32 may then be unable to hold its steps.
    if [warning.message.kind for warning in caught] != ["precision"]:
        assert_close(moved - moved.flat[0], expected - expected.flat[0], 1e-2)
    assert not caught or precision == "float32"


@pytest.mark.parametrize("name", [case for case in cases() if case.values[0] != "FractionalPoisson"])
def test_conditional_samples(name):
    ndim, far = setting(name)

    def draw(unit, shift):
        targets, points = (unit * (part[:, :ndim] + shift) for part in (TARGETS, POINTS))
        return jf.sample_conditional(KEY, MODELS[name](unit), targets, VALUES, points=points)

    assert_close(draw(1e-9, far), draw(1.0, 0), 1e-3)


def test_points_that_float32_has_already_rounded_are_noticed():
    with pytest.warns(UserWarning, match="Pass a float64 NumPy array"):
        jf.plan(jf.Exponential(), jnp.asarray(MAP + 10 * POINTS, np.float32))
