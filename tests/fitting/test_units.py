"""A fit does not depend on the units of its data."""

import itertools

import jax
import numpy as np
import pytest

import jaxfields as jf
from tests.analysis.fields import paths, surface
from tests.fitting.cases import PLANE, START, THETA


def cauchy(u):
    return 1 / (1 + (u**2).sum(-1))


@pytest.mark.slow
def test_the_unit_of_length_does_not_matter():
    values = jf.AFBF(jf.Fourier(0.4, [0.2], [0.1]), jf.Fourier(1, [0.3])).variogram(PLANE)
    fits = [jf.fit(START, jf.EmpiricalVariogram(PLANE * unit, values, np.ones(len(PLANE)))) for unit in (1, 1e-8, 300)]
    for other, unit in zip(fits[1:], (1e-8, 300), strict=True):
        np.testing.assert_allclose(other.model.hurst(THETA), fits[0].model.hurst(THETA), atol=5e-4)
        np.testing.assert_allclose(other.model.variogram(PLANE * unit), fits[0].model.variogram(PLANE), rtol=1e-3)
    assert "no standard errors" in repr(fits[0])


# Each is a truth, and a start for lengths in a given unit. Most starts ignore the unit, as users do.
FAMILIES = {
    "FBF": (jf.FBF(0.85, 2.0), lambda unit: jf.FBF(0.5)),
    "Elementary": (jf.Elementary(0.3, 1.4, 0.3, 50.0), lambda unit: jf.Elementary(0.5, 0.0, np.pi / 2)),
    "Fourier": (jf.AFBF(jf.Fourier(0.6, [0.2], [0.1]), jf.Exp(jf.Fourier(0, [0.3]))), lambda unit: START),
    "Steps": (
        jf.AFBF(jf.Steps([0, 1], [0.2, 0.9]), jf.Steps([0, 1], [3, 1])),
        lambda unit: jf.AFBF(jf.Steps([0, 1], [0.5, 0.5]), jf.Steps([0, 1], [1, 1])),
    ),
    "Matern": (jf.Matern(1.3, 4.0, 20.0), lambda unit: jf.Matern(0.5)),
    "Poisson": (jf.FractionalPoisson(0.3, 2.0), lambda unit: jf.FractionalPoisson(0.1)),
    "Gaussian": (jf.Gaussian((3.0, 6.0), 2.0, 0.4), lambda unit: jf.Gaussian((1.0, 1.0), 1.0, 0.0)),
    "Stationary": (jf.Stationary(cauchy, 3.0), lambda unit: jf.Stationary(cauchy)),
    "Sum": (jf.Sum([jf.FBF(0.7, 0.3), jf.Exponential(3.0)]), lambda unit: jf.Sum([jf.FBF(0.5), jf.Exponential()])),
    "SelfAffine": (jf.SelfAffine(0.7, roll_off=40.0), lambda unit: jf.SelfAffine(0.5, roll_off=10.0)),
    "FGN": (jf.FGN(0.8), lambda unit: jf.FGN(0.5, step=unit)),
    "AFBF3D": (jf.AFBF3D(0.7, scale=2.0), lambda unit: jf.AFBF3D(0.5)),
    "OperatorScaling": (
        jf.OperatorScaling((0.3, 0.5), 0.7, 2.0),
        lambda unit: jf.OperatorScaling((0.5, 0.5), 0.5, eigenvectors=np.eye(2) / unit),
    ),
}
# The rest are slow, since each compiles a fit of its own.
QUICK = {("Matern", False), ("Sum", False), ("FBF", True)}


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.slow])
        for case in itertools.product(FAMILIES, (False, True))
    ],
)
def test_no_unit_of_length_or_of_value_changes_a_fit(name, x64):
    truth, start = FAMILIES[name]
    lags = {1: np.arange(1.0, 33)[:, None], 3: np.column_stack([PLANE, PLANE[::-1, 0]])}.get(truth.ndim, PLANE)
    with jax.enable_x64(x64):
        values = np.asarray(truth.variogram(lags), float)
        for unit, gain in itertools.product((1, 1e-9, 1e9), repeat=2):
            result = jf.fit(start(unit), jf.EmpiricalVariogram(lags * unit, values * gain**2, np.ones(len(lags))))
            assert result.converged
            np.testing.assert_allclose(result.model.variogram(lags * unit), values * gain**2, rtol=5e-4)


@pytest.mark.slow
def test_a_family_that_depends_on_the_unit_says_so():
    lags = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2], [4, 0], [0, 4]])
    image = paths(0, 0.2, 200).T + paths(1, 0.6, 200) + surface(0, shape=(200, 200))
    observed = jf.empirical_variogram(image, spacing=1e-6, lags=1e-6 * lags, order=2)
    result = jf.fit(jf.OperatorScaling((0.5, 0.5), 0.5), observed, weighting="robust")
    assert "unit-dependent" in [notice.kind for notice in result.warnings]


@pytest.mark.parametrize(("gain", "spacing"), [(1, 1e-9), (1, 1e9), (1e-9, 1e-9), (1e14, 1e-9)])
def test_no_unit_moves_the_fit_of_a_smooth_path(gain, spacing):
    path = paths(0, 0.9, 4096)[0]
    plain = jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(gain * path, spacing=spacing))
    assert not result.warnings
    # A converged fit is within 0.2 standard errors of the minimum. Float32 uses most of that at this H.
    np.testing.assert_allclose(result.model.hurst, plain.model.hurst, atol=0.2 * plain.stderr.hurst)
    np.testing.assert_allclose(result.stderr.hurst, plain.stderr.hurst, rtol=0.05)


def test_the_covariance_is_kept_where_float32_cannot_hold_it():
    result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(1e-13 * paths(0, 0.9, 4096)[0], spacing=1e9))
    errors = np.array([result.stderr.hurst, result.stderr.scale], float)
    assert not 1e-19 < errors[1] < 2e19
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=1e-4)
