"""Data that stay on their device, or are traced, give what NumPy gives on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfields as jf
from jaxfields.analysis import data

IMAGE = np.random.default_rng(0).normal(size=(64, 72)).cumsum(0).cumsum(1).astype(np.float32) + 50
IMAGE[20:26, 30:40] = np.nan


@pytest.fixture
def resident(monkeypatch):
    """A CPU stands in for an accelerator, and nothing may take the host's route."""
    expected = {name: measure(IMAGE) for name, measure in MEASURES.items()}
    monkeypatch.setattr(data, "_platform", lambda array: "gpu")
    monkeypatch.setattr(data, "LEAST_RESIDENT", 0)
    monkeypatch.setattr(data, "_centre", lambda *args: pytest.fail("the data were copied to the host"))
    return expected


MEASURES = {
    "variogram": lambda image: jf.empirical_variogram(image, spacing=(1, 1)).values,
    "hurst": lambda image: jf.estimate_hurst(image, spacing=(1, 1)).hurst,
    "spectrum": lambda image: jf.power_spectrum(image, spacing=(1, 1)).radial().density,
    "orientation": lambda image: jf.estimate_orientation(image, spacing=(1, 1)).tensors,
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", MEASURES)
def test_large_data_are_measured_where_they_live(resident, name):
    np.testing.assert_allclose(MEASURES[name](jnp.asarray(IMAGE)), resident[name], rtol=5e-3)


@pytest.mark.parametrize(("value", "message"), [(0.1, "constant"), (np.nan, "all are missing")])
def test_faults_are_named_there_too(monkeypatch, value, message):
    monkeypatch.setattr(data, "_platform", lambda array: "gpu")
    monkeypatch.setattr(data, "LEAST_RESIDENT", 0)
    with pytest.raises(ValueError, match=message):
        jf.empirical_variogram(jnp.full((20, 20), value))


@pytest.mark.thorough
def test_structure_functions_trace():
    def measure(image):
        return jf.structure_functions(image, orders=(1, 3), octaves=2)

    for found, expected in zip(jax.jit(measure)(IMAGE), measure(IMAGE), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-4)
    # Each moment is homogeneous in the data.
    slope = jax.grad(lambda gain: jnp.log(measure(gain * IMAGE[0]).values[0, 0, 1]))(1.0)
    assert slope == pytest.approx(3, rel=1e-3)


@pytest.mark.thorough
def test_the_isotropy_test_traces():
    images = np.random.default_rng(1).normal(size=(2, 96, 96)).astype(np.float32)
    images[1] += 0.1 * np.roll(images[1], 1, 0)
    found = jax.jit(jax.vmap(jf.isotropy_test))(images)
    np.testing.assert_allclose(np.transpose(found), [jf.isotropy_test(image) for image in images], rtol=0.01)
