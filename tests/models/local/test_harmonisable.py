import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, cone_variogram, gamma_factor, quad_variogram

X, Y = np.array([0.25, 1.0]), np.array([1.0, 0.5])
# Arrays on this grid take their first row's value at X, and their second row's at Y.
GRID = jf.Grid((2, 2), spacing=(0.75, 0.5), origin=(0.25, 0.5))
hursts, angles, widths = (
    st.tuples(*[st.floats(low, high)] * 2) for low, high in ((0.1, 0.9), (-4, 4), (0.05, np.pi / 2))
)


def at_x_and_y(pair):
    return np.repeat(pair, 2).reshape(2, 2)


def gap(a, b):
    return abs((a - b + np.pi / 2) % np.pi - np.pi / 2)


def harmonisable_covariance(hurst, product, breaks=()):
    """At X and Y, for the product of their amplitudes."""
    x, y, lag = (quad_variogram(lambda _: np.mean(hurst), product, z, breaks) for z in (X, Y, X - Y))
    return x + y - lag


def bell(angle, half_width):
    """The amplitude whose square has the cone's coherency and the cone's integral."""
    chi = np.sinc(2 * half_width / np.pi)
    kappa = scipy.optimize.brentq(lambda k: scipy.special.i1e(k) / scipy.special.i0e(k) - chi, -1, 1e6)
    peak = np.sqrt(2 * half_width / np.pi / scipy.special.i0e(kappa))
    return lambda theta: peak * np.exp(-kappa * np.sin(theta - angle) ** 2)


def test_multifractional_motion_has_the_published_covariance(precision):
    a, b, s, t = 0.3, 0.7, 1.0, 3.0  # Ayache, Cohen and Lévy Véhel's normalisation
    first, second, joint = (scipy.special.gamma(2 * h + 1) * np.sin(np.pi * h) for h in (a, b, (a + b) / 2))
    expected = np.sqrt(first * second) / (2 * joint) * (s ** (a + b) + t ** (a + b) - (t - s) ** (a + b))
    found = jf.MBF(np.array([0.1, 0.5, 0.9]), grid=jf.Grid(3, 2.0)).covariance([s], [t])
    np.testing.assert_allclose(found, expected, rtol=1e-5 if precision == "float32" else 1e-12)


@pytest.mark.thorough
@given(hursts, angles, widths)
def test_hard_cones_meet_even_past_the_half_turn(hurst, angle, width):
    model = jf.LAFBF(*map(at_x_and_y, (hurst, angle, width)), window="hard", normalisation="none", grid=GRID)
    expected = 0.0
    for turn in np.pi * np.arange(-4, 5):
        start = max(angle[0] - width[0], angle[1] + turn - width[1])
        end = min(angle[0] + width[0], angle[1] + turn + width[1])
        expected += cone_variogram(np.mean(hurst), start, max(start, end), [X, Y, X - Y]) @ [1, 1, -1]
    np.testing.assert_allclose(model.covariance(X, Y), expected, atol=1e-4)


@given(hursts, angles, widths)
def test_smooth_windows_match_adaptive_quadrature(hurst, angle, width):
    model = jf.LAFBF(*map(at_x_and_y, (hurst, angle, width)), normalisation="none", grid=GRID)
    first, second = bell(angle[0], width[0]), bell(angle[1], width[1])
    expected = harmonisable_covariance(hurst, lambda theta: first(theta) * second(theta), angle)
    np.testing.assert_allclose(model.covariance(X, Y), expected, atol=1e-4)


