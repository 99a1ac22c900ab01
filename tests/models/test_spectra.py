import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, quad_variogram

DISTANCES = np.array([0.01, 0.3, 1.0, 7.0, 60.0, 2000.0])


def along_a_ray(ndim):
    return DISTANCES[:, None] * np.array([[1.0], [0.6, 0.8], [0.48, 0.64, 0.6]][ndim - 1])


def matern_covariance(hurst, roll_off, ndim, distances):
    """The transform of (‖ξ‖² + k²)^(−H − d/2), and its value at 0."""
    k = 2 * np.pi / roll_off
    variance = (
        np.pi ** (ndim / 2) * scipy.special.gamma(hurst) / scipy.special.gamma(hurst + ndim / 2) / k ** (2 * hurst)
    )
    shape = 2 ** (1 - hurst) / scipy.special.gamma(hurst) * (k * distances) ** hurst
    return variance * shape * scipy.special.kv(hurst, k * distances), variance


@pytest.mark.thorough
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_with_a_roll_off_it_is_matern_s_field(ndim):
    for hurst in (0.15, 0.8, 1.7):
        model, (covariance, variance) = (
            jf.SelfAffine(hurst, roll_off=50.0),
            matern_covariance(hurst, 50, ndim, DISTANCES),
        )
        np.testing.assert_allclose(model.variogram(along_a_ray(ndim)), variance - covariance, rtol=2e-3)
        np.testing.assert_allclose(model.rms_height(ndim) ** 2, variance, rtol=1e-3)


def test_the_covariance_has_the_variance_of_a_stationary_field(precision):
    covariance, variance = matern_covariance(0.6, 50, 2, DISTANCES)
    found = jf.SelfAffine(0.6, roll_off=50.0).covariance(along_a_ray(2) + 5, [5.0, 5.0])
    assert found.dtype == precision
    np.testing.assert_allclose(found, covariance, atol=1e-3 * variance)


def test_blur_a_cut_off_and_a_sharp_knee_agree_with_quadrature():
    def radial(q):
        return 2 * np.pi * q * 3.0 * max(q, 2 * np.pi / 40) ** -3.6 * np.exp(-((0.7 * q) ** 2))

    def integral(weight):
        return scipy.integrate.quad(lambda q: weight(q) * radial(q), 0, 2 * np.pi / 3, points=[2 * np.pi / 40])[0]

    model = jf.SelfAffine(0.8, 3.0, roll_off=40.0, cut_off=3.0, blur=0.7, knee="sharp")
    expected = [integral(lambda q, r=r: 1 - scipy.special.j0(q * r)) for r in DISTANCES[:4]]
    np.testing.assert_allclose(model.variogram(along_a_ray(2))[:4], expected, rtol=3e-3)
    np.testing.assert_allclose(model.rms_slope() ** 2, integral(np.square), rtol=3e-3)
    np.testing.assert_allclose(model.with_rms(height=2.5).rms_height(), 2.5, rtol=1e-4)


def test_an_amplitude_is_set_in_metres_too():
    fine = jf.SelfAffine(0.8, roll_off=1e-6, cut_off=1e-8).with_rms(slope=0.1)
    plain = jf.SelfAffine(0.8, roll_off=100.0, cut_off=1.0).with_rms(slope=0.1)
    np.testing.assert_allclose(fine.rms_height() * 1e8, plain.rms_height(), rtol=1e-3)


@pytest.mark.thorough
def test_a_density_that_varies_with_angle_gives_the_afbf():
    def density(xi):
        theta, squares = jnp.arctan2(xi[..., 1], xi[..., 0]), (xi**2).sum(-1)
        return (2 + jnp.sin(2 * theta)) * squares ** -(1.5 + 0.2 * jnp.cos(2 * theta))

    lags = np.array([[1.0, 0.0], [2.0, -5.0], [0.0, 30.0]])
    expected = [quad_variogram(lambda t: 0.5 + 0.2 * np.cos(2 * t), lambda t: 2 + np.sin(2 * t), lag) for lag in lags]
    np.testing.assert_allclose(jf.Spectral(density).variogram(lags), expected, rtol=2e-3)
    same = jf.SelfAffine(jf.Fourier(0.5, [0.2]), jf.Fourier(2.0, sin=[1.0]))
    np.testing.assert_allclose(same.variogram(lags), expected, rtol=1e-4)


