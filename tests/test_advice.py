"""What a refusal advises must work."""

import jax
import numpy as np
import pytest

import jaxfields as jf

KEY, GRID, VALUES = jax.random.key(0), jf.Grid(8), np.array([0, 1, np.nan, 2, 1, np.nan, 0, 1])
MAPPED, POISSON = jf.Mapped(jf.Exponential(3.0), jf.LogNormal(0.5)), jf.FractionalPoisson(0.3)


def test_a_poisson_field_is_sent_to_krige():
    with pytest.raises(TypeError, match=r"krige\(\)"):
        jf.sample_conditional(KEY, POISSON, GRID, VALUES)
    assert np.isfinite(jf.krige(POISSON, GRID, VALUES).mean).all()


def test_a_mapped_field_is_sent_to_its_gaussian_field():
    observed = jf.empirical_variogram(np.random.default_rng(0).normal(size=200).cumsum())
    with pytest.raises(TypeError, match=r"Gaussian \.field"):
        jf.fit(MAPPED, observed)
    assert np.isfinite(jf.fit(MAPPED.field, observed).nugget)


def test_a_poisson_draw_has_no_derivative_and_a_sum_keeps_that_of_its_other_part():
    def height(hurst, scale):
        return jf.sample(KEY, jf.Sum([jf.FractionalPoisson(hurst), jf.FBF(0.5, scale)]), plan)[-1]

    plan = jf.plan(jf.Sum([POISSON, jf.FBF(0.5)]), GRID)
    in_hurst, in_scale = jax.grad(height, (0, 1))(0.3, 1.0)
    assert np.isnan(in_hurst)
    np.testing.assert_allclose(in_scale, height(0.3, 2.0) - height(0.3, 1.0), rtol=1e-4)
