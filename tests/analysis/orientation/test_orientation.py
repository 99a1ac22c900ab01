import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxfields.analysis.orientation import cone
from jaxfields.analysis.orientation.riesz import riesz_transform
from jaxfields.analysis.orientation.tensor import estimate_orientation, local_orientation

SIZE = 256


def gap(a, b):
    return np.abs((np.asarray(a) - b + np.pi / 2) % np.pi - np.pi / 2)


def cone_image(angle, half_width, hurst=0.5, spacing=(1.0, 1.0), seed=0, torus=2 * SIZE):
    """A corner of a periodic field. Its amplitudes are not random, which leaves little sampling error."""
    xi0, xi1 = np.fft.fftfreq(torus, spacing[0])[:, None], np.fft.rfftfreq(torus, spacing[1])
    radius = np.hypot(xi0, xi1)
    radius[0, 0] = np.inf
    amplitude = (gap(np.arctan2(xi1, xi0), angle) <= half_width) * radius ** (-hurst - 1)
    phases = np.fft.rfft2(np.random.default_rng(seed).normal(size=(torus, torus)))
    return np.fft.irfft2(amplitude * phases / np.abs(phases))[:SIZE, :SIZE]


def test_the_frame_is_tight_and_the_riesz_transform_keeps_energy(precision):
    image = np.random.default_rng(0).normal(size=(64, 64))
    found = jax.tree.map(np.asarray, riesz_transform(image + 5, periodic=True))
    total = sum(np.sum(part**2) for part in (found.highpass, found.bands, found.lowpass))
    rtol = 1e-5 if precision == "float32" else 1e-12
    assert found.bands.dtype == precision
    np.testing.assert_allclose(total, np.sum((image - image.mean()) ** 2), rtol=rtol)
    np.testing.assert_allclose((found.riesz**2).sum((1, 2, 3)), (found.bands**2).sum((1, 2)), rtol=rtol)


def test_a_wave_gives_its_quadrature_along_its_direction():
    i, j = np.mgrid[:64, :64]
    phase = 2 * np.pi * (3 * i + 4 * j) / 64
    gain = np.cos(np.pi / 2 * np.log2(16 * 5 / 64))
    expected = gain * np.sin(phase)[..., None] * np.array([0.6, 0.8])
    np.testing.assert_allclose(np.asarray(riesz_transform(np.cos(phase), periodic=True).riesz)[2], expected, atol=1e-5)


@given(st.floats(-np.pi / 2, np.pi / 2), st.floats(0.1, 0.5), st.floats(0.2, 0.8))
def test_a_cone_is_recovered(angle, half_width, hurst):
    found = estimate_orientation(cone_image(angle, half_width, hurst))
    # The 8-pixel band alone has about 1,100·δ independent waves, whose angles spread by δ/√3.
    assert gap(found.angle, angle) < 4 * half_width / np.sqrt(3 * 1100 * half_width)
    assert abs(found.coherency - np.sinc(2 * half_width / np.pi)) < 0.03


def test_a_periodic_image_gives_the_tensors_of_theorem_3_3():
    found = estimate_orientation(cone_image(0.4, 0.7, hurst=0.3, torus=SIZE), periodic=True)
    chi = np.sinc(1.4 / np.pi)
    expected = np.array([[1 + chi * np.cos(0.8), chi * np.sin(0.8)], [chi * np.sin(0.8), 1 - chi * np.cos(0.8)]]) / 2
    tensors = np.asarray(found.tensors)[:2]
    np.testing.assert_allclose(tensors[0] / np.trace(tensors[0]), expected, atol=3e-3)
    np.testing.assert_allclose(tensors[1], 4**0.3 * tensors[0], rtol=0.02)
    assert abs(found.hurst - 0.3) < 0.02  # the coarsest bands hold so few waves that their sum is not an integral


@pytest.mark.parametrize(("period", "wavelengths"), [(6, None), (11, None), (50, 50)])
def test_plain_stripes_in_a_little_noise_are_coherent(period, wavelengths):
    i, j = np.mgrid[:SIZE, :SIZE]
    noise = 0.1 * np.random.default_rng(0).normal(size=i.shape)
    found = estimate_orientation(np.sin(2 * np.pi * (0.6 * i + 0.8 * j) / period) + noise, wavelengths=wavelengths)
    assert gap(found.angle, np.arctan2(0.8, 0.6)) < np.radians(1)
    assert found.coherency > 0.9


def test_tilt_offset_and_units_change_nothing():
    image, (i, j) = cone_image(0.5, 0.4), np.mgrid[:SIZE, :SIZE]
    plain, changed = estimate_orientation(image), estimate_orientation(1e-9 * (image + 1e4 + image.std() * (i - j) / 9))
    np.testing.assert_allclose(changed[:3], plain[:3], atol=2e-3)


