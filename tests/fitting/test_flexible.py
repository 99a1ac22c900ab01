import jax
import numpy as np
import pytest

import jaxfields as jf

THETA = np.linspace(-np.pi / 2, np.pi / 2, 64, endpoint=False) + 0.01


def fit_to(model, **options):
    image = jf.sample(jax.random.key(0), model, jf.plan(model, jf.Grid((512, 512)), method="spectral"))
    return jf.fit_flexible(jf.empirical_variogram(image), **options)


@pytest.mark.thorough
def test_steps_are_found_and_an_isotropic_field_stays_flat():
    stepped, flat = (jf.AFBF(jf.Steps([0, np.pi / 4], hurst)) for hurst in ([0.7, 0.3], [0.5, 0.5]))
    result = fit_to(stepped, size=8)
    band = result.band("hurst", THETA)
    assert (np.abs(band.value - stepped.hurst(THETA)) < 4.5 * band.stderr).all()
    assert band.stderr.mean() < 0.04
    assert np.ptp(fit_to(flat, size=8).model.hurst(THETA)) < 0.04


@pytest.mark.slow
def test_harmonics_are_found():
    model = jf.AFBF(jf.Fourier(0.5, [0.1, 0.15]))
    band = fit_to(model, family="fourier", size=4).band("hurst", THETA)
    assert (np.abs(band.value - model.hurst(THETA)) < 4.5 * band.stderr).all()


@pytest.mark.slow
def test_angles_without_energy_are_reported_as_undetermined():
    result = fit_to(jf.AFBF(0.5, jf.Steps([-0.8, 0.8], [1, 1e-4])), size=16)
    assert "do not determine h at" in repr(result)
    inside, outside = result.band("hurst", [0.0, np.pi / 2]).stderr
    assert inside < outside / 2
