import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from benchmarks.surfaces import surface


def assert_within_errors(average, expected):
    scores = (average.density / expected - 1) / (average.stderr / average.density)
    # Neighbouring rings are not independent, and the lowest hold so few frequencies that their tails are long.
    assert np.mean(scores**2) < 1 + 8 * np.sqrt(2 / len(scores))


@given(st.lists(st.integers(8, 14), min_size=1, max_size=3), st.floats(-9, 9))
def test_parseval_s_identity_holds_for_periodic_data(shape, log_unit):
    data = np.random.default_rng(0).normal(size=shape) * 10**log_unit
    spectrum = jf.power_spectrum(data, spacing=tuple(10**log_unit * np.arange(1, len(shape) + 1)), periodic=True)
    np.testing.assert_allclose((spectrum.values * spectrum.areas).sum(), data.var(), rtol=1e-6)
    np.testing.assert_allclose(spectrum.rms_height, data.std(), rtol=0.2)


@pytest.mark.parametrize("shape", [(4096,), (96, 128), (24, 32, 24)])
def test_white_noise_is_flat_with_a_tilt_and_unequal_spacings(shape):
    spacing, noise = (0.5, 0.8, 0.6)[: len(shape)], 3 * np.random.default_rng(1).normal(size=shape)
    spectrum = jf.power_spectrum(noise + 1e4 + 40.0 * np.arange(shape[-1]), spacing=spacing)
    assert_within_errors(spectrum.radial(), 9 * np.prod(spacing) / (2 * np.pi) ** len(shape))
    np.testing.assert_allclose(spectrum.rms_height, noise.std(), rtol=1e-3)
    np.testing.assert_allclose(spectrum.rms_slope, np.sqrt(18 * np.sum(np.power(spacing, -2.0))), rtol=0.06)


def test_a_steep_spectrum_does_not_leak_through_the_edges_or_a_hole():
    image = surface(0, 0.9, size=192, aliases=False)
    holed = image.copy()
    holed[40:90, 100:150] = np.nan
    for data in (image, holed):
        found = jf.power_spectrum(data).radial()
        law = found.frequencies**-3.8
        assert_within_errors(found, law * np.average(found.density / law, weights=(found.density / found.stderr) ** 2))


def test_directions_are_told_apart():
    noise = np.random.default_rng(2).normal(size=(129, 128))
    spectrum = jf.power_spectrum(noise[1:] + noise[:-1], ndim=2)  # 4 cos²(ξ₀ / 2) times white
    across, down = spectrum.along(np.pi / 2, np.pi / 32), spectrum.along([1, 0], np.pi / 32)
    assert np.median(across.density[-8:]) > 5 * np.median(down.density[-8:])
    assert_within_errors(across, 4 / (2 * np.pi) ** 2)


def test_a_stack_is_pooled_and_its_errors_include_the_scatter_between_images():
    alike = np.random.default_rng(3).normal(size=(16, 48, 48))
    one, pooled = jf.power_spectrum(alike[0]).radial(), jf.power_spectrum(alike, ndim=2).radial()
    mixed = jf.power_spectrum(alike * np.linspace(0.5, 1.5, 16)[:, None, None], ndim=2).radial()
    relative = [np.median(found.stderr / found.density) for found in (one, pooled, mixed)]
    assert 3.5 < relative[0] / relative[1] < 5  # √16; and more if the one image's blocks scatter by chance
    assert relative[2] > 0.1  # the variances scatter by 56%, and there are 16


@pytest.mark.thorough
def test_a_trace_gives_the_same_spectrum_and_its_gradient():
    series = np.random.default_rng(4).normal(size=256).cumsum()

    def power(data):
        spectrum = jf.power_spectrum(data)
        return (spectrum.values * spectrum.areas)[4:].sum()

    value, gradient = jax.jit(jax.value_and_grad(power))(series)
    np.testing.assert_allclose(value, power(series), rtol=1e-2)
    np.testing.assert_allclose(gradient @ series, 2 * value, rtol=1e-2)  # Euler's identity for a square


@pytest.mark.parametrize(
    ("data", "cause"), [(np.ones((32, 32)), "constant"), (np.random.default_rng(0).normal(size=(4, 40)), "too small")]
)
def test_data_with_no_spectrum_are_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        jf.power_spectrum(data)


@pytest.mark.parametrize("measure", [jf.power_spectrum, lambda data: jf.log_likelihood(jf.FBF(0.5), data)])
def test_a_stack_is_not_taken_for_one_field_in_silence(measure):
    with pytest.warns(UserWarning, match="stack of 24 independent series"):
        measure(np.random.default_rng(0).normal(size=(24, 24)).cumsum(1))
