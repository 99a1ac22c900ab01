import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from tests.laws import cone_variogram

CONE, X = jf.Elementary(0.5, 0.0, 0.1), np.array([0.7, 0.5])
apply = jax.jit(lambda warp, point: warp(point))


def test_the_tangent_field_is_the_field_through_the_jacobian():
    matrix, lags = np.array([[1.0, 0.7], [0.4, -1.5]]), np.array([[1.0, 0.0], [0.3, -2.0], [1.0, 1.0]])
    model = jf.Warped.affine(jf.Elementary(0.3, 1.4, 0.5), matrix)
    tangent = model.tangent(X)
    np.testing.assert_allclose(tangent.variogram(lags), cone_variogram(0.3, 0.9, 1.9, lags @ matrix.T), rtol=1e-4)

    theta = np.pi * (np.arange(50_000) + 0.5) / 50_000
    units = np.stack([np.cos(theta), np.sin(theta)])
    topothesy = jax.tree.map(np.asarray, tangent.topothesy).evaluate(theta)
    np.testing.assert_allclose(model.structure_tensor(X), 2 * np.pi * (units * topothesy) @ units.T / 50_000, rtol=1e-3)


@given(st.floats(-1, 1), st.floats(0.1, 2), st.floats(-2, 2))
def test_a_linear_angle_gives_the_exponential_map(c, a, b):
    rate, z = -b - 1j * a, complex(*X)
    expected = np.exp(-1j * c) * (np.exp(rate * z) - 1) / rate
    found = apply(jf.Warped.conformal(CONE, [c, a, b]).warp, X)
    np.testing.assert_allclose(found, [expected.real, expected.imag], atol=1e-5)


def test_a_conformal_warp_realises_any_harmonic_angle_and_keeps_the_coherency():
    model = jf.Warped.conformal(CONE, lambda x: jnp.exp(x[..., 0]) * jnp.sin(x[..., 1]))
    (a, b), (_, d) = np.asarray(model.structure_tensor(X))
    np.testing.assert_allclose(np.arctan2(2 * b, a - d) / 2, np.exp(0.7) * np.sin(0.5), rtol=1e-4)
    np.testing.assert_allclose(np.hypot(2 * b, a - d) / (a + d), np.sin(0.2) / 0.2, rtol=1e-4)


@pytest.mark.slow
def test_a_local_rotation_turns_as_corollary_5_4_says():
    grid = jf.Grid((3, 3))
    model = jf.Warped.rotation(jf.Elementary(0.5, 0.0, 0.01), 0.4 * grid.points()[..., 0], grid=grid)
    cos, sin = np.cos(0.28), np.sin(0.28)
    normal = np.array([cos, sin]) + (X @ [-sin, cos]) * np.array([0.4, 0])
    np.testing.assert_allclose(model.orientation(X), np.arctan2(normal[1], normal[0]), atol=1e-3)


def test_errors():
    with pytest.raises(TypeError, match=r"only Warped\.affine has stationary increments"):
        jf.Warped.rotation(CONE, 0.3).variogram(X)
    with pytest.raises(ValueError, match=r"warp folds.*from -2 to 2"):
        jf.plan(jf.Warped(CONE, lambda x: x.at[0].power(2)), jf.Grid((3, 3), origin=-1), method="bands")
    with pytest.raises(ValueError, match="angle must be harmonic"):
        jf.Warped.conformal(CONE, lambda x: x[..., 0] ** 2).orientation(X)
    with pytest.raises(ValueError, match=r"warp must map one point of shape \(2,\)"):
        jf.Warped(CONE, jnp.sum).tangent(X)
    with pytest.raises(ValueError, match=r"matrix must have shape \(2, 2\)"):
        jf.Warped.affine(CONE, np.eye(3))
    with pytest.raises(ValueError, match="odd number of coefficients"):
        jf.Warped.conformal(CONE, [0.0, 1.0])
    with pytest.raises(TypeError, match="a hurst that is a number"):
        jf.Warped(jf.AFBF(jf.Fourier(0.5, cos=[0.1])), jnp.sin)


@pytest.mark.thorough
def test_an_affine_warp_of_a_hurst_function():
    field, matrix = jf.AFBF(jf.Steps([-0.4, 0.9], [0.3, 0.7]), jf.Fourier(1.0, sin=[0.5])), np.array([[1, 2.0], [0, 1]])
    model, lags = jf.Warped.affine(field, matrix), np.array([[1.0, 0.0], [0.0, 1.0], [3.0, -2.0], [0.0, 7.0]])
    expected, turned = field.variogram(lags @ matrix.T), model.tangent([0.0, 0.0])
    np.testing.assert_allclose(turned.variogram(lags), expected, rtol=1e-3)
    np.testing.assert_allclose(model.structure_tensor([0.0, 0.0]), turned.structure_tensor(), rtol=1e-3)
    fields = np.asarray(jf.sample(jax.random.key(0), model, jf.plan(model, jf.Grid((4, 8)), precision=0.1), n=150))
    ratios = np.mean(np.diff(fields, axis=1) ** 2, axis=(1, 2)) / 2 / expected[0]
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(150)
    with pytest.raises(TypeError, match=r"only Warped\.affine"):
        jf.Warped.rotation(field, 0.3)
