"""Volumes with H ≤ 0, and stretched ones."""

import jax
import numpy as np
import pytest
import scipy

import jaxfields as jf


@pytest.mark.parametrize("hurst", [0.0, -0.4])
def test_a_blur_makes_the_law_finite(hurst):
    def integrand(k):
        return 4 * np.pi * (1 - np.sinc(3 * k / np.pi)) * k ** (-2 * hurst - 1) * np.exp(-(k**2))

    found = jf.SelfAffine(hurst, blur=1.0).variogram([0.0, 3.0, 0.0])
    assert found == pytest.approx(scipy.integrate.quad(integrand, 0, 10)[0], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"blur": 0.0}, {"roll_off": 10.0}])
def test_without_a_shortest_wave_it_is_refused(options):
    with pytest.raises(ValueError, match="blur"):
        jf.SelfAffine(0.0, **options)


def test_a_stretch_stretches_the_variogram():
    stretch = scipy.spatial.transform.Rotation.from_rotvec([0.3, 0.5, -0.2]).as_matrix() * [1.0, 2.0, 3.0]
    lags = np.random.default_rng(0).normal(size=(5, 3)) * 10
    found = jf.SelfAffine(0.6, roll_off=40.0, stretch=stretch).variogram(lags @ stretch.T)
    np.testing.assert_allclose(found, jf.SelfAffine(0.6, roll_off=40.0).variogram(lags), rtol=3e-3)
    with pytest.raises(ValueError, match="determinant"):
        jf.SelfAffine(0.6, stretch=(1, 0, 1))


def test_analyze_finds_the_fibres_of_a_volume():
    waves = np.stack(np.meshgrid(*[np.fft.fftfreq(48)] * 3, indexing="ij"), -1)
    along = np.array([0.6, 0.0, 0.8])
    squares = (waves**2).sum(-1) + 8 * (waves @ along) ** 2 + 1e-4
    volume = np.fft.ifftn(np.fft.fftn(np.random.default_rng(0).normal(size=(48,) * 3)) / squares).real
    axes = jf.analyze(volume).principal_axes
    assert axes.words.startswith("fibres")
    assert np.dot(axes.directions[2], along) > 0.995


@pytest.mark.thorough
def test_a_phantom_s_projection_has_half_more_h():
    model, grid = jf.SelfAffine(0.0, cut_off=(2, 2, 2)), jf.Grid((96, 96, 96))
    volume = jf.sample(jax.random.key(0), model, jf.plan(model, grid, periodic=True))
    found = jf.analyze(volume.sum(0), wavelengths=(3, 24))
    assert abs(found.hurst - 0.5) < 4 * found.hurst_stderr < 0.3
