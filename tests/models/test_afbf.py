import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from jaxfields.numerics.trees import replace
from tests.laws import assert_gradient_matches_differences, cone_variogram, gamma_factor, quad_variogram

RANDOM = np.random.default_rng(0)
LAGS = np.concatenate(
    [RANDOM.normal(size=(40, 2)) * 10 ** RANDOM.uniform(-3, 3, (40, 1)), [[1, 0], [0, 1], [1, 1], [-1, 1]]]
)
LAGS = LAGS.astype(np.float32).astype(float)
TOLERANCE = {"float32": 1e-5, "float64": 1e-8}


def single(low, high):
    return st.floats(float(np.float32(low)), float(np.float32(high)), width=32, allow_subnormal=False)


@pytest.mark.parametrize("dtype", TOLERANCE)
@given(hurst=single(0.01, 0.99), angle=single(-2, 2), half_width=single(0.05, np.pi / 2))
def test_a_cone_matches_the_incomplete_beta_function(dtype, hurst, angle, half_width):
    with jax.enable_x64(dtype == "float64"):
        values = jf.Elementary(hurst, angle, half_width, scale=2).variogram(LAGS)
    assert values.dtype == dtype
    expected = 4 * cone_variogram(hurst, angle - half_width, angle + half_width, LAGS)
    np.testing.assert_allclose(values, expected, rtol=TOLERANCE[dtype])


def test_steps_are_a_sum_of_cones(precision):
    model = jf.AFBF(jf.Steps([-0.75, 0.5], [0.25, 0.875]), jf.Steps([0, 1], [3, 0.5]))
    pieces = [(0.25, -0.75, 0, 0.5), (0.25, 0, 0.5, 3), (0.875, 0.5, 1, 3), (0.875, 1, np.pi - 0.75, 0.5)]
    expected = sum(level * cone_variogram(hurst, start, end, LAGS) for hurst, start, end, level in pieces)
    np.testing.assert_allclose(model.variogram(LAGS), expected, rtol=TOLERANCE[precision])


@pytest.mark.parametrize(
    ("model", "hurst", "topothesy"),
    [
        (
            jf.AFBF(jf.Fourier(0.5, [0.45]), jf.Fourier(1, sin=[0.9])),
            lambda t: 0.5 + 0.45 * np.cos(2 * t),
            lambda t: 1 + 0.9 * np.sin(2 * t),
        ),
        (
            jf.AFBF(jf.PiecewiseLinear([-np.pi / 2, 0], [0.8, 0.2]), lambda t: 2 + jnp.cos(8 * t)),
            lambda t: 0.2 + 0.6 * abs(t) / (np.pi / 2),
            lambda t: 2 + np.cos(8 * t),
        ),
    ],
)
def test_varying_functions_match_adaptive_quadrature(model, hurst, topothesy, precision):
    expected = [quad_variogram(hurst, topothesy, lag, [0]) for lag in LAGS]
    np.testing.assert_allclose(model.variogram(LAGS), expected, rtol=TOLERANCE[precision])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        jf.Elementary(0.3, 1.4, 0.4, 2.0),
        jf.AFBF(jf.Fourier(0.5, [0.2], [0.1]), jf.Steps([0.0, 1.0], [1.0, 3.0])),
        jf.FBF(0.2, 3.0),
    ],
)
def test_gradients_match_differences_and_lag_zero_is_harmless(model, float64):
    lags = np.array([[0, 0], [1, 0], [0.3, -2], [2, 2]])
    assert_gradient_matches_differences(lambda model: model.variogram(lags).sum(), model)
    gradient = jax.grad(lambda lags: model.variogram(lags).sum())(lags.astype(float))
    assert np.isfinite(gradient).all()
    assert not gradient[0].any()


def test_an_isotropic_afbf_is_an_fbf():
    level = np.sqrt(np.pi) * scipy.special.gamma(0.8) * gamma_factor(0.3) / scipy.special.gamma(1.3)
    isotropic, reference = jf.AFBF(0.3, 1 / level), jf.FBF(0.3)
    np.testing.assert_allclose(isotropic.variogram(LAGS), np.linalg.norm(LAGS, axis=1) ** 0.6 / 2, rtol=1e-5)
    np.testing.assert_allclose(isotropic.spectral_density(LAGS), reference.spectral_density(LAGS), rtol=1e-5)
    np.testing.assert_allclose(
        isotropic.covariance(LAGS[-4:], LAGS[-1]), reference.covariance(LAGS[-4:], LAGS[-1]), 1e-5
    )


@pytest.mark.parametrize("model", [jf.FBF(0.3, 2.0), jf.FGN(0.7, 2.0, step=0.5)])
def test_a_spectral_density_integrates_to_the_variogram(model, float64):
    frequencies = np.linspace(0, 4000, 400_001)[1:]
    integrand = 2 * (1 - np.cos(1.5 * frequencies)) * np.asarray(model.spectral_density(frequencies[:, None]))
    tail = integrand[-50_000:].mean() * 3750 ** (2 * model.hurst + 1) * 4000 ** (-2 * model.hurst) / (2 * model.hurst)
    np.testing.assert_allclose(
        scipy.integrate.trapezoid(integrand, frequencies) + tail, model.variogram([1.5]), rtol=5e-3
    )


