import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from jaxfields.numerics.arrays import to_host
from jaxfields.samplers.circulant import scaling
from jaxfields.samplers.sampling import sample_indices
from tests.laws import assert_gradient_matches_differences, model_covariance, sampler_covariance, traces_with_no_ranges

KEY = jax.random.key(0)
GRID = jf.Grid((6, 7), spacing=(0.5, 0.4))
MODEL = jf.OperatorScaling((0.3, 0.5), 0.6, 2.0)


def assert_exact(model, grid, tolerance):
    plan = jf.plan(model, grid, method="circulant")
    expected = model_covariance(model, plan)
    columns = np.asarray(jf.from_noise(np.eye(plan.noise_size), model, plan), float).reshape(plan.noise_size, -1)
    np.testing.assert_allclose(columns.T @ columns, expected, atol=tolerance * expected.max())


@pytest.mark.thorough
def test_the_covariance_is_exact(precision):
    for hurst, power in [
        ((0.3, 0.5), 0.6),
        ((0.02, 0.9), 1.0),
        ((1.0, 0.4), 1.0),
        ((0.1, 0.2), 0.2),
        ((0.9,) * 2, 0.9),
    ]:
        assert_exact(jf.OperatorScaling(hurst, power, 2.0), GRID, 1e-5 if precision == "float32" else 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (jf.FBF(0.97, 3.0), jf.Grid((6, 7), origin=(-2, 0.3))),
        (jf.OperatorScaling((0.3, 0.5), 0.6, eigenvectors=[[0.3, 0.3], [-1, 2]]), jf.Grid((4, 3))),
        (jf.OperatorScaling((0.3, 0.5), 0.6, (3.0, 2.0)), GRID),
        pytest.param(MODEL, jf.Grid((1, 9)), marks=pytest.mark.slow),
    ],
)
def test_the_covariance_is_exact_in_other_geometries(model, grid):
    assert_exact(model, grid, 3e-5)


@pytest.mark.thorough
def test_the_covariance_is_exact_in_three_dimensions():
    model = jf.OperatorScaling((0.3, 0.5, 0.2), 0.6)
    plan = jf.plan(model, jf.Grid((3, 4, 2)), method="circulant")
    np.testing.assert_allclose(sampler_covariance(model, plan), model_covariance(model, plan), atol=2e-5)


@given(
    st.tuples(st.floats(0.05, 1), st.floats(0.05, 1)),
    st.floats(0.05, 1),
    st.tuples(st.integers(2, 40), st.integers(2, 40)),
    st.floats(0.02, 2),
)
def test_the_planned_spectrum_is_positive_and_has_the_variogram(ratios, power, shape, spacing):
    hurst = np.array(ratios) * power
    model = jf.OperatorScaling(hurst, power)
    plan = jf.plan(model, jf.Grid(shape, spacing), method="circulant")
    found = scaling._spectrum(to_host(model), plan.lattice, plan.circles)
    variances = np.pad(np.maximum(found.variances, 0), [(0, circle.half - 1) for circle in plan.circles], "reflect")
    covariance = np.fft.fft2(variances).real[: shape[0], : shape[1]]
    i, j = np.indices(shape)
    variogram = (covariance[0, 0] - covariance + found.slopes[0] * i**2 + found.slopes[1] * j**2) * np.exp(
        found.log_unit
    )
    expected = ((spacing * i) ** (2 * ratios[0]) + (spacing * j) ** (2 * ratios[1])) ** power
    np.testing.assert_allclose(variogram, expected, rtol=3e-5)


@pytest.mark.parametrize("shape", [(2, 2), (17, 17), (100, 37), (300, 300)])
def test_one_plan_serves_every_isotropic_field(float64, shape):
    grid = jf.Grid(shape)
    plans = [jf.plan(jf.FBF(hurst), grid, method="circulant") for hurst in (0.01, 0.5, 0.76, 0.9, 0.99)]
    assert len({plan.circles for plan in plans}) == 1


