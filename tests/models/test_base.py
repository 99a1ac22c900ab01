import jax
import numpy as np
import pytest

import jaxfields as jf

MODELS = [
    jf.FBF(0.3),
    jf.AFBF(0.3),
    jf.AFBF(jf.Fourier(0.5, [0.1])),
    jf.AFBF(jf.Steps([0, 1], [0.2, 0.4]), jf.Steps([0, 1], [1, 2])),
    jf.Elementary(0.3, 0.0, 1.0),
    jf.OperatorScaling([0.3, 0.4], 0.5),
    jf.FractionalPoisson(0.3),
    jf.Sum([jf.Exponential(1.0), jf.FBF(0.3)]),
]


def doubled(tree):
    return jax.tree.map(lambda leaf: np.stack([leaf, leaf]), tree)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_batch_of_models_is_refused_outside_vmap(model):
    batch, lags = doubled(model), np.eye(2)
    for call in (
        lambda: batch.variogram(lags),
        lambda: batch.covariance(lags, lags),
        batch.holder_exponent,
        lambda: jf.plan(batch, jf.Grid((4, 4))),
    ):
        with pytest.raises(ValueError, match="is a batch; use it under"):
            call()
    assert jax.eval_shape(jax.vmap(lambda model: model.variogram(lags)), batch).shape == (2, 2)


def test_a_batch_of_functions_of_angle_is_refused_outside_vmap():
    with pytest.raises(ValueError, match="Exp is a batch"):
        doubled(jf.Exp(jf.Fourier(0.0, [0.1])))(np.zeros(2))


@pytest.mark.parametrize(
    "model", [jf.FBF(0.8, 2.0), jf.AFBF(0.8, 2.0), jf.Elementary(0.8, 0.8, 0.3, 2.0), jf.AFBF3D(0.8, 2.0)], ids=repr
)
def test_a_power_law_s_log_density_holds_where_float32_cannot_hold_the_density(model):
    ones = np.ones((1, model.ndim or 2), np.float32)
    expected = np.log(model.spectral_density(ones)) - (1.6 + ones.size) * np.log(1e14)
    np.testing.assert_allclose(jax.jit(type(model).log_density_at)(model, 1e14 * ones), expected, rtol=1e-5)
