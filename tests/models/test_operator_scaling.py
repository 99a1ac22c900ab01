import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences

LAGS = np.random.default_rng(0).normal(size=(6, 3))
BASIS = np.array([[1.0, 0.3, 0.0], [-0.5, 2.0, 0.1], [0.2, 0.2, 1.0]])
fractions = st.floats(0.1, 1)


@given(st.tuples(fractions, fractions, fractions), fractions, st.floats(0.3, 3))
def test_the_variogram_obeys_the_scaling_law(ratios, power, factor):
    hurst = np.array(ratios) * power
    model = jf.OperatorScaling(hurst, power, eigenvectors=BASIS)
    stretch = np.linalg.inv(BASIS) @ np.diag(factor ** (1 / hurst / 10)) @ BASIS
    np.testing.assert_allclose(model.variogram(LAGS @ stretch.T), factor**0.2 * model.variogram(LAGS), rtol=1e-4)


def test_degenerate_cases(precision):
    isotropic = jf.OperatorScaling((0.7,) * 3, 0.7, 2.0).variogram(LAGS)
    np.testing.assert_allclose(isotropic, 2 * np.linalg.norm(LAGS, axis=-1) ** 1.4, rtol=1e-5)
    additive = jf.OperatorScaling((0.2, 0.5, 1.0), 1.0).variogram(LAGS)
    np.testing.assert_allclose(additive, (np.abs(LAGS) ** [0.4, 1, 2]).sum(-1) / 2, rtol=1e-5)


@given(st.floats(-4, 4), st.floats(-20, 20))
def test_an_angle_turns_the_axes_and_a_scale_for_each_follows_any_unit(angle, log_unit):
    lags, hurst, scale = LAGS[:, :2], np.array([0.1, 0.2]), np.array([2.0, 0.5])
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    expected = ((scale * np.abs(lags @ axes.T) ** hurst) ** 10).sum(1) ** 0.2 / 2
    model = jf.OperatorScaling(hurst, 0.2, scale, angle=angle).rescaled(log_unit, log_unit / 2)
    np.testing.assert_allclose(model.variogram(lags * np.exp(log_unit)), expected * np.exp(log_unit), rtol=1e-4)


def test_a_quarter_turn_swaps_the_axes_exactly(precision):
    turned = jf.OperatorScaling((0.05, 0.5), 1.0, angle=np.float32(np.pi / 2))
    np.testing.assert_allclose(turned.variogram(4 * np.eye(2)), [2, 4**0.1 / 2], rtol=1e-5)


def test_an_angle_and_the_scales_are_saved(tmp_path):
    model = jf.OperatorScaling((0.3, 0.5), 0.6, (1.0, 2.0), [[1, 0], [1, 1]], 0.4)
    jf.save_model(tmp_path / "model.json", model)
    np.testing.assert_array_equal(
        jf.load_model(tmp_path / "model.json").variogram(LAGS[:, :2]), model.variogram(LAGS[:, :2])
    )


def test_directional_regularity_is_the_slope_of_the_variogram(float64):
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    model = jf.OperatorScaling((0.2, 0.6), 0.8, eigenvectors=turn)
    directions = np.array([*turn, [1, 0]])
    slopes = np.log2(model.variogram(2e-12 * directions) / model.variogram(1e-12 * directions)) / 2
    np.testing.assert_allclose(slopes, [0.2, 0.6, 0.2], atol=1e-6)
    np.testing.assert_allclose(model.directional_hurst(directions), slopes, atol=1e-6)
    assert model.holder_exponent() == 0.2


def test_topothesy_is_the_papers():
    theta = np.linspace(0.1, 3, 7)
    found = jf.OperatorScaling((0.3, 0.3), 0.8).topothesy(5 * np.stack([np.cos(theta), np.sin(theta)], -1))
    np.testing.assert_allclose(found, (np.abs(np.cos(theta)) ** 0.75 + np.sin(theta) ** 0.75) ** 0.8, rtol=1e-5)
    with pytest.raises(ValueError, match="same on every axis"):
        jf.OperatorScaling((0.3, 0.4), 0.8).topothesy([1.0, 0.0])