@pytest.mark.parametrize(("size", "hurst"), [pytest.param(724, 0.7, marks=pytest.mark.slow), (512, 0.9)])
def test_second_differences_are_right_in_float32(size, hurst):
    plan = jf.plan(jf.FBF(hurst), jf.Grid((size, size)), method="circulant")
    images = np.asarray(jax.jit(lambda hurst: jf.sample(KEY, jf.FBF(hurst), plan, 8))(hurst), float)
    for axis in (1, 2):
        ratios = np.mean(np.diff(images, 2, axis) ** 2, axis=(1, 2)) / (4 - 4**hurst)
        assert abs(ratios.mean() - 1) < 4 * ratios.std(ddof=1) / 8**0.5 < 0.01


@pytest.mark.thorough
@traces_with_no_ranges
def test_gradients(float64):
    plan = jf.plan(MODEL, GRID)
    assert_gradient_matches_differences(lambda model: jnp.sin(jf.sample(KEY, model, plan)).sum(), MODEL)


@pytest.mark.thorough
@traces_with_no_ranges
def test_new_parameters_do_not_retrace_and_vmap_agrees(monkeypatch):
    powers = np.array([0.6, 0.8, 1.0])
    first = jf.sample(KEY, jf.OperatorScaling((0.3, 0.5), 0.5), GRID)
    with monkeypatch.context() as patch:
        patch.setattr(scaling.ScalingPlan, "prepare", lambda *_: pytest.fail("retraced"))
        each = [jf.sample(KEY, jf.OperatorScaling((0.3, 0.5), power), GRID) for power in powers]
    assert first.shape == GRID.shape
    mapped = jax.vmap(lambda power: jf.sample(KEY, jf.OperatorScaling((0.3, 0.5), power), GRID))(powers)
    chex.assert_trees_all_close(mapped, np.stack(each), atol=1e-4)


@pytest.mark.thorough
def test_a_torus_that_is_too_small_is_enlarged_or_refused_and_never_clipped():
    grid, hard = jf.Grid((6, 7), spacing=0.05), jf.OperatorScaling((0.9, 0.4), 0.9)
    small = jf.plan(MODEL, grid)
    assert jf.plan(hard, grid, method="circulant").noise_size > small.noise_size
    with pytest.raises(ValueError, match="negative eigenvalues"):
        jf.sample(KEY, hard, small)
    assert np.isnan(sample_indices(KEY, hard, small, np.zeros((), np.uint32))).all()


def test_a_refusal_names_parameters_that_work():
    grid = jf.Grid((12, 12, 12))
    with pytest.raises(ValueError, match="nearest that works here is power=") as error:
        jf.plan(jf.OperatorScaling((0.45, 0.8, 0.9), 0.9), grid, method="circulant")
    power = float(re.search(r"power=([\d.]+)", str(error.value))[1])
    assert 0.9 < power < 1
    jf.plan(jf.OperatorScaling((0.45, 0.8, 0.9), power), grid, method="circulant")


def test_other_refusals():
    turned = jf.OperatorScaling((0.3, 0.5), 0.6, eigenvectors=[[1, 2**0.5], [0, 1]])
    with pytest.raises(ValueError, match="ratios of integers"):
        jf.plan(turned, jf.Grid((6, 7)), method="circulant")
    assert jf.plan(turned, jf.Grid((6, 7))).method == "cholesky"
    with pytest.raises(ValueError, match="other eigenvectors"):
        jf.sample(KEY, jf.OperatorScaling((0.3, 0.5), 0.6, eigenvectors=[[0, 1], [1, 0]]), jf.plan(MODEL, GRID))
    with pytest.raises(ValueError, match="past the limit"):
        jf.plan(MODEL, jf.Grid((8192, 8192)))
    with pytest.raises(ValueError, match="methods that can: 'circulant'"):
        jf.plan(MODEL, GRID, method="spectral")


@traces_with_no_ranges
def test_it_lowers_for_accelerators_without_float64():
    plan = jf.plan(MODEL, GRID)
    traced = jax.jit(lambda model: jf.sample(KEY, model, plan)).trace(MODEL)
    assert "f64>" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
