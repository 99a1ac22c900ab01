import numpy as np
import pytest

import jaxfields as jf
from jaxfields.analysis.roughness import radon
from jaxfields.analysis.spectra import filters


def anisotropic(seed, size=160):
    """A corner of a periodic field with h = 0.6 + 0.2 sin 2θ, by NumPy."""
    waves = 2 * np.pi * (np.fft.fftfreq(2 * size)[:, None] + 1j * np.fft.rfftfreq(2 * size))
    amplitudes = np.where(waves == 0, np.inf, abs(waves)) ** -(1.6 + 0.2 * np.sin(2 * np.angle(waves)))
    white = np.fft.rfft2(np.random.default_rng(seed).normal(size=(2 * size, 2 * size)))
    return np.fft.irfft2(amplitudes * white)[:size, :size]


def test_the_hurst_function_is_found_with_true_errors():
    found = [jf.radon_hurst(anisotropic(seed), directions=8) for seed in range(24)]
    truth = 0.6 + 0.2 * np.sin(2 * found[0].angles)
    scores = np.array([(each.hurst - truth) / each.stderr for each in found])
    assert (np.abs(scores.mean(0)) < 4 / np.sqrt(len(found))).all()
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size))


def test_slices_are_the_transform_at_their_frequencies():
    part = filters.laplacian(np.random.default_rng(0).normal(size=(1, 12, 10)), [1.0, 1.0])
    frequencies, powers, _ = radon._slices(part, np.ones(2), 6)
    phases = np.exp(-1j * np.tensordot(frequencies, np.indices((12, 10)), 1))
    expected = np.abs((phases * part.values * part.taper).sum((1, 2))) ** 2 / part.gain(list(frequencies.T))
    np.testing.assert_allclose(powers, expected, rtol=1e-8)


def test_a_tilt_a_gain_a_unit_and_a_hole_hardly_matter():
    image = anisotropic(0)
    expected = jf.radon_hurst(image, directions=4)
    changed = 1e6 * (image + np.arange(160))
    np.testing.assert_allclose(jf.radon_hurst(changed, spacing=1e-9, directions=4).hurst, expected.hurst, atol=1e-6)
    changed[70:80, 70:80] = np.nan
    assert (np.abs(jf.radon_hurst(changed, directions=4).hurst - expected.hurst) < expected.stderr).all()
    with pytest.raises(ValueError, match="64 points a side"):
        jf.radon_hurst(image[:30])


def test_a_pseudo_polar_grid_is_read_exactly_by_turning_bands():
    points = jf.pseudo_polar_grid(8)
    assert points.shape == (16, 17, 2)
    assert (np.diff(np.arctan2(points[:, -1, 1], points[:, -1, 0])) > 0).all()
    assert "read exactly" in repr(jf.plan(jf.FBF(0.5), points, precision=0.1))