def test_gradients_are_right_on_the_axes_too(float64):
    lags = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, -3.0]])
    assert_gradient_matches_differences(lambda model: model.variogram(lags).sum(), jf.OperatorScaling((0.3, 0.5), 0.7))


@given(st.lists(st.floats(-50, 50), min_size=4, max_size=4))
def test_any_free_numbers_give_a_valid_model(numbers):
    free = jax.tree.structure(jf.OperatorScaling((0.3, 0.5), 0.7)).unflatten(
        map(jnp.array, (numbers[:2], *numbers[2:]))
    )
    assert free.transformed(False).is_valid()


def test_the_transform_inverts():
    model = jf.OperatorScaling((0.3, 0.5), 0.7, 2.0).transformed(True).transformed(False)
    np.testing.assert_allclose([*model.hurst, model.power, model.scale], [0.3, 0.5, 0.7, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((0.3, 0.8), 0.7), "hurst must be at most power, 0.7; got 0.8"),
        (((0.3, 0.0), 0.7), "hurst must be in"),
        ((0.3, 0.7), "each of 2 or 3 axes"),
        (((0.3, 0.5), 1.1), "power must be in"),
        (((0.3, 0.5), 0.7, 1.0, [[1, 2], [2, 4]]), "linearly independent"),
        (((0.3, 0.5), 0.7, 1.0, np.eye(3)), r"shape \(2, 2\)"),
        (((0.3, 0.5), 0.7, (1.0, 2.0, 3.0)), "scale must be a number, or one for each of 2 axes"),
        (((0.3, 0.5), 0.7, 1.0, None, np.nan), "angle must be finite"),
        (((0.3, 0.5, 0.5), 0.7, 1.0, None, 0.1), "in 3-D give eigenvectors"),
    ],
)
def test_bad_values_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jf.OperatorScaling(*arguments)


def test_hurst_may_equal_power_across_precisions_but_not_pass_it_when_traced():
    variogram = jax.jit(lambda power: jf.OperatorScaling((0.3, 0.7), power).variogram([1.0, 1.0]))
    assert np.isfinite(variogram(0.7))
    assert np.isnan(variogram(0.69))
    assert jf.OperatorScaling((0.3, 0.7), jnp.float32(0.7)).is_valid()


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [1.0, 1e-9])
def test_fit_finds_the_axes_of_a_field_that_numpy_drew(spacing):
    points = np.indices((48, 48)).reshape(2, -1).T + 1.0
    axes = np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]])

    def variogram(lags):
        return (np.abs(lags @ axes.T) ** [1.0, 5 / 3]).sum(-1) ** 0.6 / 2

    factor = np.linalg.cholesky(variogram(points)[:, None] + variogram(points) - variogram(points[:, None] - points))
    image = (factor @ np.random.default_rng(0).normal(size=48**2)).reshape(48, 48)
    start = jf.OperatorScaling((0.5, 0.5), 0.8, (1.0, 1.0), angle=0.0)
    result = jf.fit(start, jf.empirical_variogram(image, spacing=spacing))
    assert result.converged
    rough = np.argmin(result.model.hurst)
    miss = (result.model.angle + rough * np.pi / 2 - 0.6 + np.pi / 2) % np.pi - np.pi / 2
    assert abs(miss) < 4 * result.stderr.angle < 0.1
    assert abs(result.model.hurst[rough] - 0.3) < 4 * result.stderr.hurst[rough] < 0.2


@pytest.mark.slow
def test_fit_recovers_the_parameters():
    image = jf.sample(jax.random.key(0), jf.OperatorScaling((0.3, 0.5), 0.6, 2.0), jf.Grid((256, 256)))
    result = jf.fit(jf.OperatorScaling((0.5, 0.5), 0.8), jf.empirical_variogram(image))
    found, errors = (np.hstack(jax.tree.leaves(tree)) for tree in (result.model, result.stderr))
    assert (errors < 0.1).all()
    assert (np.abs(found - [0.3, 0.5, 0.6, 2.0]) < 4 * errors).all()
