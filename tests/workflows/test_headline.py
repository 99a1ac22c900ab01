"""The quoted H on data with what real instruments add, all drawn with NumPy."""

import json

import jax
import numpy as np
import pytest
import scipy
from typer.testing import CliRunner

import jaxfields as jf
from benchmarks.surfaces import surface
from jaxfields.cli import app
from tests.workflows.test_analyze import filtered, kinds

PLAIN = surface(3, 0.7, size=192)


def assert_true(found, hurst, most_error=0.08):
    assert abs(found.hurst - hurst) < 3.5 * found.hurst_stderr < 3.5 * most_error, found
    assert found.warnings == ()


def wavy(seed, size=256):
    """A power law with a ripple in its log spectrum, which no law of ours follows."""
    return filtered(
        lambda u, v: np.hypot(u, v) ** -3.2 * np.exp(0.3 * np.sin(4 * np.log(np.hypot(u, v)))), (size, size), seed
    )


def test_each_octave_has_its_own_slope():
    image = filtered(lambda u, v: np.hypot(u, v) ** -2.6 / (1 + (np.hypot(u, v) / 0.39) ** 16) ** 0.1, (256, 256))
    found = jf.analyze(image, 0.5)
    assert [(octave.shortest, octave.longest) for octave in found.by_scale[:3]] == [(1, 2), (2, 4), (4, 8)]
    for octave, truth in zip(found.by_scale, (1.1, 1.1, 1.05, 0.35, 0.3), strict=False):
        assert abs(octave.hurst - truth) < 4 * octave.stderr + 0.05
    assert found.to_dict()["by_scale"][1] == found.by_scale[1]._asdict()
    assert found.scale_min > found.regimes[1].shortest  # the coarser regime leads


def test_a_chosen_range_gives_the_slope_there_and_agrees_with_the_map():
    image = filtered(lambda u, v: np.hypot(u, v) ** -2.6 / (1 + (np.hypot(u, v) / 0.3) ** 16) ** 0.1, (256, 256))
    found = jf.analyze(image, 2.0, wavelengths=(8, 32))
    assert (found.scale_min, found.scale_max) == (8, 32)
    assert abs(found.hurst - 1.1) < 4 * found.hurst_stderr < 0.2
    assert np.mean([each.value for each in found.by_direction.values()]) == pytest.approx(found.hurst)
    assert abs(float(jf.local_hurst(image, spacing=2.0, wavelengths=(8, 32)).mean()) - found.hurst) < 0.05


@pytest.mark.parametrize("estimator", [jf.analyze, jf.local_hurst])
@pytest.mark.parametrize(
    ("wavelengths", "words"),
    [
        ((1, 16), "within the data's"),
        ((8, 999), "within the data's"),
        ((8, 15), "an octave"),
        ((16, 8), "shortest first"),
        (8, "two"),
    ],
)
def test_a_range_that_cannot_be_used_is_refused(estimator, wavelengths, words):
    with pytest.raises(ValueError, match=words):
        estimator(PLAIN, wavelengths=wavelengths)


def test_the_command_takes_a_range(tmp_path):
    np.save(tmp_path / "a.npy", PLAIN[:96, :96])
    done = CliRunner().invoke(app, ["analyze", "--wavelengths", "4", "24", str(tmp_path / "a.npy"), "--json"])
    assert json.loads(done.stdout)["scale_max"] == 24


@pytest.mark.thorough
def test_h_stays_when_an_image_that_follows_no_law_is_binned_or_cropped():
    image = wavy(0, 384)
    whole = jf.analyze(image)
    for other in (jf.analyze(image.reshape(192, 2, 192, 2).mean((1, 3)), 2.0), jf.analyze(image[:, 96:])):
        assert abs(other.hurst - whole.hurst) < 2 * np.hypot(other.hurst_stderr, whole.hurst_stderr)
    assert_true(whole, 0.6, 0.12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("image", "remark"),
    [
        (lambda: surface(0, 0.7, noise=1.0, noise_blur=0.8, size=384), "correlated-noise"),
        (lambda: np.round((PLAIN - PLAIN.min()) / np.ptp(PLAIN) * 15), "rounding"),
        (lambda: PLAIN + 20 * PLAIN.std() * np.linspace(-1, 1, 192) ** 3, "background"),
    ],
)
def test_what_an_instrument_adds_is_named_and_allowed_for(image, remark):
    found = jf.analyze(image())
    assert_true(found, 0.7)
    assert remark in kinds(found.remarks)


def test_means_over_cells_are_not_taken_for_smoothness():
    assert_true(jf.analyze(surface(2, 0.3, size=192, cell_means=True)), 0.3)


def test_a_constant_surround_is_left_out_and_no_wave_is_longer_than_the_region():
    inside = np.hypot(*(np.indices(PLAIN.shape) - 96)) < 60
    image = np.where(inside, PLAIN + 500, 0)
    found = jf.analyze(image)
    assert_true(found, 0.7)
    assert found.scale_max <= 120
    assert found.to_dict()["missing"] == np.count_nonzero(~inside)
    np.testing.assert_array_equal(np.isnan(jf.local_hurst(image)), ~inside)
    assert jf.power_spectrum(np.where(inside, image, np.nan)).radial().frequencies.min() > 2 * np.pi / 125


def test_terraces_of_coarse_rounding_are_no_background():
    found = jf.analyze(np.round(surface(0, 0.9, size=96) / 12), model="none")
    assert found.to_dict()["missing"] == 0


def test_noise_is_found_under_a_spectrum_that_no_law_follows():
    bumpy = filtered(
        lambda u, v: np.exp(-(np.log(np.hypot(u, v) / 0.6) ** 2) / 0.2) + 1e-3 / np.hypot(u, v) ** 4, (128, 128)
    )
    size = 1.5 * np.diff(bumpy).std()
    found = jf.analyze(bumpy + size * np.random.default_rng(1).normal(size=bumpy.shape))
    assert found.noise.value == pytest.approx(size, rel=0.1)


def test_very_unequal_spacings_are_ordinary():
    assert_true(jf.analyze(surface(0, 0.6, size=256)[:, ::16], (1, 16)), 0.6)


def test_a_fitted_model_is_refused_in_another_dimension():
    model = jf.analyze(PLAIN[:96, :96]).model
    with pytest.raises(ValueError, match="lives in 2-D"):
        jf.sample(jax.random.key(0), model, jf.Grid((8, 8, 8)))


@pytest.mark.thorough
def test_a_look_alike_is_no_taller_than_data_whose_longest_waves_were_filtered_out():
    image = wavy(1, 128)
    image -= scipy.ndimage.gaussian_filter(image, 16)
    twins = jf.look_alike(jax.random.key(0), image, n=16)
    ratio = np.mean([jf.power_spectrum(twin).rms_height for twin in twins]) / jf.power_spectrum(image).rms_height
    assert 0.85 < ratio < 1.15


def test_streaks_both_ways_are_not_scars():
    def with_streaks(places):
        image = PLAIN.copy()
        for place in places:
            image[place] += 12
        return kinds(jf.find_defects(image))

    rows = [np.s_[20 * k, 10:90] for k in range(1, 9)]
    assert "scars" in with_streaks(rows)
    assert "scars" not in with_streaks(rows + [np.s_[100:180, 100 + 10 * k] for k in range(1, 9)])
