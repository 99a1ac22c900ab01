import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from tests.laws import assert_gradient_matches_differences, pair_lags, pair_variogram, sampler_covariance
from tests.models.test_spectra import matern_covariance

KEY = jax.random.key(0)


@pytest.mark.thorough
@pytest.mark.parametrize("grid", [jf.Grid(20, 0.5), jf.Grid((6, 5), (1.0, 1.5)), jf.Grid((3, 2, 3))], ids=repr)
def test_point_samples_with_a_roll_off_have_matern_s_law(grid):
    model = jf.SelfAffine(0.3, roll_off=25.0)
    plan = jf.plan(model, grid)
    distances = np.linalg.norm(pair_lags(plan), axis=-1)
    covariance, variance = matern_covariance(0.3, 25, grid.ndim, distances[distances > 0])
    found = sampler_covariance(model, plan)
    assert plan.method == "spectral"
    np.testing.assert_allclose(np.diag(found), variance, rtol=5e-3)
    np.testing.assert_allclose(pair_variogram(found)[distances > 0], variance - covariance, rtol=5e-3)


@pytest.mark.thorough
def test_with_no_roll_off_the_field_is_pinned_and_the_stated_error_is_true():
    model, grid = jf.Spectral(lambda xi: 1 / (2 * np.pi * xi[..., 0] ** 2), ndim=1), jf.Grid(16, origin=3.0)
    plan, times = jf.plan(model, grid), np.arange(3.0, 19)
    found = sampler_covariance(model, plan)
    np.testing.assert_allclose(found, np.minimum.outer(times, times), rtol=5e-3)  # Brownian motion
    stated = jf.simulated_variogram(model, plan, np.arange(1.0, 16)[:, None])
    np.testing.assert_allclose(stated, pair_variogram(found)[0, 1:], rtol=1e-4)


@pytest.mark.thorough
def test_a_periodic_field_is_the_sum_over_its_tiles_less_its_mean():
    grid, tiles = jf.Grid((6, 8)), np.mgrid[-8:9, -8:9].reshape(2, -1).T * [6, 8]
    for model, covariance in [
        (jf.SelfAffine(0.5, roll_off=4 * np.pi), lambda r: 4 * np.pi * np.exp(-r / 2)),
        (jf.Exponential(2.0), lambda r: np.exp(-r / 2)),
    ]:
        plan = jf.plan(model, grid, periodic=True)
        summed = covariance(np.linalg.norm(pair_lags(plan)[:, :, None] + tiles, axis=-1)).sum(-1)
        np.testing.assert_allclose(sampler_covariance(model, plan), summed - summed.mean(), atol=2e-3 * covariance(0))


def test_a_periodic_surface_has_the_slope_asked_for_and_nothing_past_its_cut_off():
    model = jf.SelfAffine(0.8, roll_off=16.0, cut_off=4.0, knee="sharp").with_rms(slope=0.1)
    tiles = np.asarray(jf.sample(KEY, model, jf.plan(model, jf.Grid((64, 64)), periodic=True), n=32), float)
    q = 2 * np.pi * np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    shares = np.abs(np.fft.fft2(tiles) / 64**2) ** 2 * q**2
    squares = shares.sum((1, 2))
    assert abs(squares.mean() - 0.01) < 4 * squares.std() / 32**0.5 + 1e-4  # 1% for the lattice's ragged circle
    assert shares[:, q > 2 * np.pi / 4 * 1.001].sum() < 1e-9 * shares.sum()


def test_only_a_density_on_a_grid_can_tile():
    with pytest.raises(ValueError, match="periodic field needs a Grid and a model with a spectral density"):
        jf.plan(jf.BrownianSheet(), jf.Grid((8, 8)), periodic=True)


@pytest.mark.thorough
@pytest.mark.usefixtures("float64")
def test_one_key_gives_one_field_under_every_transform():
    grid = jf.Grid(24)

    def draw(hurst, blur=0.6):
        return jf.sample(KEY, jf.SelfAffine(hurst, roll_off=30.0, blur=blur), grid)

    np.testing.assert_allclose(jax.jit(jax.vmap(draw))(jnp.array([0.4, 1.3])), [draw(0.4), draw(1.3)], atol=1e-8)
    assert_gradient_matches_differences(lambda both: (draw(*both) ** 2).sum(), np.array([0.7, 0.6]), rtol=1e-4)


@pytest.mark.thorough
def test_a_plan_that_is_reused_for_a_sharper_model_says_what_it_misses():
    plan = jf.plan(jf.SelfAffine(0.8, roll_off=16.0), jf.Grid(64), tolerance=1e-3)
    with pytest.warns(UserWarning, match="off by up to"):
        jf.sample(KEY, jf.SelfAffine(0.8, roll_off=16.0, cut_off=14.0, knee="sharp"), plan)
