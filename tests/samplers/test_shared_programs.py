"""What makes new shapes and batches of parameters fast must change no field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from benchmarks.accelerators import for_cuda
from jaxfields.numerics import cache
from jaxfields.samplers import sampling
from jaxfields.samplers.textures import ranks

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("model", "shapes"),
    [
        (jf.FBF(0.4), [(35, 38), (37, 34)]),
        (jf.FBF(0.4), [(201,), (211,)]),
        (jf.Matern(1.5, 2.0), [(35, 38), (37, 34)]),
        pytest.param(jf.SelfAffine(0.7, 1.0, 20.0), [(35, 38), (37, 34)], marks=pytest.mark.thorough),
    ],
)
def test_a_nearby_shape_compiles_nothing(model, shapes, jax_events):
    first = np.asarray(jf.sample(KEY, model, jf.Grid(shapes[0])))
    jax_events.clear()
    second = jf.sample(KEY, model, jf.Grid(shapes[1]))
    assert not [event for event in jax_events if "compile" in event and "trace" not in event]
    shared = tuple(map(slice, np.minimum(*shapes)))
    assert (first.shape, second.shape) == tuple(shapes)
    np.testing.assert_array_equal(first[shared], second[shared])


def test_only_so_many_programs_are_kept():
    for number in range(2 * sampling.MOST_PROGRAMS):
        sampling._drawer(number, False, False)
    assert sum(key[0] is sampling._drawer.__wrapped__ for key in cache._entries) == sampling.MOST_PROGRAMS


@pytest.mark.thorough
def test_a_batch_of_turning_cones_is_its_members_and_skips_no_band_with_weight():
    def cone(angle):
        return jf.Elementary(0.5, angle, 0.3)

    plan = jf.plan(cone(0.0), jf.Grid((64, 64)), vary={"angle": (-1.6, 1.6)})
    angles = jnp.array([-1.5, 0.0, 0.8, 1.57])
    fields = jax.jit(jax.vmap(lambda angle: jf.sample(KEY, cone(angle), plan)))(angles)
    every_band = jax.jit(
        lambda model: plan.lattice.sum(*plan.prepare_unpinned(model), sampling._noise_source(KEY, plan)(np.uint32(0)))
    )
    for angle, field in zip(angles, fields, strict=True):
        np.testing.assert_allclose(field, every_band(cone(angle)), atol=1e-3)


@pytest.mark.parametrize("smoothness", [0.05, 0.5, 2.5, 50.0])
def test_a_mixture_of_gaussians_gives_the_transform_s_eigenvalues(float64, smoothness):
    model = jf.Matern(smoothness, 2.0)
    plan = jf.plan(model, jf.Grid((40, 24), (1.0, 1.5)))
    assert plan.gaussians is not None
    lags = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in plan.torus), indexing="ij")
    covariance = np.asarray(model.covariance(np.stack(lags, -1) * [1.0, 1.5], np.zeros(2)))
    expected = np.fft.fft2(covariance).real / covariance.size
    found = plan.gaussians.variances(jnp.asarray(smoothness), jnp.asarray(2.0))
    np.testing.assert_allclose(found, expected[: len(found), : found.shape[1]], rtol=1e-8, atol=1e-14)


def test_an_accelerator_counts_a_histogram_in_integers(monkeypatch):
    values = np.random.default_rng(0).normal(size=(64, 64)).astype(np.float32)

    def mapped(values):
        return ranks.with_histogram(values, jnp.linspace(-1, 2, 1025) ** 3)

    program = for_cuda(mapped, values)
    assert "complex<f32>>, tensor<4096x1xi32>" not in program.mlir_module()
    assert "x2xui32>" in program.mlir_module()
    # A CPU cannot compile CUDA's cumulative sum in JAX 0.12, so the program itself is not called.
    expected = mapped(values)
    monkeypatch.setattr(ranks, "_added_as_floats", ranks._added_as_integers)
    np.testing.assert_allclose(mapped(values), expected, atol=1e-4)