def test_holes_and_unequal_spacing():
    image, (i, j) = cone_image(0.9, 0.3, spacing=(2.0, 3.0))[:, :201], np.mgrid[:SIZE, :201]
    holes = (np.random.default_rng(1).random(image.shape) < 0.1) | (abs(i - 100) < 15) | (i + j < 80)
    found = estimate_orientation(np.ma.masked_array(image + 0.1 * image.std() * i, holes), spacing=(2.0, 3.0))
    assert gap(found.angle, 0.9) < np.radians(2)
    assert abs(found.coherency - np.sinc(0.6 / np.pi)) < 0.03


@pytest.mark.parametrize("holes", [False, True])
def test_the_host_and_the_device_agree(holes):
    image = cone_image(0.9, 0.5)[:70, :81].copy()
    image[20:30, : 20 * holes] = np.nan
    traced = jax.jit(lambda image: estimate_orientation(image, spacing=(1, 1.5)))(image)
    for found, expected in zip(estimate_orientation(image, spacing=(1, 1.5)), traced, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_local_orientation_follows_rings_and_skips_holes():
    i, j = np.mgrid[:SIZE, :SIZE] + 40
    rings = np.where((abs(i - 150) < 9) & (j > 200), np.nan, np.sin(0.6 * np.hypot(i, j)))
    angle, coherency = map(np.asarray, local_orientation(rings, window=4))
    np.testing.assert_array_equal(np.isnan(angle), np.isnan(rings))
    assert np.nanpercentile(gap(angle, np.arctan2(j, i)), 90) < np.radians(1)
    assert np.nanmedian(coherency) > 0.99


@pytest.mark.slow
def test_it_traces_once_and_has_a_gradient_despite_holes():
    images = np.stack([cone_image(angle, 0.3)[:32, :32] for angle in (0.2, 0.9)])
    images[:, 5:8, 9] = np.nan

    @jax.jit
    @chex.assert_max_traces(n=1)
    def angles(images):
        return jax.vmap(jax.value_and_grad(lambda image: estimate_orientation(image).angle))(images)

    angles(images[::-1])
    found, gradient = angles(images)
    np.testing.assert_allclose(found, [estimate_orientation(image).angle for image in images], atol=1e-3)
    assert jnp.isfinite(gradient[~np.isnan(images)]).all()


@given(st.floats(-1.5, 1.5), st.floats(0.02, np.pi / 2))
def test_angle_density_is_equation_6_2(angle, half_width):
    theta, chi = np.linspace(-1.5, 1.5, 30), np.sinc(2 * half_width / np.pi)
    p, q = np.array([chi * np.sin(2 * angle), np.sqrt(1 - chi**2)]) / (1 - chi * np.cos(2 * angle))
    cot = 1 / np.tan(theta)
    expected = q * (1 + cot**2) / (np.pi * ((cot - p) ** 2 + q**2))
    np.testing.assert_allclose(cone.angle_density(theta, angle, half_width), expected, rtol=1e-4)


def test_the_fixed_point_maximises_the_likelihood():
    vectors = np.random.default_rng(0).multivariate_normal([0, 0], [[3, 1.5], [1.5, 1]], 500)
    theta = np.arctan2(vectors[:, 1], vectors[:, 0])

    def loss(parameters):
        chi = np.sinc(2 * parameters[1] / np.pi)
        return -np.log(np.sqrt(1 - chi**2) / (1 - chi * np.cos(2 * (theta - parameters[0])))).sum()

    best = scipy.optimize.minimize(loss, [0.4, 0.4], method="Nelder-Mead", options={"xatol": 1e-7}).x
    cos, sin = np.asarray(cone._most_likely(jnp.stack([np.cos(2 * theta), np.sin(2 * theta)]), jnp.ones(500)))
    half_width = jax.jit(cone._half_width)(1 - np.hypot(cos, sin))
    np.testing.assert_allclose([np.arctan2(sin, cos) / 2, half_width], best, atol=1e-4)


@pytest.mark.parametrize(("angle", "half_width"), [(np.pi / 2, 0.2), (-0.6, 0.7)])
def test_estimate_cone(angle, half_width):
    found = cone.estimate_cone(cone_image(angle, half_width))
    assert gap(found.angle, angle) < 4 * half_width / np.sqrt(3 * 1100 * half_width)
    assert abs(found.half_width / half_width - 1) < 0.15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda image: estimate_orientation(image[0]), "image must be 2-D"),
        (lambda image: estimate_orientation(image[:4]), "at least 8 pixels"),
        (lambda image: estimate_orientation(0 * image), "constant"),
        (lambda image: estimate_orientation(image, wavelengths=[2]), "wavelengths.*must be in"),
        (lambda image: local_orientation(image, spacing=0.01, window=12), "window, in the units of spacing"),
        (lambda image: riesz_transform(image, count=9), "count must be at most 4"),
        (lambda image: cone.angle_density(image, 0.0, 2.0), "half_width must be in"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.random.default_rng(0).normal(size=(32, 32)))