def test_regularity_counts_only_the_support():
    model = jf.AFBF(jf.Steps([0, 1], [0.2, 0.7]), jf.Steps([0, 1], [0, 1]))
    np.testing.assert_allclose(jax.jit(lambda m: (m.holder_exponent(), m.graph_dimension()))(model), [0.7, 2.3], 1e-6)
    assert jf.FBF(0.25).graph_dimension(1) == 1.75


def test_summaries():
    cone = jf.anisotropy(jf.Elementary(0.3, 1.5, 0.4))
    np.testing.assert_allclose(cone[3:], [0, 1.5, np.sin(0.8) / 0.8], atol=1e-4)
    steps = jf.anisotropy(jf.AFBF(jf.Steps([-1, 0.2, 0.6], [0.7, 0.3, 0.1]), jf.Steps([-1, 0.6], [1, 0])))
    np.testing.assert_allclose(steps[:4], [0.3, 0.7, 0.4, 0.4], atol=2e-3)


def test_bad_traced_values_give_nan_and_good_ones_do_not():
    def variograms(hurst):
        models = jf.FBF(hurst), jf.AFBF(jf.Fourier(hurst, [0.3])), jf.AFBF(0.5, jf.Steps([0, 1 - hurst], [1, 2]))
        return jnp.stack([model.variogram([1.0, 2.0]) for model in models])

    values = jax.jit(jax.vmap(variograms))(jnp.array([0.5, 0.8, 1.2]))
    assert np.isnan(values).tolist() == [[False] * 3, [False, True, False], [True] * 3]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jf.FBF(1.0), ValueError, r"hurst must be in \(0, 1\); got 1"),
        (lambda: jf.FBF(np.nan), ValueError, "hurst.*NaN"),
        (lambda: jf.FBF([0.3, 0.4]), ValueError, "single number"),
        (lambda: jf.FBF("0.3"), TypeError, "real numbers"),
        (lambda: jf.FBF(0.5, scale=0), ValueError, "scale"),
        (lambda: jf.AFBF(jf.Fourier(0.5, [0.6])), ValueError, r"hurst must be in \(0, 1\)"),
        (lambda: jf.AFBF(0.5, jf.Fourier(1, [2])), ValueError, "topothesy must be in"),
        (lambda: jf.AFBF(0.5, 0), ValueError, "topothesy.*zero everywhere"),
        (lambda: jf.AFBF(0.5, jnp.sin), ValueError, "topothesy"),
        (lambda: jf.Elementary(0.5, 0, 2), ValueError, "half_width"),
        (lambda: jf.AFBF(0.5).variogram([1, 2, 3]), ValueError, r"lags must have shape \(..., 2\)"),
        (lambda: jf.FBF(0.5).graph_dimension(), TypeError, "give ndim"),
    ],
)
def test_bad_models_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_model_prints_as_its_call_and_cannot_be_changed_through_its_input():
    values = np.array([1.0, 2.0])
    model = jf.AFBF(0.25, jf.Steps([0, 1], values))
    values[0] = -5
    assert repr(model) == "AFBF(hurst=0.25, topothesy=Steps(breaks=[0, 1], values=[1, 2]))"


def test_a_smooth_hurst_function_near_a_pole_of_gamma_draws_a_warning():
    with pytest.warns(UserWarning, match="within 0.004 of 0 or 1"):
        jf.AFBF(jf.Fourier(0.8, [0.199]))


@pytest.mark.parametrize("mean", [-30.0, 0.0, 1.5, 30.0])
def test_no_step_of_a_fit_takes_a_series_near_a_pole(mean):
    free = replace(jf.AFBF(0.5), hurst=jf.Fourier(mean, [100.0]))
    hurst = free.transformed(to_real=False).hurst(np.linspace(0, np.pi, 500))
    assert 0.0099 < hurst.min() <= hurst.max() < 0.9901


def test_the_structure_tensor_and_the_hurst_index_along_a_line(precision):
    model = jf.AFBF(jf.Steps([-0.4, 0.9], [0.3, 0.7]), jf.Fourier(1.0, sin=[0.5]))
    theta = np.pi * (np.arange(20_000) + 0.5) / 10_000
    units = np.stack([np.cos(theta), np.sin(theta)])
    masses = np.asarray(model.topothesy(theta)) * (10 / 2 / np.pi) ** (2 * np.asarray(model.hurst(theta)))
    np.testing.assert_allclose(model.structure_tensor(10.0), units * masses @ units.T * np.pi / 10_000, rtol=1e-3)
    np.testing.assert_allclose(jf.FBF(0.8).directional_hurst([[3.0, 4.0]]), [0.8], rtol=1e-4)
    # At short lags the roughest frequencies lead, and at long ones the smoothest, whatever the direction.
    np.testing.assert_allclose(model.directional_hurst([[1e-5, 0.0], [0.0, 1e5]]), [0.3, 0.7], atol=2e-3)