@pytest.mark.thorough
def test_general_amplitudes_as_a_callable_and_as_an_array():
    def amplitude(x, theta, xp=jnp):
        return xp.cos(2 * theta - 3 * x[..., 0]) + x[..., 1]

    expected = harmonisable_covariance([0.4, 0.7], lambda theta: amplitude(X, theta, np) * amplitude(Y, theta, np))
    table = amplitude(GRID.points()[:, :, None], np.pi * (np.arange(300) / 300 - 0.5), np)
    for given_as in (amplitude, table):
        model = jf.GAFBF(at_x_and_y([0.4, 0.7]), given_as, grid=GRID)
        np.testing.assert_allclose(model.covariance(X, Y), expected, rtol=3e-4)
    np.testing.assert_allclose(model.tangent(X).topothesy(0.3), amplitude(X, 0.3, np) ** 2, rtol=3e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("window", ["smooth", "hard"])
def test_the_tangent_field_is_the_limit_of_small_increments(window, float64):
    model = jf.LAFBF(lambda x: 0.1 + 0.1 * x[..., 1], lambda x: 1.3 + x[..., 0], 0.3, 2.0, window=window)
    lag = np.array([1.0, 2.0])
    ends = np.stack([X, X + 1e-8 * lag])
    covariance = np.asarray(model.covariance(ends[:, None], ends[None]))
    limit = (covariance.trace() / 2 - covariance[0, 1]) / 1e-8**0.4
    np.testing.assert_allclose(model.tangent(X).variogram(lag), limit, rtol=1e-3)


def test_the_structure_tensor_is_the_integral_of_the_tangent_fields_topothesy():
    window = bell(1.4, 0.5)

    def integrand(theta):
        unit = np.array([np.cos(theta), np.sin(theta)])
        return 9 / gamma_factor(0.3) * window(theta) ** 2 * np.outer(unit, unit)  # scale² / (2δ γ)

    expected = scipy.integrate.quad_vec(integrand, -np.pi, np.pi)[0]
    np.testing.assert_allclose(jf.LAFBF(0.3, 1.4, 0.5, 3.0).structure_tensor(X), expected, rtol=1e-4)


def test_an_isotropic_field_has_no_coherency():
    expected = np.pi * jf.FBF(0.3, 2.0).spectral_density([1.0, 0.0]) * np.eye(2)
    np.testing.assert_allclose(jf.MBF(0.3, 2.0).structure_tensor(X), expected, rtol=1e-5)


@pytest.mark.slow
def test_the_papers_normalisation_fixes_the_variance():
    model = jf.LAFBF(0.3, lambda x: x[..., 0], 0.2, 2.0, normalisation="variance")
    points = np.stack([X, Y, 0 * X])
    np.testing.assert_allclose(model.covariance(points, points), 4 * np.linalg.norm(points, axis=1) ** 0.6, rtol=1e-4)


def test_angles_are_interpolated_the_short_way_round():
    model = jf.LAFBF(0.5, at_x_and_y([1.4, -1.4]), 0.1, grid=GRID)
    assert gap(model.orientation((X + Y) / 2), np.pi / 2) < 1e-5


def test_a_model_is_rebuilt_from_its_fields():
    for model in (jf.MBF(jnp.tanh), jf.LAFBF(0.5, np.ones((2, 2)), 0.1, grid=GRID), jf.GAFBF(0.5, np.ones((2, 2, 5)))):
        again = type(model)(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)})
        assert jax.tree.structure(again) == jax.tree.structure(model)


@pytest.mark.slow
@pytest.mark.parametrize("window", ["smooth", "hard"])
def test_covariance_gradients(window, float64):
    model = jf.LAFBF(*map(at_x_and_y, ([0.3, 0.6], [1.4, -1.5], [0.4, 0.5])), window=window, grid=GRID)
    assert_gradient_matches_differences(lambda model: model.covariance(X, np.stack([X, Y])).sum(), model)


def test_bad_traced_values_give_nan():
    def variance(hurst, x):
        return jf.MBF(hurst, grid=jf.Grid(3, 2.0)).covariance(x, x)

    found = jax.jit(jax.vmap(variance))(np.repeat([[0.5], [1.5], [0.5]], 3, 1), np.array([[2.0], [2.0], [9.0]]))
    np.testing.assert_allclose(found, [2, np.nan, np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.MBF(np.array([0.5, 1.2])), r"hurst must be in \(0, 1\); got 1.2"),
        (lambda: jf.MBF(lambda x: x[..., 1]).covariance(X, Y), r"hurst must be in \(0, 1\); got 1"),
        (lambda: jf.MBF(lambda x: x / 2).tangent(X), r"hurst must map points of shape \(2,\) to shape \(\)"),
        (lambda: jf.MBF(np.full((2, 2), 0.5)).covariance(X, Y), "give its grid"),
        (lambda: jf.MBF(np.full((2, 3), 0.5), grid=GRID), r"grid's shape \(2, 2\); got shape \(2, 3\)"),
        (lambda: jf.MBF(np.full((2, 2), 0.5), grid=GRID).tangent([3, 1]), r"covers \[0.25, 1\] along axis 0"),
        (lambda: jf.MBF(np.full(4, 0.5)).orientation(X), "defined in 2-D"),
        (lambda: jf.LAFBF(0.5, np.zeros(4), 0.1), "angle must have one axis for each"),
        (lambda: jf.LAFBF(0.5, np.zeros((4, 4)), np.ones((4, 5))), "half_width must be a number, a callable or"),
        (lambda: jf.LAFBF(0.5, np.nan, 0.1), "angle must be finite"),
        (lambda: jf.LAFBF(0.5, 0, 2), "half_width must be in"),
        (lambda: jf.LAFBF(0.5, 0, 1, window="box"), "window must be one of"),
        (lambda: jf.GAFBF(0.5, lambda x, theta: jnp.sqrt(theta)).tangent(X), "amplitude must be finite"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