def test_detail_is_a_factor_that_turns_and_grooves_are_a_ridge():
    gains = np.log(np.tile([4.0, 4, 1, 1, 1, 1, 1, 4], (3, 1)))
    plain, detailed = jf.SelfAffine(0.5), jf.SelfAffine(0.5, detail=jf.Detail((64, 2), gains))
    probes = np.array([[0.5, 0.0], [0.0, 0.5]])
    np.testing.assert_allclose(detailed.spectral_density(probes) / plain.spectral_density(probes), [4, 1], rtol=1e-4)
    grooves = jf.Grooves((64, 2), np.log([100.0, 100.0]), angle=0.0, length=50)
    grooved, probes = jf.SelfAffine(0.5, detail=jf.Detail((64, 2), [0, 0], grooves)), [[0.5, 0.0], [0.5, 0.02]]
    found = grooved.spectral_density(probes) / plain.spectral_density(probes)
    np.testing.assert_allclose(found, 1 + 100 * np.exp([0, -0.5]), rtol=1e-3)


@pytest.mark.usefixtures("float64")
def test_gradients_reach_every_parameter():
    model = jf.SelfAffine(0.7, 2.0, roll_off=30.0, blur=0.8)
    assert_gradient_matches_differences(lambda model: model.variogram([2.0]), model, rtol=1e-3)


def test_traced_values_out_of_range_give_nan():
    found = jax.vmap(lambda blur: jf.SelfAffine(0.5, blur=blur).spectral_density([1.0]))(jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(found, [np.exp(-1), np.nan], rtol=1e-5)


def test_it_is_saved_whole(tmp_path):
    detail = jf.Detail((64, 2), np.arange(12).reshape(3, 4) / 7, jf.Grooves((32, 4), [1.0, 2.0], 0.3, 40))
    model = jf.SelfAffine(jf.Fourier(1.2, [0.1]), 3.0, 90.0, (2.0, 3.0), 0.5, knee="sharp", detail=detail)
    jf.save_model(tmp_path / "model.json", model)
    loaded = jf.load_model(tmp_path / "model.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jf.SelfAffine(0.5, roll_off=4.0, cut_off=8.0), "cut_off must not be longer than roll_off"),
        (lambda: jf.SelfAffine(1.2), "unless it has a roll_off"),
        (lambda: jf.SelfAffine(0.5, blur=-1.0), "blur"),
        (lambda: jf.SelfAffine(0.5).rms_height(), "infinite without a roll_off"),
        (lambda: jf.Spectral(lambda xi: jnp.cos(xi[..., 0]) / (1 + xi[..., 0] ** 2), ndim=1), "must not be negative"),
        (lambda: jf.Spectral(lambda xi: jnp.sqrt(2 - xi[..., 0] ** 2), ndim=1), "must be finite"),
        (lambda: jf.Spectral(lambda xi: 1 / (1 + jnp.abs(xi[..., 0])), ndim=1), "not integrable at high"),
        (lambda: jf.Spectral(lambda xi: jnp.abs(xi[..., 0]) ** -3.2, ndim=1), "not integrable at low"),
    ],
)
def test_what_is_no_law_is_refused_with_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.thorough
def test_a_density_may_close_over_a_traced_value():
    def covariance(length):
        lorentzian = jf.Spectral(lambda xi: length / (np.pi * (1 + (length * xi[..., 0]) ** 2)), ndim=1)
        return lorentzian.covariance([0.0], [1.0])

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(covariance))(2.0), np.exp(-0.5) * np.array([1, 0.25]), 2e-3)


def test_a_concrete_value_out_of_range_is_refused_wherever_it_came_from():
    stepped = jax.tree.map(lambda leaf: leaf - 1, jf.SelfAffine(0.5, 2.0, roll_off=50.0))
    for use in (stepped.variogram, stepped.spectral_density):
        with pytest.raises(ValueError, match="hurst must be in"):
            use(along_a_ray(1))


def test_derivatives_hold_at_nanometre_heights_in_metres():
    @jax.jit
    @jax.grad
    def slopes(parameters, unit):
        model = jf.SelfAffine(parameters[0], parameters[1] * unit, roll_off=parameters[2])
        return model.variogram(jnp.array([1.0, 2.0]))

    parameters = jnp.array([0.8, 1.0, 12.0])
    np.testing.assert_allclose(slopes(parameters, 1e-20) / 1e-20, slopes(parameters, 1.0), rtol=1e-4)
